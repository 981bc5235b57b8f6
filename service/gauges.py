"""Gauges in Prometheus' text format.

A thousand sensors have 50,000 series. prometheus-client escapes every label of every series anew,
which would keep the process from its other requests for a second at each scrape.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache
from math import isfinite

from service.metric_help import GAUGE_HELP
from softgauge.limits import MAX_TAGS


@lru_cache(maxsize=MAX_TAGS)
def _escape(text: str) -> str:
    return text.replace("\\", "\\\\").replace("\n", "\\n").replace('"', '\\"')


def write_labels(**labels: str) -> str:
    return ",".join([f'{name}="{_escape(text)}"' for name, text in labels.items()])


class Gauges:
    """Key K is the metric `softgauge_K`, and `labels` come from `write_labels`.

    A number that cannot be given has no series.
    """

    def __init__(self) -> None:
        self._lines: defaultdict[str, list[str]] = defaultdict(list)

    def add(self, key: str, labels: str, value: float) -> None:
        if isfinite(value):
            self._lines[key].append(f"softgauge_{key}{labels and f'{{{labels}}}'} {float(value)}\n")

    def add_variables(self, key: str, labels: str, values: Mapping[str, float]) -> None:
        start = f'softgauge_{key}{{{labels},variable="'
        self._lines[key] += [
            f'{start}{_escape(variable)}"}} {value}\n'
            for variable, value in values.items()
            if isfinite(value)
        ]

    def to_text(self) -> bytes:
        parts = []
        for key, lines in self._lines.items():
            if lines:
                name = f"softgauge_{key}"
                parts += [f"# HELP {name} {GAUGE_HELP.get(key, '')}\n# TYPE {name} gauge\n", *lines]
        return "".join(parts).encode()
