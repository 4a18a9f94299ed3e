"""Raises a counter through redis-py until standard input ends, and goes on after any error.

Takes `sentinel` or `cluster`, the counter's key, and the nodes as host:port. Connects by TLS if CA_FILE is
set, and logs in if PASSWORD is. Everything else is at its default.
"""

import os
import sys
import threading
import time

import redis
from redis.cluster import ClusterNode, RedisCluster

mode, key, *addresses = sys.argv[1:]
nodes = [(host, int(port)) for host, port in (each.split(":") for each in addresses)]
options = {"password": os.environ.get("PASSWORD")}
if "CA_FILE" in os.environ:
    options |= {"ssl": True, "ssl_ca_certs": os.environ["CA_FILE"]}

if mode == "sentinel":
    sentinel = redis.Sentinel(nodes, sentinel_kwargs=options, **options)
    client = sentinel.master_for("mymaster")
    client.set("py", "written")
    assert sentinel.slave_for("mymaster").get("py") == b"written"
else:
    # One node is enough to learn of the others.
    client = RedisCluster(startup_nodes=[ClusterNode(*nodes[0])], **options)
    client.zadd("{z}a", {"m": 1})
    assert client.zunionstore("{z}b", ["{z}a"]) == 1
    assert client.xgroup_create("stream", "group", mkstream=True)
    entry = client.xadd("stream", {"f": "v"})
    assert entry.decode() in str(client.xreadgroup("group", "me", {"stream": ">"}))
    assert client.xinfo_stream("stream")["length"] == 1
    assert client.eval("return redis.call('zcard', KEYS[1])", 1, "{z}b") == 1
    assert client.pipeline().set("one", 1).set("two", 2).get("one").execute()[2] == b"1"
    assert sorted(client.scan_iter("{z}*")) == [b"{z}a", b"{z}b"]
    assert client.publish("news", "none") == client.spublish("news", "none") == 0

reader = threading.Thread(target=sys.stdin.read)
reader.start()
while reader.is_alive():
    try:
        client.incr(key)
    except (redis.RedisError, redis.exceptions.RedisClusterException) as error:
        print(f"{key}: {error!r}", file=sys.stderr)
    time.sleep(0.02)
