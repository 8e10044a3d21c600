// Asks the server what is new, and puts its panels in place. The server escapes all that they hold.
"use strict";

const POLL_MS = 300;
const PATIENCE_MS = 15000;
const [state, status, detail, shown, slider, live, panels] =
  ["state", "status", "detail", "shown", "slider", "live", "panels"]
    .map((id) => document.getElementById(id));

let wanted = null; // A round, or null to follow the latest.
let seen = "";
let choices = 0;
let wake = () => {};

function say(word, text) {
  state.className = word;
  if (status.textContent !== word) status.textContent = word;
  if (detail.textContent !== text) detail.textContent = detail.title = text;
}

function replacePanels(html) {
  const lists = () => [...panels.querySelectorAll(".scroll")];
  const places = lists().map((list) => list.scrollTop);
  panels.innerHTML = html;
  lists().forEach((list, n) => { list.scrollTop = places[n] ?? 0; });
  markOverflow();
}

// A projector shows no scroll bar, so a list that does not fit says so.
function markOverflow() {
  for (const list of panels.querySelectorAll(".scroll")) {
    list.parentElement.classList.remove("more");
    list.parentElement.classList.toggle("more", list.scrollHeight > list.clientHeight + 2);
  }
}

function show(view) {
  const reading = view.unread ? ` Still reading ${view.unread.toLocaleString("en")} rounds.` : "";
  say(view.status, view.detail + reading);
  slider.disabled = view.latest === null;
  slider.min = view.first ?? 1;
  slider.max = view.latest ?? 1;
  if (wanted === null) slider.value = slider.max;
  shown.textContent = view.round === null ? "" : `Round ${view.round.toLocaleString("en")}`;
  if (view.panels !== null) replacePanels(view.panels);
  seen = view.tag;
}

function choose(round) {
  wanted = round;
  choices += 1;
  live.setAttribute("aria-pressed", round === null);
  wake();
}

// One request is out at a time, so dragging the slider skips rounds instead of queueing them.
async function follow() {
  for (;;) {
    const chosen = choices;
    let hurry = false;
    try {
      const query = new URLSearchParams({ round: wanted ?? "", seen });
      const answer = await fetch(`view?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
      const view = await answer.json();
      show(view);
      hurry = view.unread > 0;
    } catch {
      say("offline", "airfl watch does not answer, so this page may be out of date.");
    }
    if (!hurry && chosen === choices) {
      await new Promise((resolve) => { wake = resolve; setTimeout(resolve, POLL_MS); });
    }
  }
}

slider.addEventListener("input", () => choose(Number(slider.value)));
live.addEventListener("click", () => choose(null));
addEventListener("resize", markOverflow);
follow();
