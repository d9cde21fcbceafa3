const AUTHORIZED = {
  Authorization: `Bearer ${new URLSearchParams(location.search).get("token")}`,
  "Page-Origin": location.origin,
};
const [POLL_MS, TIMEOUT_MS, MOST_ROWS] = [500, 3000, 3000];
const RESTARTED = "pcac has been started again. Open the new address that it has printed.";
const MODES = {
  automatic: "Automatic: pcac sets the inputs.",
  fallback: "Automatic: the fallback sets the inputs.",
  plant: "Automatic: the plant's own controller sets the inputs.",
  holding: "Manual: pcac holds the inputs as they are set here.",
  watching: "Manual: pcac only watches.",
  test: "Test: the plant's own controller is in charge, and pcac adds a test signal until it is ready.",
  owed: "Stopping: the safe input is not yet written.",
  safe: "Stopped: the safe input has been written.",
  astray: "Stopped, but an input has left its safe input.",
  hold: "Stopped: the inputs stay where they were.",
};
const byId = (id) => document.getElementById(id);
let [state, rows, heard, answer, refusedIn] = [null, [], performance.now(), () => {}, null];

function say(id, text) {
  [byId(id).textContent, byId(id).hidden] = [text ?? "", !text];
}

// The question does not block the page, so that Stop always works.
function confirmed(question) {
  [byId("asked").textContent, byId("question").hidden] = [question, false];
  byId("no").focus();
  return new Promise((resolve) => {
    answer = (yes) => {
      byId("question").hidden = true;
      resolve(yes);
    };
  });
}

// Return whether a change was `made`, or else any `error` and the `field` that it is about.
async function change(name, to, ask = true) {
  answer(false);
  say("refusal", null);
  let reply;
  try {
    reply = await fetch("change", { method: "POST", headers: AUTHORIZED, body: JSON.stringify({ change: name, to, ask }) });
  } catch {
    return { error: "The change may not have arrived, since the server does not answer." };
  }
  if (reply.status === 401) return { error: `Refused: ${RESTARTED}` };
  const found = await reply.json().catch(() => ({ error: `the server, or a proxy before it, answers with code ${reply.status}` }));
  if (found.question) return (await confirmed(found.question)) ? change(name, to, false) : {};
  if (reply.status >= 500) return { error: `The change may not have been made: ${found.error}.` };
  return found.error ? { error: `Refused: ${found.error}.`, field: found.field } : { made: true };
}

// A button's refusal stays until the situation that it was about has changed.
const situation = () => JSON.stringify([state?.run, state?.status?.mode, state?.status?.warnings.length, byId("stale").hidden]);

async function press(name, to) {
  const { error, field } = await change(name, to);
  say("refusal", error);
  refusedIn = situation();
  if (field) fields(field[0])[field[1]].focus();
}

function targetLabels({ tracked, output_labels }) {
  return tracked.map((row, k) => output_labels[soleOutput(row)] ?? `tracked output ${k + 1}`);
}

function soleOutput(row) {
  return row.filter((share) => share !== 0).length === 1 ? row.indexOf(1) : -1;
}

function build(description) {
  document.title = byId("name").textContent = description.name;
  for (const [id, labels] of [["set_point", targetLabels(description)], ["input", description.input_labels]]) {
    const lines = labels.map((text) => element("label", {}, text));
    lines.forEach((line, k) => line.append(field(id, k, labels[k])));
    buildForm(byId(id), lines, change);
  }
  const heading = element("div", { class: "row heading" });
  heading.append(...["", "lowest", "highest"].map((text) => element("span", {}, text)));
  const kinds = [["u", description.input_labels, ""], ["y", description.output_labels, ""], ["du", description.input_labels, ", move"]];
  const lines = kinds.flatMap(([signal, labels, suffix]) => labels.map((text, k) => {
    const line = element("div", { class: "row" });
    line.append(element("span", {}, text + suffix), ...[["min", "lowest"], ["max", "highest"]].map(([end, word]) => field(`${signal}_${end}`, k, `${text}${suffix}, ${word}`)));
    return line;
  }));
  buildForm(byId("limits"), [heading, ...lines], change);
}

