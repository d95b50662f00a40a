"use strict";
// This is all that runs on your device. Your choice is read once, in draw(), and only the result is kept or sent.

const { levels, keepBelow, texts } = JSON.parse(document.getElementById("question").textContent);
const form = document.querySelector("form");
const link = location.pathname;
const RANGE = 1n << 64n;
const isRandomized = BigInt(keepBelow) < RANGE;

const randomBits = () => crypto.getRandomValues(new BigUint64Array(1))[0];

// Every number under `count` is equally likely, since bits beyond the last whole multiple are drawn again.
function randomBelow(count) {
  const size = BigInt(count);
  for (;;) {
    const bits = randomBits();
    if (bits < RANGE - (RANGE % size)) return Number(bits % size);
  }
}

// keepBelow is exactly the keep probability times RANGE.
function randomize(chosen) {
  if (randomBits() < BigInt(keepBelow)) return chosen;
  return (chosen + 1 + randomBelow(levels.length - 1)) % levels.length;
}

// A draw that is not yet confirmed outlasts a reload, so that a retry sends the same one.
let pending = null;
try { pending = JSON.parse(localStorage.getItem(link)); } catch { /* Storage is off. */ }

function remember(response) {
  pending = response;
  try {
    if (response?.ticket) localStorage.setItem(link, JSON.stringify(response));
    else localStorage.removeItem(link);
  } catch { /* Storage is off. */ }
  form.querySelector("fieldset").disabled = response !== null;
}

function draw() {
  const chosen = new FormData(form).get("choice");
  form.reset();
  if (chosen === null) return null;
  if (chosen === "decline") return { body: { decline: true } };
  const body = { report: levels[randomize(Number(chosen))] };
  return isRandomized ? { body, ticket: crypto.randomUUID() } : { body };
}

function say(text) {
  const status = document.getElementById("status");
  status.textContent = text;
  status.focus();
}

function finish(text, mayWithdraw = true) {
  remember(null);
  document.getElementById("asking").hidden = true;
  document.getElementById("withdrawing").hidden = !mayWithdraw;
  say(text);
}

// Returns what to tell the person. Only one browser ever gets leave to send a draw, so there is never a second.
async function send({ body, ticket }) {
  if (ticket) {
    const leave = await fetch(`${link}/draw`, { method: "PUT", headers: { "X-Ticket": ticket } });
    if (leave.status === 409) return texts.elsewhere;
    if (leave.status === 410) return texts.expired;
    if (!leave.ok) throw new Error("not reserved");
    if ((await leave.json()).stage !== "open") return texts.closed;
  }
  const headers = { "Content-Type": "application/json" };
  const reply = await fetch(link, { method: "POST", headers, body: JSON.stringify(body) });
  if (reply.status === 410) return texts.expired;
  if (!reply.ok) throw new Error("not stored");
  return texts.thanks;
}

let isSending = false;
form.addEventListener("submit", async (event) => {
  event.preventDefault();
  if (isSending) return;
  remember(pending ?? draw());
  if (pending === null) return say(texts.choose);
  isSending = true;
  await send(pending).then(finish, () => say(texts.failed));
  isSending = false;
});

document.getElementById("withdraw").addEventListener("click", async () => {
  const reply = await fetch(link, { method: "DELETE" }).catch(() => null);
  if (reply?.ok) finish(texts.withdrawn, false);
  else say(texts.failed);
});

addEventListener("pagehide", () => form.reset());
const isOpen = document.body.dataset.stage === "open";
remember(isOpen ? pending : null);
if (pending) say(texts.failed);
form.hidden = false;
document.getElementById("withdrawing").hidden = isOpen;
