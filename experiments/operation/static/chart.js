const [LEFT, RIGHT, TOP, FOOT] = [52, 8, 6, 18]; // pixels around a plot
const CLOCK_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];

function multiples(low, high, step) {
  const first = Math.ceil(low / step), total = Math.floor(high / step) - first + 1;
  return total > 0 && total < 50 ? Array.from({ length: total }, (_, k) => (first + k) * step) : [];
}

function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
}

// Return times with their labels, on round values of the local clock.
function clockTicks(first, last, count) {
  const rough = (last - first) / count, shift = -60 * new Date(first * 1000).getTimezoneOffset();
  const step = rough < 0.5 ? roundStep(rough) : CLOCK_STEPS.find((one) => one >= rough) ?? 86400 * roundStep(rough / 86400);
  return multiples(first + shift, last + shift, step).map((local) => {
    const t = local - shift, decimals = Math.min(Math.max(-Math.floor(Math.log10(step)), 0), 3);
    return [t, local % 86400 === 0 ? dayOf(t) : clockOf(t, step < 60, decimals)];
  });
}

// Return the range of some values, with a little room. Rounding errors in their `usual` size are no range.
function roomy(values, usual = 0) {
  const known = values.filter(Number.isFinite);
  const [low, high] = [known.reduce((a, b) => Math.min(a, b), Infinity), known.reduce((a, b) => Math.max(a, b), -Infinity)];
  const size = Math.max(Math.abs(low), Math.abs(high), usual);
  const room = high - low > 1e-5 * size ? (high - low) * 0.08 : size * 0.01 || 1;
  return known.length ? [low - room, high + room] : [0, 1];
}

// A plot of the `times` and `values` between two ends each. What is drawn outside them is cut off.
class Chart {
  constructor(width, height, times, values, timeTicks) {
    const [inner, tall] = [width - LEFT - RIGHT, height - TOP - FOOT];
    const within = (share) => Math.min(Math.max(share, -20), 20);
    this.x = (t) => +(inner * within((t - times[0]) / (times[1] - times[0]))).toFixed(1);
    this.y = (value) => +(tall * within((values[1] - value) / (values[1] - values[0]))).toFixed(1);
    [this.width, this.height] = [inner, tall];
    this.svg = element("svg", { viewBox: `0 0 ${width} ${height}`, height, "aria-hidden": "true" });
    this.plot = element("svg", { x: LEFT, y: TOP, width: inner, height: tall });
    for (const value of multiples(...values, roundStep((values[1] - values[0]) / (tall / 24)))) {
      this.path("grid", `M0 ${this.y(value)}H${inner}`);
      const text = value && Math.abs(value) < 1e-4 ? Number(value.toPrecision(6)).toExponential() : short(value, 7);
      const squeezed = text.length > 7 ? { textLength: LEFT - 5, lengthAdjust: "spacingAndGlyphs" } : {};
      this.svg.append(element("text", { x: LEFT - 4, y: TOP + this.y(value) + 4, "text-anchor": "end", ...squeezed }, text));
    }
    for (const [t, text] of timeTicks) {
      this.upright("grid", t);
      const x = Math.min(LEFT + this.x(t), width - 3.2 * text.length);
      this.svg.append(element("text", { x, y: height - 4, "text-anchor": "middle" }, text));
    }
    this.svg.append(this.plot);
  }

  path(style, d) {
    return this.plot.appendChild(element("path", { class: style, d }));
  }

  upright(style, t) {
    return this.path(style, `M${this.x(t)} 0V${this.height}`);
  }

  // Each point is a time and a value; null breaks the line. One that `holds` is drawn in steps.
  line(style, points, holds = false) {
    let [d, joined] = ["", false];
    for (const [t, value] of points) {
      if (joined && holds) d += `H${this.x(t)}`;
      if (Number.isFinite(value)) d += `${joined ? "L" : "M"}${this.x(t)} ${this.y(value)}${joined ? "" : "h0.1"}`;
      joined = Number.isFinite(value);
    }
    this.path(style, d);
  }
}
