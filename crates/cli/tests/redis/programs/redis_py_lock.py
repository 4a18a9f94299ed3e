"""Guards a counter with redis-py's lock, from threads on the nodes of the given ports."""

import sys
from concurrent.futures import ThreadPoolExecutor

import redis

clients = [redis.Redis(host="127.0.0.1", port=int(port)) for port in sys.argv[1:]]


def count(client):
    """Would lose increments without the lock."""
    for _ in range(20):
        with client.lock("guard", timeout=60, sleep=0.002) as lock:
            value = int(client.get("count") or 0)
            assert lock.extend(10) and lock.reacquire() and lock.owned()
            client.set("count", value + 1)


with ThreadPoolExecutor(len(clients)) as pool:
    list(pool.map(count, clients))
assert int(clients[0].get("count")) == 20 * len(clients)
assert not clients[0].lock("guard").locked()
clients[0].set("done", "lock")
