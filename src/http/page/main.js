// Starts the parts of the page, and keeps the figures fresh.

import { Refusal, explain, getJson } from "./api.js";
import { setAlert, setText } from "./dom.js";
import { startEvents } from "./events.js";
import { updateForecast } from "./forecast.js";
import { formatTime } from "./format.js";
import { startItems, updateItems } from "./items.js";
import { showStats } from "./stats.js";
import { startTheme } from "./theme.js";
import { updateTop } from "./top.js";
import { startViewer } from "./viewer.js";

const POLL_MS = 1000;

let lastHeardMs = 0;
let isPolling = false;
let needsPassword = false;

/** @param {string} trouble none while all is well */
function showConnection(trouble) {
  document.body.dataset.state = trouble ? "lost" : "live";
  document.title = `${trouble ? "Disconnected · " : ""}mayfly · ${location.host}`;
  setText("state", trouble ? "Disconnected" : "Live");
  setAlert("outage", trouble);
}

/** @param {unknown} error */
function showOutage(error) {
  // Asking again would bring the browser's password prompt back every second.
  needsPassword = error instanceof Refusal && error.status === 401;
  const remedy = needsPassword ? "Reload to enter the password." : "Trying again.";
  const age = lastHeardMs ? ` These figures are from ${formatTime(lastHeardMs)}.` : "";
  showConnection(`Disconnected: ${needsPassword ? "locked out" : explain(error)}.${age} ${remedy}`);
}

async function poll() {
  if (isPolling || needsPassword || document.hidden) return;
  isPolling = true;
  try {
    const [stats, history] = await Promise.all([getJson("api/stats"), getJson("api/history")]);
    lastHeardMs = Date.now();
    showStats(stats, history);
    updateItems(stats.database_items);
    updateForecast();
    updateTop();
    showConnection("");
  } catch (error) {
    showOutage(error);
  }
  isPolling = false;
}

startTheme();
startViewer();
startItems();
startEvents();
poll();
setInterval(poll, POLL_MS);
document.addEventListener("visibilitychange", poll);
