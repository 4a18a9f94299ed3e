"""Uses the nodes on the given ports as Django's caches, through django-redis."""

import sys
from concurrent.futures import ThreadPoolExecutor

import redis
from django.conf import settings
from django.core.cache import caches

ports = sys.argv[1:]
backend = "django_redis.cache.RedisCache"
settings.configure(
    CACHES={
        port: {"BACKEND": backend, "LOCATION": f"redis://127.0.0.1:{port}/1"}
        for port in ports
    }
)
cache = caches[ports[0]]

cache.set("user", {"name": "Ada"}, timeout=1000)
assert caches[ports[1]].get("user") == {"name": "Ada"}
assert 0 < cache.ttl("user") <= 1000
assert not cache.add("user", "Grace")
cache.set_many({"page:1": "one", "page:2": "two"})
assert cache.get_many(["page:1", "absent"]) == {"page:1": "one"}
assert sorted(cache.keys("page:*")) == ["page:1", "page:2"]
assert cache.delete_pattern("page:*") == 2
with cache.lock("guard"):
    assert cache.sadd("tags", "red", "green") == 2
assert cache.smembers("tags") == {"red", "green"}

cache.set("count", 0)
with ThreadPoolExecutor(8) as pool:
    list(pool.map(lambda n: caches[ports[n % len(ports)]].incr("count"), range(800)))
assert cache.get("count") == 800

first_database = redis.Redis(host="127.0.0.1", port=int(ports[0]))
first_database.set("done", "django-redis")
cache.clear()
assert cache.get("user") is None
