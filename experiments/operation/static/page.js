const AUTHORIZED = { Authorization: `Bearer ${new URLSearchParams(location.search).get("token")}` };
const [POLL_MS, TIMEOUT_MS, MOST_ROWS] = [500, 3000, 3000];
const MODES = {
  automatic: "Automatic: pcac sets the inputs.",
  manual: "Manual: pcac holds the inputs as they are set here.",
  watching: "Manual: pcac writes nothing. It watches, and learns from the inputs' moves.",
  stopped: "Stopped: the plant gets its safe input.",
};
const byId = (id) => document.getElementById(id);
let [state, rows, heard] = [null, [], performance.now()];

function say(id, text) {
  [byId(id).textContent, byId(id).hidden] = [text ?? "", !text];
}

async function change(name, to) {
  let error = "The change may not have arrived, since the server does not answer.";
  try {
    const body = JSON.stringify({ change: name, to });
    const reply = await fetch("change", { method: "POST", headers: AUTHORIZED, body });
    error = reply.ok ? null : `Refused: ${(await reply.json()).error}`;
  } catch { /* the first message stands */ }
  say("refusal", error);
  return error === null;
}

// A field shows the loop's value until it is edited. An empty one stands for no limit.
function field(name, label) {
  const made = element("input", { name, "aria-label": label, type: "number", step: "any" });
  made.addEventListener("input", () => made.classList.add("edited"));
  return made;
}

const fields = (name) => [...document.getElementsByName(name)];
const values = (name) => fields(name).map((one) => (one.value === "" ? null : Number(one.value)));

function fill(name, numbers) {
  fields(name).forEach((one, k) => {
    const text = numbers[k] === null ? "" : name === "input" ? short(numbers[k], 6) : String(numbers[k]);
    if (!one.classList.contains("edited") && one !== document.activeElement) one.value = text;
  });
}

function buildForm(id, lines, read) {
  const form = byId(id);
  form.replaceChildren(...lines, element("button", {}, "Apply"));
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (await change(id, read())) form.querySelectorAll("input").forEach((one) => one.classList.remove("edited"));
  };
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
    lines.forEach((line, k) => line.append(field(id, labels[k])));
    buildForm(id, lines, () => values(id));
  }
  const heading = element("div", { class: "row heading" });
  heading.append(...["", "lowest", "highest"].map((text) => element("span", {}, text)));
  const kinds = [["u", description.input_labels, ""], ["y", description.output_labels, ""], ["du", description.input_labels, ", move"]];
  const lines = kinds.flatMap(([signal, labels, suffix]) => labels.map((text) => {
    const line = element("div", { class: "row" });
    line.append(element("span", {}, text + suffix), ...["min", "max"].map((end) => field(`${signal}_${end}`, `${text}${suffix}, ${end}`)));
    return line;
  }));
  const edited = () => Object.keys(state.status.limits).filter((name) => fields(name).some((one) => one.classList.contains("edited")));
  buildForm("limits", [heading, ...lines], () => Object.fromEntries(edited().map((name) => [name, values(name)])));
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
    return panel(label, status.y[a], "dashed: set point; dotted: prediction", [
      ...limits("y", a),
      { points: target, style: "target", holds: true },
      { points: past(1, a), style: "output" },
      { points: ahead("y", a), style: "output planned" },
    ]);
  });
  const inputs = description.input_labels.flatMap((label, j) => {
    const key = status.mode === "automatic" ? "dotted: plan; red: limits" : `orange: it would set ${short(status.would[j])}`;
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

function draw() {
  const { status } = state, watching = status.mode === "manual" && !status.writes;
  byId("mode").textContent = MODES[watching ? "watching" : status.mode];
  byId("phase").textContent = status.mode === "automatic" ? status.phase : "";
  byId("warnings").replaceChildren(...status.warnings.map((text) => element("li", {}, text)));
  for (const button of byId("modes").children) button.setAttribute("aria-pressed", button.id === status.mode);
  byId("by-hand").hidden = status.mode !== "manual";
  fill("set_point", status.set_point);
  fill("input", status.u);
  for (const [name, numbers] of Object.entries(status.limits)) fill(name, numbers);
  if (rows.length) drawTrends(state);
  drawModel(state);
}

async function poll() {
  let stale = null;
  try {
    const query = state ? `?since=${state.count}&run=${state.run}` : "";
    const reply = await fetch(`state${query}`, { headers: AUTHORIZED, signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (reply.status === 401) stale = "pcac has been started again. Open the new address that it has printed.";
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
  document.body.classList.toggle("stale", stale !== null);
  setTimeout(poll, POLL_MS);
}

for (const button of byId("modes").children) button.addEventListener("click", () => change("mode", button.id));
poll();
