"""Raises a counter through redis-py, with its default resends, until standard input ends.

Takes a port, a number of threads, and optionally a timeout in place of the default.
Prints a line for each error, and at the end how many commands were acknowledged.
"""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import redis

port, threads, *timeout = map(int, sys.argv[1:])
options = {"socket_timeout": timeout[0]} if timeout else {}
client = redis.Redis(host="127.0.0.1", port=port, **options)
stop = threading.Event()


def count():
    """Returns how often the counter was raised for certain."""
    acknowledged = 0
    while not stop.is_set():
        try:
            client.incr("count")
            acknowledged += 1
        except redis.RedisError as error:
            os.write(1, f"{error}\n".encode())
    return acknowledged


with ThreadPoolExecutor(threads) as pool:
    counts = [pool.submit(count) for _ in range(threads)]
    sys.stdin.read()
    stop.set()
print(sum(each.result() for each in counts))
