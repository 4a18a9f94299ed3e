"""Uses the node on the given port through redis-py, with its default settings."""

import sys

import redis

client = redis.Redis(host="127.0.0.1", port=int(sys.argv[1]))
assert client.set("name", "Ada", ex=1000)
assert client.mget("name", "absent") == [b"Ada", None]
assert 0 < client.ttl("name") <= 1000
assert client.pipeline().incr("count").incrbyfloat("count", 0.5).execute() == [1, 1.5]


def copy(pipeline):
    """Runs again if the watched key changes."""
    name = pipeline.get("name")
    pipeline.multi()
    pipeline.set("copy", name)


assert client.transaction(copy, "name") == [True]
assert sorted(client.scan_iter(count=1)) == [b"copy", b"count", b"name"]
assert client.info()["role"] == "master"
client.set("done", "redis-py")
