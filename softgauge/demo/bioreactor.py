"""Antibody batches, one after another, each followed by a classic and a SANTO filter."""

import re
import tomllib
from dataclasses import replace
from typing import Any

from softgauge import modelfile
from softgauge.demo.plant import SPEED_UP, Outbox, Plant, shown
from softgauge.kinds import Progress
from softgauge.kinds.jekf.ready import ready_spec
from softgauge.measurements import Measurements, Series
from softgauge.simulation.bioreactor import DEFAULT_START, simulate_batch
from softgauge.times import EARLIEST, HOUR, LATEST, MINUTE, SECOND, format_time, parse_time

# These durations are on the demo's clock, where an hour of the culture takes a minute.
_DURATION = 103 * MINUTE
_SPACING = 3 * SECOND
_CYCLE = _DURATION + _SPACING
_FIRST_ASSAY, _ASSAY_SPACING, _ASSAY_DELAY = 24 * MINUTE, 8 * MINUTE, 24 * MINUTE
_FIRST_RESULT_AFTER = 30 * SECOND
_EARLIER_BATCHES = 3
_OPENING_BATCH = 8
"""A batch's number is its seed. This one is a poor producer, so the filters have something to find."""
_TRAINING_BATCHES = range(100, 108)
_BATCH_ID = re.compile(r"B(\d+)-classic")


class Bioreactor(Plant):
    unit = "demo-bioreactor"
    caption = "titer from cell density, by a classic and a SANTO filter; assays come a plant's day late"

    def train(self, progress: Progress) -> None:
        spec = tomllib.loads(ready_spec("antibody")) | {"time_unit": "min"}
        for parameter in spec["parameters"].values():
            if isinstance(parameter, dict):
                parameter["unit"] = parameter["unit"].replace("/h", "/min")
        history = [
            _on_demo_clock(simulate_batch(seed, 0, spacing=3 * HOUR).measurements, DEFAULT_START)
            for seed in _TRAINING_BATCHES
        ]
        self._models = {
            "classic": modelfile.train(spec | {"name": "antibody-classic", "method": "classic"})[0],
            "santo": modelfile.train(spec | {"name": "antibody-santo"}, history, progress)[0],
        }

    def start(self, moment: int) -> None:
        self._choices = {method: self.register(model) for method, model in self._models.items()}
        self._online, self._assays = Outbox(), Outbox(_ASSAY_DELAY)
        ours = [
            (int(match[1]), parse_time(batch["start"]))
            for batch in self._batches().values()
            if (match := _BATCH_ID.fullmatch(batch["id"]))
        ]
        first = (_OPENING_BATCH - _EARLIER_BATCHES, _start_of_history(moment))
        self._begin(*max(ours, default=first), moment)
        while moment >= self._start + _CYCLE:
            self._change_over(moment)

    def step(self, moment: int) -> None:
        self.send(self._online.take_due(moment))
        if assays := self._assays.take_due(moment):
            self._report(assays, moment)
        if moment >= self._start + _CYCLE:
            self._change_over(moment)
            self.say(f"batch B{self._number - 1:03} has ended, and B{self._number:03} has started")

    def _batches(self) -> dict[str, Any]:
        listed = self.call("GET", "batches")["batches"] if self.overview() else []
        return {batch["id"]: batch for batch in listed}

    def _id(self, method: str) -> str:
        return f"B{self._number:03}-{method}"

    def _begin(self, number: int, start: int, moment: int) -> None:
        self._number, self._start = number, start
        batch = simulate_batch(
            number, 0, SPEED_UP * _DURATION, SPEED_UP * _SPACING, SPEED_UP * _ASSAY_SPACING
        )
        self._true_titer = _on_demo_clock(batch.truth, start)["mAb"]
        self._online.add(_on_demo_clock(batch.online, start))
        assays = _on_demo_clock(batch.assays, start)["mAb"].between(start + _FIRST_ASSAY - 1, LATEST)
        self._assays.add({"mAb": replace(assays, value=assays.value.round())})
        self.send({**self._online.take_due(moment), **self._assays.take_due(moment)})
        started = self._batches()
        for method, choice in self._choices.items():
            if self._id(method) not in started:
                body = {"id": self._id(method), "start": format_time(start), **choice}
                self.call("POST", "batches", body=body, wait=True)

    def _change_over(self, moment: int) -> None:
        end = format_time(self._start + _DURATION)
        for batch in map(self._id, self._choices):
            if not self.call("GET", "batches", batch)["ended"]:  # A user may have ended it.
                self.call("POST", "batches", batch, "end", body={"time": end})
        self._begin(self._number + 1, max(self._start + _CYCLE, _start_of_history(moment)), moment)

    def _report(self, assays: Measurements, moment: int) -> None:
        """Send lab results, and tell what they did to the present titer."""
        before = self._titers()
        self.send(assays)
        after, assay = self._titers(), assays["mAb"]
        hour = round((assay.time[-1] - self._start) / MINUTE)
        if hour < 0:
            self.say(f"an assay of B{self._number - 1:03} comes after its end, and revises it")
            return
        news = f"B{self._number:03}'s assay from hour {hour} comes a day late: {assay.value[-1]:.0f} mg/L"
        truth = self._true_titer.between(EARLIEST, moment).value[-1]
        for method in sorted(before.keys() & after.keys()):
            news += f"\n  {method} titer: {before[method]} becomes {after[method]} (true: {truth:.0f})"
        self.say(news)

    def _titers(self) -> dict[str, str]:
        """Each open filter's newest titer."""
        batches = {method: self.call("GET", "batches", self._id(method)) for method in self._choices}
        return {method: shown(batch, "mAb", 0) for method, batch in batches.items() if not batch["ended"]}


def _start_of_history(moment: int) -> int:
    """So long ago that the present batch is about to get its first lab result."""
    age = _FIRST_ASSAY + _ASSAY_DELAY - _FIRST_RESULT_AFTER
    return moment // SECOND * SECOND - age - _EARLIER_BATCHES * _CYCLE


def _on_demo_clock(measurements: Measurements, start: int) -> dict[str, Series]:
    """Take times counted from a batch's start on the plant's clock."""
    return {
        tag: replace(series, time=start + series.time // SPEED_UP) for tag, series in measurements.items()
    }
