"use strict";
const byId = (id) => document.getElementById(id);

// Text only ever enters the page through textContent, so a label cannot become markup.
function element(tag, attributes = {}, text = "") {
  const drawn = ["svg", "path", "rect", "text"].includes(tag);
  const made = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

function holding(parent, ...children) {
  parent.append(...children);
  return parent;
}

// Only a change is written, so that a screen reader does not repeat it.
function write(one, text) {
  if (one.textContent !== text) one.textContent = text;
}

function say(id, text) {
  write(byId(id), text ?? "");
  byId(id).hidden = !text;
}

// The elements are made anew only when the data change, so a button stays under the finger.
function list(id, data, make) {
  const key = JSON.stringify(data);
  if (byId(id).dataset.key !== key) byId(id).replaceChildren(...data.map(make));
  byId(id).dataset.key = key;
}

const short = (value, digits = 4) => String(Number(value.toPrecision(digits)));

// A reading gets the decimals that give four digits to a value of its signal's usual `size`.
function reading(value, size) {
  if (value === null || value === undefined) return "\u2013";
  const decimals = Math.max(3 - Math.floor(Math.log10(size || 1)), 0);
  if (decimals > 8 || Math.abs(value) >= 1e9) return Math.abs(value) < size / 1e4 ? "0" : value.toExponential(3);
  return value.toFixed(decimals).replace(/^-(?=[0.]*$)/, "");
}

const two = (number) => String(number).padStart(2, "0");
const dayOf = (t) => new Date(t * 1000).toLocaleDateString(undefined, { day: "numeric", month: "short" });

function clockOf(t, seconds = true, decimals = 0) {
  const date = new Date(Math.round(t * 1000));
  const fraction = decimals ? `.${String(date.getMilliseconds()).padStart(3, "0").slice(0, decimals)}` : "";
  return `${two(date.getHours())}:${two(date.getMinutes())}${seconds ? `:${two(date.getSeconds())}${fraction}` : ""}`;
}

const timeOf = (t, decimals = 0) => `${dayOf(t)} ${clockOf(t, true, decimals)}`;

function duration(seconds) {
  const [size, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${short(seconds / size, 3)} ${unit}`;
}
