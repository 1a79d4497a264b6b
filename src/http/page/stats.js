// The charts and the row of figures.

import { Chart } from "./chart.js";
import { find, setAlert, setText } from "./dom.js";
import {
  formatAmount,
  formatCount,
  formatDuration,
  formatExact,
  formatPercent,
  formatSize,
} from "./format.js";

/**
 * @typedef {"items" | "hits" | "misses" | "evictions" | "expirations" | "commands" | "bytes" | "max_memory"
 *   | "max_items" | "clients" | "waiters" | "stampedes_avoided" | "leases" | "last_save"
 *   | "uptime" | "compression_saved_bytes" | "compression_cpu_microseconds"} StatNumber
 * @typedef {"eviction" | "persistence" | "persistence_error" | "version"} StatText
 * @typedef {Record<StatNumber, number> & Record<StatText, string> & {database_items: number[]}} Stats
 * @typedef {"commands" | "hits" | "misses" | "evictions" | "expirations" | "bytes"} Series
 * @typedef {Record<Series, number[]>} History
 */

const RATIO_SECONDS = 10;

const requestsChart = new Chart(find("requests-chart", HTMLElement), "Requests a second", formatCount);
const ratioChart = new Chart(find("ratio-chart", HTMLElement), "Hit ratio", formatPercent);
const memoryChart = new Chart(find("memory-chart", HTMLElement), "Memory", formatSize);

/**
 * @param {string} id
 * @param {string} figure
 * @param {string} note
 */
function show(id, figure, note) {
  setText(id, figure);
  setText(`${id}-note`, note);
}

/**
 * @param {string} id
 * @param {number} count
 * @param {string} note
 */
function showCount(id, count, note) {
  show(id, formatCount(count), note);
  find(id, HTMLElement).title = formatExact(count);
}

/**
 * @param {number} hits
 * @param {number} misses
 */
function ratio(hits, misses) {
  return hits + misses ? hits / (hits + misses) : null;
}

/** @param {number[]} samples */
function recentSum(samples) {
  return samples.slice(-RATIO_SECONDS).reduce((sum, sample) => sum + sample, 0);
}

/**
 * @param {Stats} stats
 * @param {History} history
 */
function showRequests(stats, history) {
  const peak = Math.max(10, ...history.commands);
  const step = 10 ** Math.floor(Math.log10(peak)) / 2;
  const latest = history.commands.at(-1);
  const note = `${formatCount(stats.commands)} in all`;
  show("requests", latest === undefined ? "–" : formatCount(latest), note);
  requestsChart.draw(history.commands, Math.ceil(peak / step) * step);
}

/**
 * @param {Stats} stats
 * @param {History} history
 */
function showRatio(stats, history) {
  const recent = ratio(recentSum(history.hits), recentSum(history.misses));
  const overall = ratio(stats.hits, stats.misses);
  const when = recent === null ? "no reads lately" : `last ${RATIO_SECONDS}s`;
  const note = overall === null ? "no reads yet" : `${when} · ${formatPercent(overall)} in all`;
  show("ratio", recent === null ? "–" : formatPercent(recent), note);
  ratioChart.draw(history.hits.map((hits, index) => ratio(hits, history.misses[index] ?? 0)), 1);
}

/**
 * @param {Stats} stats
 * @param {History} history
 */
function showMemory(stats, history) {
  const limit = stats.max_memory;
  const note = limit ? `of ${formatSize(limit)} · ${formatPercent(stats.bytes / limit)}` : "no limit";
  const saved = stats.compression_saved_bytes;
  const cpu = formatDuration(stats.compression_cpu_microseconds / 1e6);
  show("memory", formatSize(stats.bytes), note);
  setText("compression", saved ? `Compression saves ${formatSize(saved)}, for ${cpu} of CPU` : "");
  // Far below the limit, a chart up to it would be a flat line.
  const peak = Math.max(1024, ...history.bytes);
  const top = limit && peak > limit / 4 ? Math.max(limit, peak) : 2 ** Math.ceil(Math.log2(peak * 1.1));
  memoryChart.draw(history.bytes, top);
}

/** @param {Stats} stats */
function showPersistence(stats) {
  /** @type {Record<string, string>} */
  const words = { off: "Off", ok: "On", saving: "Saving", loading: "Loading", failing: "Failing" };
  const age = formatDuration(Math.max(0, Date.now() / 1000 - stats.last_save));
  const saved = stats.last_save ? `saved ${age} ago` : "no snapshot yet";
  const note = stats.persistence === "off" ? "memory only" : saved;
  show("persistence", words[stats.persistence] ?? stats.persistence, note);
  find("persistence", HTMLElement).dataset.state = stats.persistence;
  setAlert("disk-trouble", stats.persistence === "failing" ? `Saving fails: ${stats.persistence_error}` : "");
}

/**
 * @param {Stats} stats
 * @param {History} history
 */
export function showStats(stats, history) {
  setText("about", `${location.host} · version ${stats.version} · up ${formatDuration(stats.uptime)}`);
  showRequests(stats, history);
  showRatio(stats, history);
  showMemory(stats, history);
  const bound = stats.max_items ? `of ${formatCount(stats.max_items)}` : `eviction: ${stats.eviction}`;
  showCount("items", stats.items, bound);
  for (const name of /** @type {const} */ (["hits", "misses", "evictions", "expirations"]))
    showCount(name, stats[name], `${formatCount(history[name].at(-1) ?? 0)}/s`);
  showCount("clients", stats.clients, `${formatCount(stats.waiters)} waiting`);
  showCount("stampedes", stats.stampedes_avoided, `${formatAmount(stats.leases, "lease")} out`);
  showPersistence(stats);
}
