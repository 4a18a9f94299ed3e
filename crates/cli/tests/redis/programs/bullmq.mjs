// Runs BullMQ jobs, with the queue, the worker and the events on the nodes of the given ports.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import process from "node:process";

const require = createRequire(import.meta.url);
const { FlowProducer, Queue, QueueEvents, Worker } = require("bullmq");
const Redis = require("ioredis");

const ports = process.argv.slice(2).map(Number);
const [first, second, third] = ports.map((port) => ({ connection: { host: "127.0.0.1", port } }));
const queue = new Queue("sums", first);
const flows = new FlowProducer(first);
const events = new QueueEvents("sums", third);
await events.waitUntilReady();
[queue, events].forEach((emitter) => emitter.setMaxListeners(0));

async function work(job) {
  assert(job.attemptsMade >= (job.data.failures ?? 0), "it fails at first");
  await job.updateProgress(50);
  const children = Object.values(await job.getChildrenValues());
  return children.reduce((sum, value) => sum + value, job.data.number);
}
const worker = new Worker("sums", work, { ...second, concurrency: 4 });
const result = (job) => job.waitUntilFinished(events, 60_000);

const numbers = [...Array(50).keys()];
const jobs = await queue.addBulk(numbers.map((number) => ({ name: "plain", data: { number } })));
assert.deepEqual(await Promise.all(jobs.map(result)), numbers);
assert.equal(await result(await queue.add("late", { number: 1 }, { delay: 100, priority: 2 })), 1);
assert.equal(await result(await queue.add("again", { number: 2, failures: 2 }, { attempts: 3 })), 2);
await assert.rejects(result(await queue.add("bad", { failures: 1 })), /it fails at first/);

const step = (number, children) => ({ name: "step", queueName: "sums", data: { number }, children });
assert.equal(await result((await flows.add(step(1, [step(2), step(3)]))).job), 6);
assert.deepEqual(await queue.getJobCounts("completed", "failed"), { completed: 55, failed: 1 });

await worker.close();
await queue.obliterate();
await Promise.all([queue, flows, events].map((each) => each.close()));
const client = new Redis(ports[0], "127.0.0.1");
await client.set("done", "BullMQ");
await client.quit();
