"""Runs Celery tasks, with the broker on one of the given ports and the results on the next."""

import sys

import redis
from celery import Celery, chain, chord
from celery.contrib.testing.worker import start_worker

ports = sys.argv[1:]
app = Celery(
    broker=f"redis://127.0.0.1:{ports[0]}/0", backend=f"redis://127.0.0.1:{ports[1]}/1"
)


@app.task
def add(one, other):
    return one + other


@app.task
def total(numbers):
    return sum(numbers)


with start_worker(app, perform_ping_check=False, shutdown_timeout=60):
    results = [add.delay(number, number) for number in range(50)]
    assert [result.get(timeout=60) for result in results] == list(range(0, 100, 2))
    assert chain(add.s(1, 2), add.s(3))().get(timeout=60) == 6
    assert chord(add.s(n, 0) for n in range(10))(total.s()).get(timeout=60) == 45
    assert add.apply_async((1, 1), countdown=0.1, priority=5).get(timeout=60) == 2
    assert isinstance(add.delay(1, "two").get(timeout=60, propagate=False), TypeError)
    # This goes through channels.
    assert len(app.control.ping(timeout=60, limit=1)) == 1
redis.Redis(host="127.0.0.1", port=int(ports[2])).set("done", "Celery")
