import assert from "node:assert/strict";
import KeyvRedis from "@keyv/redis";
import Keyv from "keyv";

function open(namespace) {
  // Keyv turns errors into events, and would otherwise answer as if the key were missing.
  return new Keyv(new KeyvRedis(process.env.CACHE_URL), { namespace }).on("error", assert.ifError);
}

const users = open("users");
const pages = open("pages");

await users.set("ada", { born: 1815 }, 100_000);
assert.deepEqual(await users.get("ada"), { born: 1815 });
await users.setMany([
  { key: "a", value: 1 },
  { key: "b", value: 2, ttl: 100_000 },
]);
assert.deepEqual(await users.getMany(["a", "b", "missing"]), [1, 2, undefined]);
assert.deepEqual(await users.hasMany(["a", "missing"]), [true, false]);
assert.equal(await users.delete("ada"), true);

const longKey = "k".repeat(1024);
await pages.set(longKey, "hello");
const values = [];
for await (const [, value] of users.iterator()) values.push(value);
assert.deepEqual(values.sort(), [1, 2]);
await users.clear();
assert.equal(await users.has("a"), false);
assert.equal(await pages.get(longKey), "hello");

await Promise.all([users.disconnect(), pages.disconnect()]);
