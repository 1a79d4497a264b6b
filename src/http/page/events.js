// The event stream. It is open only while someone can see it, and the daemon thins a flood before sending.

import { keyFilter, locate } from "./api.js";
import { showKey } from "./bytes.js";
import { afterTyping, find, make, setText } from "./dom.js";
import { formatAmount, formatCount, formatSize, formatTime } from "./format.js";

/**
 * @typedef {{type: string, database: number | null, id: string | null, size: number, time: number}} Change
 */

const TYPES = ["set", "del", "evict", "expire", "clear"];
const EVENTS_A_SECOND = 50;
const MOST_ROWS = 100;
const DRAW_MS = 200;
const RETRY_MS = 2000;

const list = find("event-rows", HTMLOListElement);
const filter = find("event-filter", HTMLInputElement);
const pause = find("pause", HTMLButtonElement);

const wantedTypes = new Set(TYPES);
/** @type {EventSource | null} */
let source = null;
/** @type {Change[]} */
let undrawn = [];
let received = 0;
let skipped = 0;
let isPaused = false;
let state = "";
let drawTimer = 0;
let retryTimer = 0;

/** @param {Change} change */
function makeRow({ type, database, id, size, time }) {
  const scope = database === null ? "all databases" : `database ${database}`;
  const key = id === null ? [make("span", "remark", scope)] : showKey(id);
  const detail = id === null ? "" : `${database ? `db ${database} · ` : ""}${formatSize(size)}`;
  const row = make("li", "", make("time", "", formatTime(time)), make("span", "badge", type));
  row.append(make("span", "key", ...key), make("span", "muted", detail));
  row.dataset.type = type;
  return row;
}

function describeEmptiness() {
  if (state !== "Listening") return `${state}.`;
  if (filter.value || wantedTypes.size < TYPES.length) return "Nothing has matched yet.";
  return "Changes will show here as they happen.";
}

function draw() {
  drawTimer = 0;
  list.prepend(...undrawn.slice(-MOST_ROWS).reverse().map(makeRow));
  undrawn = [];
  while (list.children.length > MOST_ROWS) list.lastElementChild?.remove();
  setText("no-events", list.children.length ? "" : describeEmptiness());
  const loss = skipped ? ` · ${formatCount(skipped)} skipped to keep up` : "";
  setText("events-status", `${state} · ${formatAmount(received, "event")}${loss}`);
}

function drawSoon() {
  if (!drawTimer) drawTimer = setTimeout(draw, DRAW_MS);
}

/** @param {string} newState */
function enter(newState) {
  state = newState;
  draw();
}

/** @param {MessageEvent<string>} message */
function onChange(message) {
  undrawn.push(JSON.parse(message.data));
  received++;
  drawSoon();
}

/** @param {MessageEvent<string>} message */
function onLoss(message) {
  skipped += JSON.parse(message.data).count;
  drawSoon();
}

function connect() {
  clearTimeout(retryTimer);
  source?.close();
  if (isPaused || document.hidden) return enter("Paused");
  if (wantedTypes.size === 0) return enter("No kind of event is chosen");
  const query = { types: [...wantedTypes].join(), rate: EVENTS_A_SECOND, ...keyFilter(filter.value) };
  const opened = (source = new EventSource(locate("api/events", query)));
  for (const type of TYPES) opened.addEventListener(type, onChange);
  opened.addEventListener("lost", onLoss);
  opened.addEventListener("open", () => enter("Listening"));
  opened.addEventListener("error", () => {
    // The browser itself would give up for good after an answer such as a proxy's 502.
    enter(opened.readyState === EventSource.CLOSED ? "Refused; trying again" : "Cut off; trying again");
    opened.close();
    retryTimer = setTimeout(connect, RETRY_MS);
  });
}

function startAfresh() {
  list.replaceChildren();
  undrawn = [];
  received = skipped = 0;
  enter("Connecting");
  connect();
}

/** @param {string} type */
function makeChip(type) {
  const chip = make("button", "", type);
  chip.dataset.type = type;
  chip.setAttribute("aria-pressed", "true");
  chip.addEventListener("click", () => {
    if (!wantedTypes.delete(type)) wantedTypes.add(type);
    chip.setAttribute("aria-pressed", String(wantedTypes.has(type)));
    startAfresh();
  });
  return chip;
}

export function startEvents() {
  find("event-types", HTMLElement).append(...TYPES.map(makeChip));
  afterTyping(filter, startAfresh);
  pause.addEventListener("click", () => {
    isPaused = !isPaused;
    setText(pause, isPaused ? "Resume" : "Pause");
    connect();
  });
  document.addEventListener("visibilitychange", connect);
  startAfresh();
}
