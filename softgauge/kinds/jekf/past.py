"""A past batch, as training reads it."""

from dataclasses import dataclass

import numpy as np

from softgauge.errors import InputError
from softgauge.kinds.jekf.model import FilterModel
from softgauge.measurements import NO_SAMPLES, Floats, Measurements, Quality, Series, between
from softgauge.runtime.engine import RunOptions
from softgauge.times import EARLIEST

START_TAG = "batch_start"
"""A past batch starts at the first value of this tag, if it has one, and otherwise at its first row."""
_NO_VALUE = 1e29
"""A measurement this large is a historian's mark. The filter refuses it, and no score may count it."""


@dataclass(frozen=True, slots=True)
class PastBatch:
    """`number` counts from 1. `nominal` (n,) is x(0) as the spec gives it for this batch's inputs."""

    number: int
    data: Measurements
    start: int
    end: int
    nominal: Floats

    @property
    def options(self) -> RunOptions:
        return RunOptions(self.start)


def past_batch(model: FilterModel, number: int, measurements: Measurements) -> PastBatch:
    starts = measurements.get(START_TAG, NO_SAMPLES).usable()
    try:
        data, options, end = model.batch_of(
            measurements, RunOptions(int(starts.time[0]) if len(starts) else None)
        )
    except InputError as error:
        raise InputError(f"batch {number}: {error}") from None
    data = {
        tag: _without_marks(each) if tag in model.spec.measurements else each for tag, each in data.items()
    }
    if not any(len(data[tag].usable()) for tag in model.spec.measurements if tag in data):
        raise InputError(f"batch {number}: has no good sample of {', '.join(model.spec.measurements)}")
    engine, start = model.start(options), options.start or 0
    engine.advance(between(data, EARLIEST, start), start)
    if engine.failure:
        raise InputError(f"batch {number}: {engine.failure}")
    return PastBatch(number, data, start, end, engine.initial_mean)


def _without_marks(series: Series) -> Series:
    quality = np.where(np.abs(series.value) >= _NO_VALUE, np.uint8(Quality.BAD), series.quality)
    return Series(series.time, series.value, quality)
