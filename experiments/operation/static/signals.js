// The table of signals. Each has a `kind` ("y", "u", or "r" for a tracked mixture), its number `k`,
// a `label`, the number of its set point (`target`) if it has one, and its usual `size`.
const STATES = {
  high: "above its limit", low: "below its limit", sensor: "bad sensor", wild: "wild reading",
  overridden: "overridden", astray: "off its safe input", dead: "no effect",
};
let signals = [];

const soleOutput = (row) => (row.filter((share) => share !== 0).length === 1 ? row.indexOf(1) : -1);
const signalOf = (kind, k) => signals.find((one) => one.kind === kind && one.k === Number(k));

function listSignals({ input_labels, output_labels, tracked, limits_only = [] }) {
  const targetOf = (a) => (limits_only.includes(a) ? -1 : tracked.findIndex((row) => soleOutput(row) === a));
  const outputs = output_labels.map((label, k) => ({ kind: "y", k, label, target: targetOf(k) }));
  const others = tracked.map((_, k) => k).filter((k) => !limits_only.includes(k) && !outputs.some((one) => one.target === k));
  const mixtures = others.map((k) => ({ kind: "r", k, label: `tracked output ${k + 1}`, target: k }));
  const inputs = input_labels.map((label, k) => ({ kind: "u", k, label, target: -1 }));
  return [...outputs, ...mixtures, ...inputs].map((one) => ({ ...one, size: 0 }));
}

function signalRow(signal) {
  const { kind, k, label, target } = signal, row = (signal.row = element("div", { class: "row", id: `${kind}${k + 1}`, role: "group", "aria-label": label }));
  row.append(holding(element("div", { class: "about" }), element("span", { class: "label" }, label), element("span", { class: "state" })), element("strong", { class: "value" }));
  if (target >= 0) row.append(field("set_point", target, "set point", label));
  if (kind === "u") row.append(field("input", k, "manual", label));
  if (kind !== "r") {
    const service = element("button", { type: "button", role: "switch", "aria-label": `${label} is in service` });
    service.onclick = () => press("service", { [kind === "u" ? "inputs" : "outputs"]: { [k]: !state.status.service[kind][k] } });
    row.append(field(`${kind}_min`, k, "lowest", label), field(`${kind}_max`, k, "highest", label));
    row.append(holding(element("div", { class: "service" }), element("span", { class: "key" }, "service"), service));
  }
  return holding(row, actions());
}

function moveRow(label, k) {
  const ends = [field("du_min", k, "move down", label), field("du_max", k, "move up", label)];
  return holding(element("div", { class: "row move" }), element("span", { class: "label" }, label), ...ends, actions());
}

function buildSignals(description) {
  signals = listSignals(description);
  byId("outputs").replaceChildren(...signals.filter((one) => one.kind !== "u").map(signalRow));
  byId("inputs").replaceChildren(...signals.filter((one) => one.kind === "u").map(signalRow));
  byId("moves").replaceChildren(...description.input_labels.map(moveRow));
}

function presentValue({ kind, k }, { description, status }) {
  if (kind !== "r") return status[kind][k];
  const shares = description.tracked[k];
  return shares.some((share, a) => share && status.y[a] === null) ? null : shares.reduce((sum, share, a) => sum + share * status.y[a], 0);
}

function normalState(signal, value, { heading, in_charge, advises, would }) {
  const { kind, k, size } = signal, end = heading?.[kind]?.[k] ?? null, planning = in_charge === "pcac";
  if (value === null) return kind === "u" ? "not known" : "no reading";
  if (kind === "u" && !planning) return advises ? `pcac would set ${reading(would[k], size)}` : "";
  const why = planning ? heading?.why[kind]?.[k] : "";
  return end === null ? "" : `heading for ${reading(end, size)}${why ? `, ${why}` : ""}`;
}

function drawSignals() {
  const { status } = state;
  for (const signal of signals) {
    const { kind, k, row } = signal, value = presentValue(signal, state), serving = status.service[kind]?.[k] ?? true;
    const ends = [status.limits[`${kind}_min`]?.[k], status.limits[`${kind}_max`]?.[k], kind === "y" ? status.scale?.[k] : 0];
    // An output's limits may be far off, so they size it only while it has been next to nothing.
    const tiny = Math.max(signal.size, Math.abs(value ?? 0)) < 1e-6 * Math.max(...ends.map((one) => Math.abs(one ?? 0)));
    const known = [value, status.set_point[signal.target], ...(kind === "u" || tiny ? ends : [])];
    signal.size = Math.max(signal.size, ...known.map((one) => Math.abs(one ?? 0)));
    const wrong = state.wrong.filter((key) => key.endsWith(`:${row.id}`)).map((key) => STATES[key.split(":")[0]]);
    write(row.querySelector(".value"), reading(value, signal.size));
    write(row.querySelector(".state"), !serving ? "out of service" : wrong.join(", ") || normalState(signal, value, status));
    row.classList.toggle("wrong", serving && wrong.length > 0);
    row.classList.toggle("out", !serving);
    for (const service of row.querySelectorAll("[role=switch]")) {
      write(service, serving ? "In" : "Out");
      service.setAttribute("aria-checked", serving);
    }
  }
  const manual = status.mode === "manual", left = drafts().filter((one) => one.name === "input" && !manual);
  byId("inputs").classList.toggle("manual", manual);
  if (left.length) dropDrafts(left);
  fill("set_point", status.set_point, (value) => short(value, 12));
  fill("input", status.held, (value, j) => String(Number(reading(value, signalOf("u", j).size / 100))));
  for (const [name, numbers] of Object.entries(status.limits)) fill(name, numbers, (value) => short(value, 12), NONE);
}
