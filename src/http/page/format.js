// Numbers for people.

const whole = new Intl.NumberFormat("en");
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} number */
export function formatExact(number) {
  return whole.format(number);
}

/** @param {number} number */
export function formatCount(number) {
  return (number < 1e6 ? whole : compact).format(number);
}

/**
 * @param {number} number
 * @param {string} noun
 */
export function formatAmount(number, noun) {
  return `${formatCount(number)} ${noun}${number === 1 ? "" : "s"}`;
}

/** @param {number} bytes */
export function formatSize(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  let unit = 0;
  for (; bytes >= 1024 && unit < units.length - 1; unit++) bytes /= 1024;
  return `${Number(bytes.toFixed(bytes < 100 ? 1 : 0))} ${units[unit]}`;
}

/** @param {number} fraction */
export function formatPercent(fraction) {
  // Rounded down, so that 100% means every one.
  return `${Math.floor(fraction * 1000 + 1e-9) / 10}%`;
}

/**
 * The two largest units: "4m 07s".
 * @param {number} seconds
 */
export function formatDuration(seconds) {
  /** @type {(large: number, largeUnit: string, small: number, smallUnit: string) => string} */
  const pair = (large, largeUnit, small, smallUnit) =>
    `${Math.floor(large)}${largeUnit} ${String(Math.floor(small)).padStart(2, "0")}${smallUnit}`;
  if (seconds < 60) return `${Math.floor(seconds)}s`;
  if (seconds < 3600) return pair(seconds / 60, "m", seconds % 60, "s");
  if (seconds < 86400) return pair(seconds / 3600, "h", (seconds / 60) % 60, "m");
  if (seconds < 1000 * 86400) return pair(seconds / 86400, "d", (seconds / 3600) % 24, "h");
  return `${compact.format(Math.round(seconds / (365.25 * 86400)))}y`;
}

const clock = new Intl.DateTimeFormat("en", { timeStyle: "medium", hourCycle: "h23" });

/** @param {number} unixMs */
export function formatTime(unixMs) {
  return clock.format(unixMs);
}
