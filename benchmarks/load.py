"""1,000 sensors and 100 batches on 20 units, at one row a second, while Prometheus' scrapes go on.

    python -m benchmarks.load [SECONDS]

All units post at the same instant of each second.
"""

import math
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil

from benchmarks.harness import columns, plant_rows, scratch_serve, single_mode_model
from softgauge.times import SECOND, format_time
from tests.support.api import metric, ok, register, start_batch
from tests.support.plants import batch_model
from tests.support.servers import http_client

UNITS, SENSORS, BATCHES = 20, 50, 5
SCRAPE_SECONDS = 15
READ_EVERY = 5


def feed(url, number, first_second, seconds):
    """Post one unit's rows. Return, for each, the time from when it was due until its estimates can be read.

    Counted from when it was due, a service that falls behind cannot hide by slowing its client down.
    """
    inputs, latencies = plant_rows(seconds, seed=number)[0], []
    noise = 0.02 * np.random.default_rng(number).normal(size=seconds)
    with http_client(f"{url}/v1/units/unit{number}") as http:
        for row in range(seconds):
            second = first_second + row
            body = columns(second, inputs[row : row + 1])
            body["values"]["cells"] = [math.exp(0.12 * row / 3600) + noise[row]]
            time.sleep(max(0, second - time.time()))
            assert ok(http.post("/measurements?wait=true", json=body))["committed"]
            latencies.append(time.time() - second)
            if (row + number) % READ_EVERY == 0:
                path = f"/sensors/sensor{row % SENSORS}/estimates"
                assert ok(http.get(path, params={"from": format_time(second * SECOND)}))["estimates"]
    return latencies


def main(seconds=600):
    with scratch_serve() as serve, ThreadPoolExecutor(UNITS) as pool:
        http = serve.http
        choices = [register(http, single_mode_model(seed)) for seed in range(SENSORS)]
        for number in range(UNITS):
            for sensor, choice in enumerate(choices):
                ok(http.put(f"/v1/units/unit{number}/sensors/sensor{sensor}", json=choice))
            for batch in range(BATCHES):
                start_batch(http, f"unit{number}", batch_model(), int(time.time()) * SECOND, f"batch{batch}")

        processes = [psutil.Process(serve.popen.pid), *psutil.Process(serve.popen.pid).children()]
        busy_before = sum(sum(process.cpu_times()[:2]) for process in processes)
        first_second = int(time.time()) + 2
        feeds = [pool.submit(feed, serve.url, number, first_second, seconds) for number in range(UNITS)]
        memory, backlogs = [], []
        while not all(future.done() for future in feeds):
            time.sleep(SCRAPE_SECONDS)
            lines = ok(http.get("/metrics")).splitlines()
            backlogs.append(
                sum(float(line.split()[-1]) for line in lines if line.startswith("softgauge_stream_backlog"))
            )
            memory.append(sum(process.memory_info().rss for process in processes) / 2**20)
        latencies = 1000 * np.array([future.result() for future in feeds])
        assert set(metric(http, "softgauge_estimate_timestamp_seconds")) == {first_second + seconds - 1}

        print(f"{UNITS * SENSORS} sensors and {UNITS * BATCHES} batches for {seconds} s")
        print(
            "latency, ms: median {:.0f}, p99 {:.0f}, worst {:.0f}".format(
                *np.percentile(latencies, [50, 99, 100])
            )
        )
        fifths = np.array_split(latencies, 5, axis=1)
        print("p99 by fifth of the run, ms:", *(f"{np.percentile(part, 99):.0f}" for part in fifths))
        print(f"backlog at each scrape, entries: at most {max(backlogs):.0f}, last {backlogs[-1]:.0f}")
        print(
            "memory by fifth of the run, MB:",
            *(f"{part.max():.0f}" for part in np.array_split(memory, min(5, len(memory)))),
        )
        busy = sum(sum(process.cpu_times()[:2]) for process in processes) - busy_before
        print(f"all processes together: {busy / seconds:.2f} cores")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
