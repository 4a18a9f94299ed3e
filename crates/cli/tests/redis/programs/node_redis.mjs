// Uses the node on the given port through node-redis, with its default settings.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import process from "node:process";

// Unlike `import`, this looks in NODE_PATH.
const { createClient, WatchError } = createRequire(import.meta.url)("redis");

const client = await createClient({ url: `redis://127.0.0.1:${process.argv[2]}` }).connect();
assert.equal(await client.set("name", "Ada", { EX: 1000 }), "OK");
assert.deepEqual(await client.mGet(["name", "absent"]), ["Ada", null]);
assert.deepEqual(await client.multi().incr("count").get("name").exec(), [1, "Ada"]);
await client.watch("count");
await client.incr("count");
await assert.rejects(client.multi().del("name").exec(), WatchError);
const keys = [];
for await (const page of client.scanIterator({ COUNT: 1 })) keys.push(...page);
assert.deepEqual(keys.sort(), ["count", "name"]);
await client.set("done", "node-redis");
await client.close();
