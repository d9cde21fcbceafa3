// A field shows the loop's value until it is edited. It then holds a draft, until Apply or Cancel.
const NONE = "none";
const fieldOf = (name, number) => document.querySelector(`input[name=${name}][data-number="${number}"]`);
const drafts = (within = document) => [...within.querySelectorAll("input.edited")];

// Return the number in a text, null for no limit, or else a sentence on what is wrong with it.
function readNumber(text, label, removable) {
  const typed = text.trim().replace("\u2212", "-");
  if (removable && typed.toLowerCase() === NONE) return null;
  const number = Number(typed.replace(",", "."));
  if (!/^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i.test(typed) || !Number.isFinite(number)) {
    return `${label}: enter a number, such as 45.5${removable ? `, or "${NONE}" to remove this limit` : ""}.`;
  }
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(typed)) {
    return `${label}: "${typed}" is unclear; enter ${typed.replace(",", "")} or ${typed.replace(",", ".")}.`;
  }
  return number;
}

function field(name, number, caption, label) {
  const made = element("input", { name, "aria-label": `${label}, ${caption}`, type: "text", autocomplete: "off", "data-number": number });
  made.addEventListener("input", () => {
    made.classList.add("edited");
    endQuestion();
    markDrafts();
  });
  return holding(element("label", { class: name }), element("span", { class: "key" }, caption), made);
}

// Each row with a draft shows the buttons, which act on all drafts.
function markDrafts() {
  for (const one of document.querySelectorAll(".problem")) one.remove();
  for (const one of document.querySelectorAll("[aria-invalid]")) one.removeAttribute("aria-invalid");
  for (const actions of document.querySelectorAll(".actions")) {
    const here = drafts(actions.parentElement).length, all = drafts().length;
    actions.hidden = !here;
    actions.lastChild.textContent = all > here ? `Apply all ${all}` : "Apply";
  }
}

function dropDrafts(dropped) {
  endQuestion();
  for (const one of dropped) {
    one.classList.remove("edited");
    one.value = one.dataset.live ?? "";
  }
  markDrafts();
}

function complain(one, text) {
  const problem = element("p", { class: "problem", role: "alert" }, text), row = one.closest(".row");
  one.setAttribute("aria-invalid", "true");
  row.querySelector(".actions").before(problem);
  row.closest("details")?.setAttribute("open", "");
  row.scrollIntoView({ block: "nearest" });
}

function fill(name, numbers, format, missing = "") {
  for (const one of document.getElementsByName(name)) {
    const k = one.dataset.number, live = (one.dataset.live = numbers[k] === null ? missing : format(numbers[k], k));
    if (!one.classList.contains("edited") && one.value !== live) {
      const selected = one === document.activeElement && one.selectionEnd - one.selectionStart === one.value.length;
      one.value = live;
      if (selected) one.select(); // so that typing still replaces it
    }
  }
}

// Limits go first, since a set point or an input is checked against them. A refusal ends it.
async function applyDrafts(send) {
  markDrafts();
  const changes = { limits: [], set_point: [], input: [] };
  for (const one of drafts()) {
    const value = readNumber(one.value, one.getAttribute("aria-label"), !(one.name in changes));
    if (typeof value === "string") complain(one, value);
    (changes[one.name] ?? changes.limits).push([one, one.value, value]);
  }
  if (document.querySelector(".problem")) return;
  for (const [name, sent] of Object.entries(changes).filter(([, sent]) => sent.length)) {
    const to = {};
    for (const [one, , value] of sent) (name === "limits" ? (to[one.name] ??= {}) : to)[one.dataset.number] = value;
    const { error, field, made } = await send(name, to);
    if (error) complain((field && fieldOf(...field)) ?? sent[0][0], error);
    if (!made) return;
    for (const [one, text] of sent) if (one.value === text) one.classList.remove("edited");
    markDrafts();
  }
  if (document.activeElement.matches("input")) document.activeElement.blur();
}

function actions() {
  const cancel = element("button", { type: "button" }, "Cancel");
  cancel.onclick = () => dropDrafts(drafts());
  const parts = [element("span", { class: "key" }, "Not applied yet"), cancel, element("button", { type: "submit" })];
  return holding(element("div", { class: "actions", hidden: "" }), ...parts);
}
