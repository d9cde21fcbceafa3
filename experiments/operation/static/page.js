const AUTHORIZED = {
  Authorization: `Bearer ${new URLSearchParams(location.search).get("token")}`,
  "Page-Origin": location.origin,
};
const [POLL_MS, TIMEOUT_MS, MOST_ROWS] = [500, 3000, 3000];
const RESTARTED = "pcac has been started again. Open the new address that it has printed.";
const IF_RESTARTED = "If it has been started again, open the address that it has printed.";
const MODES = {
  automatic: "Automatic: pcac sets the inputs.",
  fallback: "Automatic: the fallback sets the inputs.",
  plant: "Automatic: the plant's own controller sets the inputs.",
  holding: "Manual: the operator sets the inputs here.",
  watching: "Manual: pcac only watches.",
  test: "Test: the plant's own controller is in charge, and pcac adds a test signal.",
  tested: "Test: the plant's own controller is in charge. There is no test signal now.",
  owed: "Stopping: the safe input is not yet written.",
  safe: "Stopped: the safe input has been written.",
  astray: "Stopped, but an input has left its safe input.",
  hold: "Stopped: the inputs stay where they were.",
};

let [state, rows, heard, answer, refusedIn] = [null, [], performance.now(), () => {}, null];

// A question is about the drafts as they were, so it ends with any change to them.
const endQuestion = () => answer(false);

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
  if (field) fieldOf(...field)?.focus();
}

function headline({ mode, owed, stop, writes, wired, in_charge, testing }) {
  if (mode === "stopped") return MODES[owed ? "owed" : stop];
  if (mode === "automatic" && in_charge !== "pcac") return MODES[in_charge];
  if (mode === "test" && !testing) return MODES.tested;
  if (mode !== "manual") return MODES[mode];
  return owed && wired ? "Manual, but the safe input is not yet written." : MODES[writes ? "holding" : "watching"];
}

function alarmLine({ key, text, advice, time, active, acknowledged }) {
  const words = !active ? "Cleared" : acknowledged ? "Acknowledged" : "Alarm";
  const line = element("li", { class: !active ? "cleared" : acknowledged ? "acknowledged" : "new" });
  const about = holding(element("div"), element("strong", {}, text), element("p", {}, advice), element("p", { class: "key" }, `${words} \u00b7 raised ${timeOf(time)}`));
  const button = element("button", { type: "button" }, "Acknowledge");
  button.onclick = () => press("acknowledge", [key]);
  return holding(line, about, ...(acknowledged ? [] : [button]));
}

function drawHealth(stale) {
  const alarms = state?.alarms ?? [], unseen = alarms.filter((one) => !one.acknowledged).length;
  const count = `${alarms.length} alarm${alarms.length > 1 ? "s" : ""}${unseen ? `, ${unseen} new` : ""}`;
  const { notes = [], mode, service = {} } = state?.status ?? {};
  const calm = notes.length || mode === "stopped" || Object.values(service).flat().includes(false) ? "No alarms" : "All is well";
  write(byId("health"), stale || !state?.status ? "Not known" : alarms.length ? count : calm);
  byId("health").className = stale || unseen ? "new" : alarms.length ? "acknowledged" : "";
  document.title = `${stale ? "Stale: " : alarms.length ? `${count}: ` : ""}${state?.description.name ?? "pcac"}`;
}

function draw() {
  const { status, alarms } = state;
  write(byId("mode"), headline(status));
  say("phase", status.why || (status.mode === "automatic" ? status.phase : ""));
  say("readiness", status.mode === "automatic" && status.ready ? "" : status.readiness);
  list("notes", status.notes, (text) => element("li", {}, text));
  list("alarms", alarms, alarmLine);
  byId("acknowledge").hidden = alarms.filter((one) => !one.acknowledged).length < 2;
  for (const button of byId("modes").children) button.setAttribute("aria-pressed", button.id === status.mode);
  byId("test").hidden = !status.can_test;
  byId("release").hidden = !(status.mode === "manual" && status.wired && status.writes && !status.owed);
  drawSignals();
  drawTrends();
  drawModel();
}

async function poll() {
  let [stale, news] = [null, null];
  try {
    const query = state ? `?since=${state.count}&run=${state.run}` : "";
    const reply = await fetch(`state${query}`, { headers: AUTHORIZED, signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (reply.status === 401) stale = RESTARTED;
    else news = await reply.json();
  } catch {
    stale = `There has been no answer from pcac for ${duration(Math.round((performance.now() - heard) / 1000))}. ${IF_RESTARTED}`;
  }
  setTimeout(poll, POLL_MS);
  if (news?.age > 2 + 2 * news?.description.period) stale = `The loop has taken no sample for ${duration(Math.round(news.age))}.`;
  say("stale", stale && `These data are stale. ${stale}`);
  document.body.classList.toggle("stale", stale !== null);
  if (news) {
    const same = news.run === state?.run;
    [state, rows, heard] = [news, [...(same ? rows : []), ...news.rows].slice(-MOST_ROWS), performance.now()];
    if (!same) [buildSignals, buildTrends].forEach((build) => build(news.description));
    write(byId("name"), news.description.name);
    if (news.status) draw();
  }
  drawHealth(stale);
  if (situation() !== refusedIn) say("refusal", null);
}

// Whatever is scrolled to or focused comes to rest below the header, however tall that is.
function clearOfHeader() {
  const bottom = document.querySelector("header").offsetHeight, focused = document.activeElement;
  document.documentElement.style.scrollPaddingTop = `${bottom + 28}px`;
  if (focused.matches("input") && focused.getBoundingClientRect().top < bottom) focused.scrollIntoView({ block: "start" });
}

function setTheme(theme) {
  document.documentElement.style.colorScheme = theme ?? "";
  if (theme) localStorage.setItem("theme", theme);
}

for (const button of byId("modes").children) button.onclick = () => press("mode", button.id);
byId("release").onclick = () => press("input", null);
byId("acknowledge").onclick = () => press("acknowledge", state.alarms.map((one) => one.key));
byId("health").onclick = () => scrollTo(0, 0);
byId("yes").onclick = () => answer(true);
byId("no").onclick = () => answer(false);
byId("signals").onkeydown = (event) => void (event.key === "Escape" && dropDrafts(drafts()));
byId("signals").onsubmit = (event) => {
  event.preventDefault();
  applyDrafts(change);
};
byId("theme").onclick = () => {
  const chosen = document.documentElement.style.colorScheme;
  setTheme((chosen ? chosen === "dark" : matchMedia("(prefers-color-scheme: dark)").matches) ? "light" : "dark");
};
new ResizeObserver(clearOfHeader).observe(document.querySelector("header"));
addEventListener("focusin", clearOfHeader);
poll();
setTheme(localStorage.getItem("theme"));
