// The daemon's routes, relative to the page so that they work under a proxy's sub-path.

const TIMEOUT_MS = 5000;

/** @typedef {Record<string, string | number>} Query */

export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * @param {string} path
 * @param {Query} query
 */
export function locate(path, query = {}) {
  // Not location.href: fetch refuses a URL that has a password in it.
  const url = new URL(path, location.origin + location.pathname);
  for (const [name, value] of Object.entries(query)) url.searchParams.set(name, String(value));
  return url.href;
}

/**
 * @param {string} id a key, percent-encoded already: it may not be text
 * @param {Query} query
 */
export function locateKey(id, query) {
  return `${locate("keys", query)}&key=${id}`;
}

/**
 * With a star it is a pattern, and otherwise any part of a key.
 * @param {string} typed
 * @returns {Query}
 */
export function keyFilter(typed) {
  return typed ? { [typed.includes("*") ? "match" : "search"]: typed } : {};
}

/**
 * Throws a Refusal unless the answer is a success.
 * @param {string} url
 * @param {string} method
 */
export async function request(url, method = "GET") {
  const timeout = new AbortController();
  setTimeout(() => timeout.abort(), TIMEOUT_MS);
  const response = await fetch(url, { method, signal: timeout.signal });
  if (response.ok) return response;
  const isOurs = response.headers.get("Content-Type")?.startsWith("text/plain");
  const reason = isOurs ? (await response.text()).trim() : `the server answered ${response.status}`;
  throw new Refusal(response.status, reason);
}

/**
 * @param {string} path
 * @param {Query} query
 */
export async function getJson(path, query = {}) {
  return (await request(locate(path, query))).json();
}

/** @param {unknown} error */
export function explain(error) {
  return error instanceof Refusal ? error.message : "mayfly does not answer";
}
