// Raises a counter through ioredis or node-redis until standard input ends, and goes on after any error.
// Takes the same arguments and variables as failover.py, with the library's name before the mode.
import console from "node:console";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import process from "node:process";
import { setTimeout } from "node:timers/promises";

// Unlike `import`, this looks in NODE_PATH.
const require = createRequire(import.meta.url);

const [mode, key, ...addresses] = process.argv.slice(2);
const nodes = addresses.map((each) => each.split(":")).map(([host, port]) => ({ host, port: Number(port) }));
const { CA_FILE, PASSWORD: password } = process.env;
const tls = CA_FILE && { ca: readFileSync(CA_FILE) };
const name = "mymaster";

const clients = {
    "ioredis-sentinel": () => {
        const security = { password, sentinelPassword: password, tls, sentinelTLS: tls, enableTLSForSentinelMode: true };
        return new (require("ioredis"))({ name, sentinels: nodes, ...security });
    },
    "ioredis-cluster": () => new (require("ioredis").Cluster)(nodes, { redisOptions: { password, tls } }),
    "node-redis-sentinel": () => {
        const security = { password, socket: tls && { tls: true, ...tls } };
        const options = { nodeClientOptions: security, sentinelClientOptions: { ...security } };
        return require("redis").createSentinel({ name, sentinelRootNodes: nodes, ...options });
    },
};

const complain = (error) => console.error(`${key}: ${error}`);
const client = clients[mode]().on("error", complain);
if (mode.startsWith("node-redis")) await client.connect();
process.stdin.on("end", () => process.exit()).resume();
for (;;) {
    await client.incr(key).catch(complain);
    await setTimeout(20);
}
