"""A historian that keeps posting while faults are injected, and the check that nothing was lost."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from threading import Event

import numpy as np
import psutil

from softgauge.measurements import between
from softgauge.runtime.engine import RunOptions
from softgauge.runtime.replay import replay
from softgauge.times import EARLIEST, MINUTE
from tests.support.api import assert_becomes, deploy, post, samples_of, start_batch, stored_samples
from tests.support.plants import START, batch_data, batch_model, sensor_data, sensor_model
from tests.support.servers import eventually, http_client

_ROWS = 30_000
_ROUND = 6 * MINUTE
_RETRY_SECONDS = 180


class Historian:
    """Feeds one unit, a little out of order. It repeats a request only until it is acknowledged."""

    def __init__(self, http, unit, seed):
        self.unit, self.acknowledged = unit, 0
        self._rng = np.random.default_rng(seed)
        self._data = sensor_data(_ROWS, seed + 1, dirty=True) | batch_data(_ROWS, seed)
        self._sent_until = EARLIEST
        self._sensor, self._batch = (
            deploy(http, unit, sensor_model()),
            start_batch(http, unit, batch_model(), START),
        )

    def run(self, url, stop):
        with http_client(url) as http:
            for until in range(START + _ROUND, START + _ROWS * MINUTE, _ROUND):
                samples = samples_of(between(self._data, self._sent_until, until))
                for piece in np.array_split(self._rng.permutation(len(samples)), 2):
                    body = {"samples": [samples[index] for index in piece]}
                    eventually(lambda body=body: self._post(http, body), _RETRY_SECONDS, pause=0.1)
                    self.acknowledged += len(piece)
                self._sent_until = until
                if stop.wait(0.15):
                    return

    def _post(self, http, body):
        answer = http.post(f"/v1/units/{self.unit}/measurements", json=body, timeout=20)
        if answer.status_code not in (202, 503):
            raise RuntimeError(answer.text)
        return answer.status_code == 202

    def check(self, http):
        sent = between(self._data, EARLIEST, self._sent_until)
        eventually(lambda: post(http, self.unit, []))
        assert self.acknowledged == sum(map(len, sent.values())) > 0
        for tag, series in sent.items():
            stored = stored_samples(http, self.unit, tag)
            assert [sample["value"] for sample in stored] == series.value.tolist()
            assert [sample["quality"] == "bad" for sample in stored] == (series.quality > 0).tolist()
        assert_becomes(http, self._sensor, replay(sensor_model().estimator(), sent))
        assert_becomes(http, self._batch, replay(batch_model().estimator(), sent, RunOptions(START)))


@contextmanager
def under_ingest(http, units, seed=0):
    """Ingest during the block; then all that was acknowledged must be there, and equal to replay."""
    historians, stop = [Historian(http, f"unit{number}", seed + number) for number in range(units)], Event()
    with ThreadPoolExecutor(units) as pool:
        running = [pool.submit(historian.run, str(http.base_url), stop) for historian in historians]
        try:
            yield historians
        finally:
            stop.set()
        for future in running:
            future.result()
    for historian in historians:
        historian.check(http)


def wait_for_progress(historians):
    """Faults that come faster than any restart would test nothing."""
    before = [historian.acknowledged for historian in historians]
    eventually(
        lambda: all(h.acknowledged > count for h, count in zip(historians, before, strict=True)),
        _RETRY_SECONDS,
    )


def _in_random_order(rng, kinds, count):
    return [kinds[index] for _ in range(count) for index in rng.permutation(len(kinds))][:count]


def kill_children_of(serve, kills, seed):
    """Return the number of samples acknowledged."""
    rng = np.random.default_rng(seed)
    with under_ingest(serve.http, 2, seed) as historians:
        for victim in _in_random_order(rng, ["service", "workers", "valkey"], kills):
            wait_for_progress(historians)
            time.sleep(rng.exponential(0.5))
            with suppress(psutil.NoSuchProcess):
                running = serve.children(victim)
                running[rng.integers(len(running))].kill()
    return sum(historian.acknowledged for historian in historians)


def disturb(parts, nodes, faults, seed, longest_pause):
    """Kill or pause services, workers and Redis nodes. Return the number of samples acknowledged."""
    rng = np.random.default_rng(seed)
    groups = {"service": [parts.api], "worker": parts.workers, "redis": nodes}
    kinds = [
        ("kill", "worker"),
        ("pause", "worker"),
        ("kill", "redis"),
        ("kill", "service"),
        ("pause", "redis"),
    ]
    with under_ingest(parts.http, 4, seed) as historians:
        for fault, group in _in_random_order(rng, kinds, faults):
            wait_for_progress(historians)
            time.sleep(rng.exponential(0.5))
            victim = groups[group][rng.integers(len(groups[group]))]
            if fault == "kill":
                victim.kill()
                victim.start()
            else:
                psutil.Process(victim.popen.pid).suspend()
                time.sleep(rng.uniform(0.2, 1) * longest_pause)
                psutil.Process(victim.popen.pid).resume()
    return sum(historian.acknowledged for historian in historians)


def owners(http):
    return {unit["name"]: unit["worker"] for unit in http.get("/v1/units").json()["units"]}


def worker_named(parts, name):
    return next(worker for worker in parts.workers if worker.wait_for(r'"worker": "([^"]+)"')[1] == name)
