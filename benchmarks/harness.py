"""What the benchmarks of the service share: a ten-input plant, and a scratch `serve`."""

import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from softgauge import modelfile
from softgauge.measurements import Series
from softgauge.times import SECOND, parse_time
from tests.support.servers import Serve

START = parse_time("2020-01-01T00:00:00Z")
TAGS = [f"x{number}" for number in range(10)]

_LOADINGS = np.random.default_rng(0).normal(size=(3, len(TAGS) + 1))


def plant_rows(count, seed):
    """Inputs (count, 10), rounded as a historian would, and the output (count,)."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(count, 3)) @ _LOADINGS + 0.1 * rng.normal(size=(count, len(TAGS) + 1)) + 50
    return rows[:, :-1].round(4), rows[:, -1]


def single_mode_model(seed=1):
    inputs, output = plant_rows(2000, seed)
    time = START + SECOND * np.arange(len(output))
    data = {
        tag: Series.of(time, column) for tag, column in zip([*TAGS, "y"], [*inputs.T, output], strict=True)
    }
    spec = {"kind": "ppcr", "name": "bench", "period": "1s", "inputs": TAGS, "outputs": ["y"]}
    return modelfile.train(spec | {"method": "mixture", "modes": 1, "components": 3}, [data])[0]


def columns(first_second, inputs):
    """A request's body, with times in seconds since 1970."""
    time = list(range(first_second, first_second + len(inputs)))
    return {"time": time, "values": dict(zip(TAGS, inputs.T.tolist(), strict=True))}


@contextmanager
def scratch_folder():
    with tempfile.TemporaryDirectory(prefix="softgauge-benchmark-") as folder:
        yield Path(folder)


@contextmanager
def scratch_serve(**settings):
    with scratch_folder() as folder, Serve(folder / "data", full_size=True, **settings) as serve:
        yield serve
