// Joins a socket.io server for each of the given ports through the Redis adapter.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import process from "node:process";

const require = createRequire(import.meta.url);
const { createAdapter, createShardedAdapter } = require("@socket.io/redis-adapter");
const { createClient } = require("redis");
const { Server } = require("socket.io");
const { io } = require("socket.io-client");

const ports = process.argv.slice(2).map(Number);
const connect = (port) => createClient({ socket: { host: "127.0.0.1", port } }).connect();

// A server, and a browser that is in its room.
async function start(port, adapter) {
  const [publisher, subscriber] = await Promise.all([connect(port), connect(port)]);
  const http = createServer().listen(0, "127.0.0.1");
  await once(http, "listening");
  const server = new Server(http, { adapter: adapter(publisher, subscriber) });
  const browser = io(`http://127.0.0.1:${http.address().port}`, { transports: ["websocket"] });
  const [socket] = await once(server, "connection");
  await socket.join("room");
  // Its reply follows the confirmations of the adapter's subscriptions.
  await subscriber.ping();
  browser.on("ask", (answer) => answer(port));
  return { server, browser };
}

for (const adapter of [createAdapter, createShardedAdapter]) {
  const sites = await Promise.all(ports.map((port) => start(port, adapter)));
  const [{ server }] = sites;
  const heard = sites.map(({ browser }) => new Promise((resolve) => browser.on("news", resolve)));
  server.to("room").emit("news", "hello");
  assert.deepEqual(await Promise.all(heard), ports.map(() => "hello"));
  // These two wait for as many answers as there are subscribers.
  assert.equal((await server.in("room").fetchSockets()).length, ports.length);
  assert.deepEqual((await server.timeout(60_000).emitWithAck("ask")).sort(), ports.toSorted());
  sites.forEach(({ browser }) => browser.close());
  await Promise.all(sites.map((site) => site.server.close()));
}
await (await connect(ports[0])).set("done", "socket.io");
process.exit();
