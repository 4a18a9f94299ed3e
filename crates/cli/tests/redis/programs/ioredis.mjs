// Uses the node on the given port through ioredis, with its default settings.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import process from "node:process";

// Unlike `import`, this looks in NODE_PATH.
const Redis = createRequire(import.meta.url)("ioredis");

const client = new Redis(Number(process.argv[2]), "127.0.0.1");
assert.equal(await client.set("name", "Ada", "EX", 1000), "OK");
assert.deepEqual(await client.mget("name", "absent"), ["Ada", null]);
assert.deepEqual(await client.multi().incr("count").get("name").exec(), [[null, 1], [null, "Ada"]]);
await client.watch("count");
await client.incr("count");
assert.equal(await client.multi().del("name").exec(), null);
assert.deepEqual((await client.scanStream({ count: 1 }).toArray()).flat().sort(), ["count", "name"]);
await client.set("done", "ioredis");
await client.quit();
