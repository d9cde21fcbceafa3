// Every step response, a row for each output. A step is a tenth of its input's range, so that a row compares.
const LEAST_CELL = 168; // pixels

function stepOf(j) {
  const [low, high] = [state.status.limits.u_min[j], state.status.limits.u_max[j]];
  return low === null || high === null || high === low ? 1 : (high - low) / 10;
}

function responseRow(label, a, width) {
  const { description, response } = state, { value, deviation } = response, row = response.stride * description.dt;
  const paths = description.input_labels.map((_, j) => value.map((at, t) => {
    const doubt = deviation ? deviation[t][a][j] : 0;
    return [t * row, at[a][j] === null ? null : at[a][j] * stepOf(j), doubt === null ? Infinity : 2 * doubt * stepOf(j)];
  }));
  const [low, high] = roomy([0, ...paths.flat().map(([, mean]) => mean)]), most = (high - low) / 4;
  const range = roomy([0, ...paths.flat().flatMap(([, mean, half]) => [-1, 1].map((side) => mean + side * Math.min(half, most)))]);
  const last = (value.length - 1) * row || row, [size, unit] = last > 14400 ? [3600, "h"] : last > 300 ? [60, "min"] : [1, "s"];
  const ticks = multiples(0, last / size, roundStep(last / size / (width / 70))).map((t) => [t * size, t ? `${short(t)} ${unit}` : "0"]);
  const cells = paths.map((points, j) => {
    const chart = new Chart(width, 96, [0, last], range, ticks), known = points.filter(([, mean]) => mean !== null);
    const edge = (side) => known.map(([t, mean, half]) => `${chart.x(t)} ${chart.y(mean + side * half)}`);
    const untested = points.at(-1)[2] === Infinity;
    if (deviation && known.length) chart.path("band", `M${[...edge(1), ...edge(-1).reverse()].join("L")}z`);
    if (!untested) chart.line("past", points);
    const caption = `${description.input_labels[j]} ${untested ? "is not tested yet" : `up by ${short(stepOf(j), 3)}`}`;
    return holding(element("figure"), element("figcaption", { class: "key" }, caption), chart.svg);
  });
  return [element("h3", {}, label), holding(element("div", { class: "cells" }), ...cells)];
}

function describeMargins({ margins, description }) {
  if (!margins) return "There are no margins until it has a model.";
  if (margins.peak_sensitivity === null) return "The loop would be unstable on this model.";
  const gain = margins.gain[1] === null ? "without limit" : `${short(margins.gain[1], 2)} times`;
  const delay = margins.delay === null ? "any delay" : `${duration(Number(short(margins.delay * description.dt, 2)))} of delay`;
  const [low, high] = margins.disk, several = description.input_labels.length > 1 && high !== null;
  const each = several ? ` Each input's gain on its own may be ${short(low, 2)} to ${short(high, 2)} times the model's.` : "";
  return `The plant's gain may grow ${gain}, or ${delay} be added.${each} The peak sensitivity is ${short(margins.peak_sensitivity, 3)}; under 2 is usual.`;
}

function drawModel() {
  const { description, response } = state, whole = byId("response").clientWidth;
  const across = Math.max(Math.min(description.input_labels.length, Math.floor(whole / LEAST_CELL)), 1);
  const width = Math.min(Math.floor(whole / across), 420), key = JSON.stringify([response, width, state.status.limits]);
  write(byId("margins"), describeMargins(state));
  write(byId("bands"), !response ? "None has shown yet." : response.deviation ? "The bands are two standard deviations to each side." : "This model has no measure of its doubt, so there are no bands.");
  if (key === drawModel.key) return;
  drawModel.key = key;
  byId("response").style.setProperty("--cells", `repeat(${across}, ${width}px)`);
  byId("response").replaceChildren(...(response ? description.output_labels.flatMap((label, a) => responseRow(label, a, width)) : []));
}