function drawTrends({ description, status }) {
  const now = rows.at(-1)[0], plan = status.plan, width = byId("trends").clientWidth - 24;
  const past = (part, k) => rows.map((row) => [row[0] - now, row[part]?.[k] ?? null]);
  const ahead = (part, k) => (plan?.[part] ?? []).map((row, t) => [(t + 1) * plan.stride * description.dt, row[k]]);
  const limits = (signal, k) => ["min", "max"].map((end) => {
    const value = status.limits[`${signal}_${end}`][k];
    return { points: [[-Infinity, value], [Infinity, value]], style: "limit", beside: true };
  });
  const panel = (label, value, key, lines) => {
    const caption = element("div", { class: "caption" });
    caption.append(element("span", {}, label), element("strong", {}, short(value)), element("span", { class: "key" }, key));
    return [caption, chart(width, 150, lines, true)];
  };
  const outputs = description.output_labels.flatMap((label, a) => {
    const k = description.tracked.findIndex((row) => soleOutput(row) === a);
    const target = k < 0 ? [] : [...past(2, k), ...ahead("y", a).map(([t]) => [t, status.set_point[k]])];
    return panel(label, status.y[a], `dashed: set point; dotted: prediction${status.mode === "automatic" ? "" : " if the inputs stay"}`, [
      ...limits("y", a),
      { points: target, style: "target", holds: true },
      { points: past(1, a), style: "output" },
      { points: ahead("y", a), style: "output planned" },
    ]);
  });
  const inputs = description.input_labels.flatMap((label, j) => {
    const key = status.mode === "automatic" ? "dotted: plan; red: limits" : status.advises ? `orange: it would set ${short(status.would[j])}` : "red: limits";
    return panel(label, status.u[j], key, [
      ...limits("u", j),
      { points: past(4, j), style: "would", holds: true },
      { points: past(3, j), style: "input", holds: true },
      { points: ahead("u", j), style: "input planned" },
    ]);
  });
  byId("trends").replaceChildren(...outputs, ...inputs);
}

function drawModel({ description, response, margins }) {
  const paths = (response?.value[0] ?? []).flatMap((row, a) => row.flatMap((_, j) => {
    const points = response.value.map((at, t) => [t * response.stride * description.dt, at[a][j]]);
    const label = `${description.input_labels[j]} to ${description.output_labels[a]}`;
    return [element("p", { class: "key" }, label), chart(byId("response").clientWidth, 80, [{ points, style: "output" }], false)];
  }));
  byId("response").replaceChildren(...(paths.length ? paths : [element("p", { class: "key" }, "None has shown yet.")]));
  let text = "There are none until it has a model.";
  if (margins?.peak_sensitivity === null) text = "The loop would be unstable on this model.";
  else if (margins) {
    const gain = margins.gain[1] === null ? "without limit" : `${short(margins.gain[1], 2)} times`;
    const delay = margins.delay === null ? "any delay" : `${short(margins.delay * description.dt, 2)} s of delay`;
    text = `The plant's gain may grow ${gain}, or ${delay} be added. The peak sensitivity is ${short(margins.peak_sensitivity, 3)}; under 2 is usual.`;
  }
  byId("margins").textContent = text;
}

function headline({ mode, owed, stop, writes, wired, in_charge }) {
  if (mode === "stopped") return MODES[owed ? "owed" : stop];
  if (mode === "automatic" && in_charge !== "pcac") return MODES[in_charge];
  if (mode !== "manual") return MODES[mode];
  return owed && wired ? "Manual, but the safe input is not yet written." : MODES[writes ? "holding" : "watching"];
}

function draw() {
  const { status } = state, manual = status.mode === "manual";
  byId("mode").textContent = headline(status);
  byId("phase").textContent = status.why || (status.mode === "automatic" ? status.phase : "");
  say("readiness", status.mode === "automatic" && status.ready ? "" : status.readiness);
  byId("warnings").replaceChildren(...status.warnings.map((text) => element("li", {}, text)));
  for (const button of byId("modes").children) button.setAttribute("aria-pressed", button.id === status.mode);
  byId("test").hidden = !status.can_test;
  byId("by-hand").hidden = !manual;
  byId("release").hidden = !(status.wired && status.writes && !status.owed);
  if (!manual && drafts(byId("input")).length) dropDrafts(byId("input"), drafts(byId("input")));
  fill("set_point", status.set_point);
  fill("input", status.held, "", 6);
  for (const [name, numbers] of Object.entries(status.limits)) fill(name, numbers, NONE);
  if (rows.length) drawTrends(state);
  drawModel(state);
}

async function poll() {
  let stale = null;
  try {
    const query = state ? `?since=${state.count}&run=${state.run}` : "";
    const reply = await fetch(`state${query}`, { headers: AUTHORIZED, signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (reply.status === 401) stale = RESTARTED;
    else {
      const news = await reply.json(), same = news.run === state?.run;
      if (!same) build(news.description);
      [state, rows, heard] = [news, [...(same ? rows : []), ...news.rows].slice(-MOST_ROWS), performance.now()];
      if (news.age > 2 + 2 * news.description.period) stale = `The loop has taken no sample for ${Math.round(news.age)} s.`;
      if (news.status) draw();
    }
  } catch {
    stale = `There has been no answer from pcac for ${Math.round((performance.now() - heard) / 1000)} s.`;
  }
  say("stale", stale && `These data are stale. ${stale}`);
  if (situation() !== refusedIn) say("refusal", null);
  document.body.classList.toggle("stale", stale !== null);
  setTimeout(poll, POLL_MS);
}

for (const button of byId("modes").children) button.addEventListener("click", () => press("mode", button.id));
byId("release").addEventListener("click", () => press("input", null));
byId("yes").addEventListener("click", () => answer(true));
byId("no").addEventListener("click", () => answer(false));
poll();
