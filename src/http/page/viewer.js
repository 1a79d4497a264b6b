// The dialog that shows one value, and deletes it.

import { Refusal, explain, locateKey, request } from "./api.js";
import { classify, showHex, showJson, showKey, showText } from "./bytes.js";
import { find, make, setText } from "./dom.js";
import { formatDuration, formatSize } from "./format.js";

const MOST_SHOWN_BYTES = 64 * 1024;
const MOST_KEY_BYTES = 4096;

const dialog = find("viewer", HTMLDialogElement);
const content = find("viewer-value", HTMLElement);
const deletion = find("delete", HTMLButtonElement);
const download = find("download", HTMLAnchorElement);
const views = [...find("views", HTMLElement).querySelectorAll("button")];

/** @typedef {{id: string, database: number, bytes: Uint8Array, afterDeletion: () => void}} Subject */

/** @type {Subject | null} */
let subject = null;

/** @param {string} view */
function showValue(view) {
  const bytes = subject?.bytes ?? new Uint8Array();
  const hexWidth = content.clientWidth < 600 ? 8 : 16;
  const pieces = view === "hex" ? showHex(bytes, hexWidth) : (view === "json" ? showJson : showText)(bytes);
  content.dataset.view = view;
  content.replaceChildren();
  for (const piece of pieces) content.append(piece);
  if (bytes.length === 0) content.append(make("span", "remark", "The value is empty."));
  for (const button of views) button.setAttribute("aria-pressed", String(button.value === view));
}

/** @param {string} remark */
function showNoValue(remark) {
  content.dataset.view = "text";
  content.replaceChildren(make("span", "remark", remark));
  for (const button of [...views, deletion]) button.disabled = true;
  download.hidden = true;
}

/** @param {boolean} isArmed */
function armDeletion(isArmed) {
  deletion.classList.toggle("armed", isArmed);
  setText(deletion, isArmed ? "Really delete" : "Delete");
}

/** @param {unknown} error */
function isMissing(error) {
  return error instanceof Refusal && error.status === 404;
}

/**
 * @param {string} type
 * @param {Headers} headers
 */
function describeCollection(type, headers) {
  const count = headers.get("Mayfly-Elements");
  const sent = headers.get("Mayfly-Elements-Sent");
  const part = sent === count ? "" : `the first ${sent} of `;
  return `${type} · ${part}${count} ${count === "1" ? "element" : "elements"} · `;
}

/** @param {Subject} wanted */
async function load(wanted) {
  const query = { db: wanted.database, peek: 1, elements: 1 };
  const response = await request(locateKey(wanted.id, { ...query, limit: MOST_SHOWN_BYTES }));
  wanted.bytes = new Uint8Array(await response.arrayBuffer());
  if (subject !== wanted) return;
  const size = Number(response.headers.get("Mayfly-Size"));
  const ttlMs = response.headers.get("Mayfly-TTL-Ms");
  const type = response.headers.get("Mayfly-Type");
  const isWhole = type !== null || size === wanted.bytes.length;
  const part = isWhole ? "" : `the first ${formatSize(MOST_SHOWN_BYTES)} of `;
  const amount = `${type === null ? part : describeCollection(type, response.headers)}${formatSize(size)}`;
  const life = ttlMs === null ? "no TTL" : `TTL ${formatDuration(Math.ceil(Number(ttlMs) / 1000))}`;
  setText("viewer-facts", `db ${wanted.database} · ${amount} · ${life}`);
  const view = classify(wanted.bytes, isWhole);
  for (const button of views) button.disabled = button.value === "json" && view !== "json";
  deletion.disabled = download.hidden = false;
  download.href = locateKey(wanted.id, query);
  showValue(view);
}

/**
 * @param {string} id
 * @param {number} database
 * @param {() => void} afterDeletion
 */
export async function openViewer(id, database, afterDeletion) {
  const wanted = (subject = { id, database, bytes: new Uint8Array(), afterDeletion });
  find("viewer-key", HTMLElement).replaceChildren(...showKey(id, MOST_KEY_BYTES));
  setText("viewer-facts", "");
  armDeletion(false);
  showNoValue("Loading…");
  dialog.showModal();
  try {
    await load(wanted);
  } catch (error) {
    if (subject !== wanted) return;
    if (isMissing(error)) showNoValue("This key is gone: expired, evicted or deleted.");
    else showNoValue(`Cannot read it: ${explain(error)}.`);
  }
}

/** @param {Subject} target */
async function remove(target) {
  try {
    await request(locateKey(target.id, { db: target.database }), "DELETE");
  } catch (error) {
    if (!isMissing(error)) return setText("viewer-facts", `Cannot delete it: ${explain(error)}.`);
  }
  if (subject === target) dialog.close();
  target.afterDeletion();
}

export function startViewer() {
  for (const button of views) button.addEventListener("click", () => showValue(button.value));
  find("viewer-close", HTMLElement).addEventListener("click", () => dialog.close());
  dialog.addEventListener("pointerdown", (event) => event.target === dialog && dialog.close());
  deletion.addEventListener("click", (event) => {
    if (!deletion.classList.contains("armed")) armDeletion(true);
    else if (subject && event.detail < 2) remove(subject); // a double click is no second thought
  });
}
