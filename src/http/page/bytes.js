// Any bytes, shown as text, as JSON or in hex.

import { make } from "./dom.js";

/** @typedef {(Node | string)[]} Pieces */

const strictDecoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
const UNSEEN_IN_KEYS = /([\p{C}\p{Zl}\p{Zp}]+)/u;
const UNSEEN_IN_VALUES = /((?:(?![\t\n\r\u200d])[\p{C}\p{Zl}\p{Zp}])+)/u;
const MOST_JSON_DEPTH = 32;

const JSON_TOKEN = /"(?:[^"\\]|\\.)*"|\{\s*\}|\[\s*\]|[{}[\],:]|[^\s{}[\],:]+/gs;

/** Valid UTF-8, in a string that has a character for each byte. */
const VALID_SEQUENCES = [
  /[\0-\x7f]/,
  /[\xc2-\xdf][\x80-\xbf]/,
  /(?:\xe0[\xa0-\xbf]|\xed[\x80-\x9f]|[\xe1-\xec\xee\xef][\x80-\xbf])[\x80-\xbf]/,
  /(?:\xf0[\x90-\xbf]|\xf4[\x80-\x8f]|[\xf1-\xf3][\x80-\xbf])[\x80-\xbf]{2}/,
];
const VALID_RUN = new RegExp(`((?:${VALID_SEQUENCES.map((sequence) => sequence.source).join("|")})+)`);

/** @param {number} byte */
function toHex(byte) {
  return byte.toString(16).padStart(2, "0");
}

/** @param {string} binary */
function toBytes(binary) {
  return Uint8Array.from(binary, (character) => character.charCodeAt(0));
}

/** @param {Uint8Array} bytes */
function escaped(bytes) {
  return make("span", "escape", Array.from(bytes, (byte) => `\\x${toHex(byte)}`).join(""));
}

/**
 * What is not UTF-8, or could not be seen, or would reorder its neighbours, is spelled \xHH.
 * @param {string} binary
 * @param {RegExp} unseen
 * @returns {Pieces}
 */
function spell(binary, unseen) {
  return binary.split(VALID_RUN).flatMap((run, index) => {
    if (index % 2 === 0) return run ? [escaped(toBytes(run))] : [];
    const parts = strictDecoder.decode(toBytes(run)).split(unseen);
    return parts.map((part, at) => (at % 2 ? escaped(new TextEncoder().encode(part)) : part));
  });
}

/**
 * @param {string} id a percent-encoded key
 * @param {number} mostBytes
 * @returns {Pieces}
 */
export function showKey(id, mostBytes = 160) {
  if (id === "") return [make("span", "remark", "the empty key")];
  const start = id.slice(0, 3 * mostBytes + 3);
  const binary = start.replace(/%(..)/g, (_, hex) => String.fromCharCode(parseInt(hex, 16)));
  return [...spell(binary.slice(0, mostBytes), UNSEEN_IN_KEYS), binary.length > mostBytes ? "…" : ""];
}

/** @param {Uint8Array} bytes */
export function showText(bytes) {
  return spell(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""), UNSEEN_IN_VALUES);
}

/**
 * @param {Uint8Array} bytes
 * @param {number} width bytes in a line
 * @returns {Pieces}
 */
export function showHex(bytes, width) {
  const lines = [];
  for (let offset = 0; offset < bytes.length; offset += width) {
    const line = [...bytes.subarray(offset, offset + width)];
    const hex = line.map(toHex).join(" ").padEnd(3 * width);
    const text = line.map((byte) => (byte >= 32 && byte < 127 ? String.fromCharCode(byte) : ".")).join("");
    lines.push(`${offset.toString(16).padStart(4, "0")}  ${hex} ${text}`);
  }
  return [lines.join("\n")];
}

/**
 * Indents the value's own tokens. Parsing and printing it again would round large numbers.
 * @param {Uint8Array} bytes valid JSON
 * @returns {Pieces}
 */
export function showJson(bytes) {
  const tokens = strictDecoder.decode(bytes).match(JSON_TOKEN) ?? [];
  let depth = 0;
  const newLine = () => `\n${"  ".repeat(Math.min(depth, MOST_JSON_DEPTH))}`;
  return tokens.map((token, index) => {
    if (token === "{" || token === "[") depth++;
    if (token === "}" || token === "]") depth--;
    if (token === "{" || token === "[" || token === ",") return token + newLine();
    if (token === "}" || token === "]") return newLine() + token;
    if (token === ":") return ": ";
    const kind = tokens[index + 1] === ":" ? "name" : token.startsWith('"') ? "string" : "literal";
    return make("span", `json-${kind}`, token);
  });
}

/**
 * The richest view that the bytes allow.
 * @param {Uint8Array} bytes
 * @param {boolean} isWhole
 * @returns {"json" | "text" | "hex"}
 */
export function classify(bytes, isWhole) {
  let text = "";
  try {
    text = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes, { stream: !isWhole });
  } catch {
    return "hex";
  }
  try {
    if (isWhole && typeof JSON.parse(text) === "object") return "json";
  } catch {
    // Then it is text, or looks like none.
  }
  return /[\0-\x08\x0e-\x1a]/.test(text) ? "hex" : "text";
}
