// The trends. They come from the record, but for the newest rows, which the loop has just sent.
const SPANS = [10, 60, 600, 3600, 8 * 3600, 86400, 7 * 86400];
const [AHEAD, HEIGHT, REFRESH_MS, NEAR_PIXELS] = [0.18, 124, 2000, 8];
const ALARM_EVENTS = { raised: "Alarm", returned: "Alarm", cleared: "Cleared", acknowledged: "Acknowledged" };
const LIMIT_WORDS = { u_min: "lowest", u_max: "highest", y_min: "lowest", y_max: "highest", du_min: "move down", du_max: "move up" };
// `end` is null while the view follows the present. `cursor` is a time, or null.
const view = { span: 0, end: null, cursor: null, asking: false, asked: "", askedAt: 0, parts: [], pointers: new Map() };
let record = null;

const present = () => Math.max(rows.at(-1)?.[0] ?? 0, state.clock);
const plotWidth = () => byId("panels").clientWidth - LEFT - RIGHT;
const windowOf = () => [(view.end ?? present()) - view.span, view.end ?? present() + AHEAD * view.span];

function timeAt(clientX) {
  const [first, last] = windowOf();
  return first + ((clientX - byId("panels").getBoundingClientRect().left - LEFT) / plotWidth()) * (last - first);
}

function look(span, end) {
  const oldest = record?.oldest ?? present();
  view.span = Math.min(Math.max(span, 5 * state.description.dt), Math.max(2 * (present() - oldest), SPANS.at(-1)));
  view.end = end === null || end >= present() ? null : Math.max(end, Math.min(oldest + view.span / 4, present()));
  drawTrends();
}

// Zoom about a time. Without one, a view of the present stays so.
function zoom(factor, about = view.cursor) {
  const [first, last] = windowOf(), middle = about ?? (first + last) / 2;
  look(view.span * factor, view.end === null && about === null ? null : middle + (Math.min(last, present()) - middle) * factor);
}

const pan = (seconds) => look(view.span, (view.end ?? present()) + seconds);

async function askRecord() {
  const key = JSON.stringify([view.span, view.end, plotWidth(), state.run]), [first, last] = windowOf();
  if (view.asking || (key === view.asked && performance.now() - view.askedAt < REFRESH_MS * (view.end === null ? 1 : 5))) return;
  view.asking = true;
  try {
    const query = `from=${first}&to=${last}&points=${Math.min(Math.max(plotWidth(), 50), 2000)}`;
    const reply = await fetch(`history?${query}`, { headers: AUTHORIZED, signal: AbortSignal.timeout(10 * TIMEOUT_MS) });
    if (reply.ok) record = await reply.json();
  } catch {} // the header says that there is no answer
  Object.assign(view, { asking: false, asked: key, askedAt: performance.now() });
  drawTrends();
}

// Return the parts of the view, each with the lowest and highest of the record's columns.
function partsInView() {
  const [first, last] = windowOf(), { dt, disturbances } = state.description;
  const parts = (record?.low ?? []).map((low, k) => [low, record.high[k]]), since = parts.at(-1)?.[1][0] ?? -Infinity;
  for (const [t, y, r, u] of rows) {
    const row = t > since + dt / 2 && [t, ...u, ...y, ...Array(disturbances).fill(null), ...r];
    if (row) parts.push([row, row]);
  }
  return parts.filter(([low, high]) => high[0] >= first - dt && low[0] <= last + dt);
}

function columnsOf({ kind, k, target }) {
  const { input_labels, output_labels, disturbances } = state.description, m = input_labels.length;
  const own = kind === "u" ? k : m + k;
  return { value: 1 + own, limit: 1 + 2 * own, target: target < 0 ? -1 : 1 + m + output_labels.length + disturbances + target };
}

// A thinned part is drawn from its lowest to its highest, so that no peak is lost.
function pointsOf(column) {
  const gap = 2.5 * Math.max(state.description.dt * Math.max(0.02 / state.description.period, 1), view.span / plotWidth());
  const points = [];
  view.parts.forEach(([low, high], k) => {
    if (k && low[0] - view.parts[k - 1][1][0] > gap) points.push([view.parts[k - 1][1][0], null]); // pcac was not running
    const rising = (points.at(-1)?.[1] ?? 0) < (low[column] + high[column]) / 2;
    const ends = low[0] === high[0] ? [low] : rising ? [low, high] : [high, low];
    points.push(...ends.map((end, later) => [(later ? high : low)[0], end[column]]));
  });
  return points;
}

// Each row is a time, and the limits from then on.
function limitRows() {
  const { limits } = state.status, ends = ["u", "y"].flatMap((kind) => limits[`${kind}_min`].flatMap((low, k) => [low, limits[`${kind}_max`][k]]));
  return [...(record?.limits ?? []), [present(), ...ends], [Infinity, ...ends]];
}

