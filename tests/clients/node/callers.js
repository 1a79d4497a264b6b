// Appended to the remember() of docs/stampedes.md. callers.py says what it does.
/* global remember */
import { createInterface } from "node:readline";

const { key, callers, ...options } = JSON.parse(process.env.CALLS);
const answers = createInterface({ input: process.stdin })[Symbol.asyncIterator]();

async function compute() {
  console.log("computing");
  const { value } = await answers.next();
  if (value === "fail") throw new Error("the computation failed");
  return value;
}

async function call() {
  console.log(await remember(key, compute, options).catch((error) => error.message));
}

await Promise.all(Array.from({ length: callers }, call));
process.exit();
