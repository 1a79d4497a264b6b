import assert from "node:assert/strict";
import { RedisStore } from "connect-redis";
import { createClient } from "redis";

const client = await createClient({ url: process.env.CACHE_URL }).connect();
const store = new RedisStore({ client });
const sessionFor = (seconds) => ({ user: "Ada", cookie: { expires: new Date(Date.now() + 1000 * seconds) } });

await store.set("one", sessionFor(100));
await store.set("two", sessionFor(100));
assert.equal((await store.get("one")).user, "Ada");
await store.touch("one", sessionFor(1000));
assert.ok((await client.ttl("sess:one")) > 100);
assert.deepEqual((await store.ids()).sort(), ["one", "two"]);
await store.destroy("one");
assert.equal(await store.length(), 1);
await store.clear();
assert.equal(await client.dbSize(), 0);

await client.close();