// A row of changes.csv has one signal. One that an earlier release wrote has the request as it came.
function describeChange(name, text, signal, was) {
  if (signal) {
    const number = (cell) => (/inf$/.test(cell) ? NONE : cell), kind = { limits: "", input: "", service: "" }[name] ?? `${name.replace("_", " ")} of `;
    return name === "service" ? `${signal} ${text === "in" ? "in" : "out of"} service` : `${kind}${signal} to ${number(text)}${was ? `, from ${number(was)}` : ""}`;
  }
  const each = (values, label) => Object.entries(values).map(([k, value]) => `${label(k)} to ${value ?? NONE}`);
  try {
    const to = JSON.parse(text.replaceAll("'", '"').replaceAll("None", "null").toLowerCase());
    const named = (kind) => (k) => signalOf(kind, k).label;
    const parts = {
      set_point: () => each(to, (k) => `set point of ${signals.find((one) => one.target === Number(k)).label}`),
      input: () => (to === null ? ["pcac stopped writing"] : each(to, named("u"))),
      limits: () => Object.entries(to).flatMap(([limit, values]) => each(values, (k) => `${LIMIT_WORDS[limit]} of ${named(limit[0] === "y" ? "y" : "u")(k)}`)),
      service: () => Object.entries(to).flatMap(([side, flags]) => Object.entries(flags).map(([k, on]) => `${named(side === "inputs" ? "u" : "y")(k)} ${on ? "in" : "out of"} service`)),
    }[name]();
    if (parts.length) return parts.join("; ");
  } catch {} // it is text already
  return `${name.replace("_", " ")}: ${text}`;
}

function describeMark([, name, text, ...more]) {
  const words = name in ALARM_EVENTS ? `${ALARM_EVENTS[name]}: ${text.replace(/^'/, "")}` : describeChange(name, text, ...more);
  return words[0].toUpperCase() + words.slice(1);
}

const isAlarm = ([, name]) => ALARM_EVENTS[name] === "Alarm";

function drawPanel(signal, limits) {
  const { description, status } = state, { kind, k } = signal, times = windowOf(), columns = columnsOf(signal);
  const last = rows.at(-1)?.[0] ?? present(), live = view.end === null;
  const plan = live ? (status.plan?.[kind] ?? []).map((row, t) => [last + (t + 1) * status.plan.stride * description.dt, row[k]]) : [];
  const target = columns.target < 0 ? [] : pointsOf(columns.target);
  if (live && target.length) target.push(...[present(), times[1]].map((t) => [t, status.set_point[signal.target]]));
  const past = pointsOf(columns.value), ends = [0, 1].map((side) => limits.map((row) => [row[0], row[columns.limit + side]]));
  const values = [...past, ...target, ...plan.filter(([t]) => t <= times[1])].map(([, value]) => value);
  const [low, high] = roomy(values), reach = Math.max(high - low, signal.size / 20);
  const near = ends.flat().map(([, value]) => value).filter((value) => value !== null && value > low - reach && value < high + reach);
  const chart = (signal.chart = new Chart(byId("panels").clientWidth, HEIGHT, times, roomy([...values, ...near], signal.size), clockTicks(...times, plotWidth() / 80)));
  if (live) chart.plot.prepend(element("rect", { class: "future", x: chart.x(present()), width: chart.width, height: chart.height }));
  for (const mark of record?.marks ?? []) {
    if (isAlarm(mark) || !(mark[1] in ALARM_EVENTS)) chart.path(isAlarm(mark) ? "mark alarm" : "mark", `M${chart.x(mark[0])} 7l-4 -7h8z V${chart.height}`);
  }
  for (const points of ends) chart.line("limit", points, true);
  chart.line("target", target, true);
  if (kind === "u") chart.line("would", rows.map((row) => [row[0], row[4]?.[k]]), true);
  chart.line("past", past, kind === "u");
  chart.line("planned", plan);
  signal.cursor = chart.path("cursor", "");
  signal.panel.lastChild.replaceChildren(chart.svg);
}

const nearestPart = (t) => view.parts.reduce((best, part, k) => (Math.abs(part[0][0] - t) < Math.abs(view.parts[best][0][0] - t) ? k : best), 0);

function drawCursor() {
  const [first, last] = windowOf(), shown = view.cursor !== null && view.cursor >= first && view.cursor <= last;
  const [low, high] = (shown && view.parts[nearestPart(view.cursor)]) || [];
  const then = low && (limitRows().findLast((row) => row[0] <= low[0]) ?? []);
  const decimals = Math.min(Math.max(-Math.floor(Math.log10(state.description.dt)), 0), 3);
  for (const signal of signals.filter((one) => one.cursor)) {
    const { value, target, limit } = columnsOf(signal), text = (number) => reading(number, signal.size);
    const range = (column) => [...new Set([text(low[column]), text(high[column])])].join(" to ");
    const more = !low ? [] : [target >= 0 && `set point ${range(target)}`, ...["lowest", "highest"].map((word, side) => Number.isFinite(then[limit + side]) && `${word} ${short(then[limit + side], 6)}`)];
    write(signal.panel.querySelector("strong"), low ? range(value) : "");
    write(signal.panel.querySelector(".key"), low ? [`at ${timeOf(low[0], decimals)}`, ...more.filter(Boolean)].join(", ") : "");
    signal.cursor.setAttribute("d", low ? `M${signal.chart.x(low[0])} 0V${signal.chart.height}` : "");
  }
  const near = (mark) => shown && Math.abs(mark[0] - view.cursor) < (NEAR_PIXELS * (last - first)) / plotWidth();
  say("marked", (record?.marks ?? []).filter(near).slice(-3).map(describeMark).join(" \u00b7 "));
}

