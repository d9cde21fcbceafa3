"use strict";

// Text only ever enters the page through textContent, so a label cannot become markup.
function element(tag, attributes = {}, text = "") {
  const drawn = ["svg", "path", "rect", "text"].includes(tag);
  const made = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

function short(value, digits = 4) {
  return value === null ? "no reading" : String(Number(value.toPrecision(digits)));
}

function ticks(low, high, count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step), total = Math.floor(high / step) - first + 1;
  return total > 0 && total < 50 ? Array.from({ length: total }, (_, k) => (first + k) * step) : [];
}

// Each line has `points` [time in seconds, value or null] and a `style`. One that is `beside`
// does not widen the axes, and one that `holds` is drawn in steps. Times from 0 on may be `shaded`.
function chart(width, height, lines, shaded) {
  const svg = element("svg", { viewBox: `0 0 ${width} ${height}`, role: "img" });
  let [first, last, low, high] = [Infinity, -Infinity, Infinity, -Infinity];
  for (const [t, value] of lines.filter((line) => !line.beside).flatMap((line) => line.points)) {
    [first, last] = [Math.min(first, t), Math.max(last, t)];
    if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  if (!(last > first && high >= low)) return svg;
  const room = (high - low) * 0.08 || Math.abs(high) * 0.01 || 1;
  [low, high] = [low - room, high + room];
  const [left, bottom] = [46, height - 18];
  const x = (t) => left + ((Math.min(Math.max(t, first), last) - first) / (last - first)) * (width - left - 8);
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - 4);
  if (shaded && last > 0) {
    svg.append(element("rect", { class: "future", x: x(0), y: 4, width: x(last) - x(0), height: bottom - 4 }));
  }
  for (const value of ticks(low, high, 4)) {
    svg.append(element("path", { class: "grid", d: `M${left} ${y(value)}H${width - 8}` }));
    svg.append(element("text", { x: left - 4, y: y(value) + 4, "text-anchor": "end" }, short(value, 6)));
  }
  const [unit, size] = last - first > 14400 ? ["h", 3600] : last - first > 300 ? ["min", 60] : ["s", 1];
  for (const t of ticks(first / size, last / size, width / 90)) {
    const text = t === 0 && shaded ? "now" : `${short(t)} ${unit}`;
    svg.append(element("path", { class: "grid", d: `M${x(t * size)} 4V${bottom}` }));
    svg.append(element("text", { x: Math.min(x(t * size), width - 20), y: height - 4, "text-anchor": "middle" }, text));
  }
  for (const line of lines) {
    let [path, joined] = ["", false];
    for (const [t, value] of line.points) {
      const shown = value !== null && low <= value && value <= high;
      if (shown) path += !joined ? `M${x(t)} ${y(value)}h0.1` : line.holds ? `H${x(t)}V${y(value)}` : `L${x(t)} ${y(value)}`;
      joined = shown;
    }
    svg.append(element("path", { class: line.style, d: path }));
  }
  return svg;
}