function drawTrends() {
  view.parts = partsInView();
  const limits = limitRows(), [first, last] = windowOf(), marks = record?.marks ?? [];
  for (const signal of signals.filter((one) => one.panel)) drawPanel(signal, limits);
  write(byId("shown"), `${duration(view.span)}, from ${timeOf(first)} to ${view.end === null ? "now" : timeOf(last)}`);
  byId("now").disabled = view.end === null;
  byId("span").value = SPANS.includes(view.span) ? view.span : "";
  write(byId("count"), `Changes and alarms in view: ${marks.length}${record?.marks_left_out ? `, and ${record.marks_left_out} earlier ones` : ""}`);
  list("marks", marks.toReversed(), (mark) => element("li", {}, `${timeOf(mark[0])}: ${describeMark(mark)}`));
  drawCursor();
  askRecord();
}

function buildTrends({ dt }) {
  view.span ||= SPANS.find((span) => span >= 200 * dt) ?? SPANS.at(-1);
  const choices = SPANS.filter((span) => span >= 5 * dt).map((span) => element("option", { value: span }, duration(span).replace("60 min", "1 h")));
  byId("span").replaceChildren(element("option", { value: "", hidden: "" }, "Span"), ...choices, element("option", { value: "all" }, "All"));
  byId("panels").replaceChildren(...signals.filter((one) => one.kind !== "r").map((signal) => {
    const caption = holding(element("div", { class: "caption" }), element("span", { class: "label" }, signal.label), element("strong"), element("span", { class: "key" }));
    return (signal.panel = holding(element("div", { class: "panel", id: `trend-${signal.row.id}` }), caption, element("div")));
  }));
}

function stepCursor(count) {
  if (!view.parts.length) return;
  const k = view.cursor === null ? view.parts.length - 1 : nearestPart(view.cursor) + count;
  view.cursor = view.parts[Math.min(Math.max(k, 0), view.parts.length - 1)][0][0];
  const [first, last] = windowOf();
  if (view.cursor <= first || view.cursor >= last) pan((Math.sign(count) * view.span) / 2);
}

// One pointer reads, or drags the view. Two pinch it.
function movePointer(event) {
  const before = view.pointers.get(event.pointerId), other = [...view.pointers].find(([id]) => id !== event.pointerId)?.[1];
  if (before && (before.dragging || Math.abs(event.clientX - before.x) > NEAR_PIXELS)) {
    view.pointers.set(event.pointerId, { x: event.clientX, dragging: true });
    const apart = (x) => Math.max(Math.abs(x - other.x), 20);
    if (other) zoom(apart(before.x) / apart(event.clientX), timeAt(other.x));
    else pan(timeAt(before.x) - timeAt(event.clientX));
  } else view.cursor = timeAt(event.clientX);
  drawCursor();
}

const TOOLS = {
  earlier: () => pan(-view.span / 2),
  later: () => pan(view.span / 2),
  wider: () => zoom(2),
  closer: () => zoom(0.5),
  now: () => look(view.span, null),
};
const KEYS = {
  ArrowLeft: (event) => stepCursor(event.shiftKey ? -20 : -1),
  ArrowRight: (event) => stepCursor(event.shiftKey ? 20 : 1),
  Escape: () => (view.cursor = null),
  PageUp: TOOLS.earlier, PageDown: TOOLS.later, "-": TOOLS.wider, "+": TOOLS.closer, "=": TOOLS.closer, End: TOOLS.now,
};
for (const [id, act] of Object.entries(TOOLS)) byId(id).onclick = act;
byId("span").onchange = ({ target: { value } }) => (value === "all" ? look(present() - (record?.oldest ?? 0), null) : look(Number(value), view.end));
byId("panels").onkeydown = (event) => {
  if (!(event.key in KEYS) || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  KEYS[event.key](event);
  drawCursor();
};
byId("panels").onpointerdown = (event) => {
  view.pointers.set(event.pointerId, { x: event.clientX });
  byId("panels").setPointerCapture(event.pointerId);
  movePointer(event);
};
byId("panels").onpointermove = (event) => state?.status && movePointer(event);
byId("panels").onpointerup = byId("panels").onpointercancel = (event) => view.pointers.delete(event.pointerId);
byId("panels").onpointerleave = (event) => event.pointerType === "mouse" && (KEYS.Escape(), drawCursor());
byId("panels").addEventListener("wheel", (event) => {
  if (!event.ctrlKey) return; // the wheel alone scrolls the page
  event.preventDefault();
  zoom(event.deltaY > 0 ? 1.25 : 0.8, timeAt(event.clientX));
}, { passive: false });
