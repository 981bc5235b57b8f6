"""The status of each row, and the reasons for it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from softgauge.estimates import Status
from softgauge.measurements import Floats
from softgauge.models.arrays import Flags, Indices
from softgauge.models.ppcr.sensor import Readout, SoftSensor
from softgauge.runtime.engine import State
from softgauge.runtime.grid import Cell, Rows, cell_reasons, reason_name

_COASTING_ROWS = 3
"""With no inputs, a (bad) estimate is still given for this many rows beyond `max_delay`."""
_MOST_BLAMED = 3
_UNUSABLE, _UNCERTAIN = int(Cell.MISSING), int(Status.UNCERTAIN)
_DOUBTED_LAB = "the last lab result of {} was set aside as implausible"


@dataclass(frozen=True, slots=True)
class Verdict:
    """All are (n,). `blind` marks rows with no inputs and `lost` those long without any; None if none is."""

    status: NDArray[np.uint8]
    reasons: list[tuple[str, ...]]
    alarm: Floats
    blind: Flags | None = None
    lost: Flags | None = None


class Judge:
    __slots__ = ("_inputs", "_outputs", "_seen", "_sensor", "_silent")

    def __init__(
        self, sensor: SoftSensor, inputs: tuple[str, ...], outputs: tuple[str, ...], state: State | None
    ) -> None:
        self._sensor, self._inputs, self._outputs = sensor, inputs, outputs
        # Rows since the start (as far as it matters), and since the last one with inputs.
        self._seen: int = state["seen"] if state else 0
        self._silent: int = state["silent"] if state else 0

    def save(self) -> State:
        return {"seen": self._seen, "silent": self._silent}

    def judge(self, rows: Rows, readout: Readout) -> Verdict:
        count, depth = len(rows.time), self._sensor.max_delay
        warming = min(count, depth - self._seen)
        self._seen += warming
        beyond = readout.statistics > self._sensor.monitor.limits
        reasons: list[tuple[str, ...]] = [()] * count
        status, alarm = np.zeros(count, np.uint8), np.zeros(count)
        blind = lost = None

        def doubt(row: int, *causes: str) -> None:
            status[row] = _UNCERTAIN
            reasons[row] += causes

        has_faults = np.count_nonzero(rows.cell)
        if has_faults:
            blind = np.asarray((rows.cell >= _UNUSABLE).all(axis=1))
            lost = self._silence(blind) > depth + _COASTING_ROWS
            beyond[blind] = False
            describe = cache(partial(cell_reasons, self._inputs))
            for row in np.flatnonzero(rows.cell.any(axis=1)).tolist():
                doubt(row, *describe(rows.cell[row].tobytes()))
        else:
            self._silent = 0
        if readout.patchy is not None:  # Inputs were filled in, so some may be outliers.
            patchy = readout.patchy & (rows.cell < _UNUSABLE) & ~readout.outlier
            patchy[:warming] = False
            for row, reason in _named(readout.outlier, self._inputs, "{} is an outlier"):
                doubt(row, reason)
            for row, reason in _named(patchy, self._inputs, "{} has recent gaps"):
                doubt(row, reason)
        for row, reason in _named(readout.doubted, self._outputs, _DOUBTED_LAB):
            doubt(row, reason)
        if np.count_nonzero(beyond):
            alarmed = (beyond[:, 0] | beyond[:, 1]).nonzero()[0]
            alarm[alarmed] = 1
            causes = self._alarms(readout.departure[alarmed], beyond[alarmed])
            for row, reason in zip(alarmed.tolist(), causes, strict=True):
                doubt(row, reason)
        for row in range(warming):
            doubt(row, "earlier inputs are not known yet")
        if has_faults or readout.patchy is not None:
            for row in np.flatnonzero(((rows.cell >= _UNUSABLE) | readout.outlier).all(axis=1)).tolist():
                status[row], reasons[row] = Status.BAD, ("no usable inputs", *reasons[row])
        return Verdict(status, reasons, alarm, blind, lost)

    def _silence(self, blind: Flags) -> Indices:
        """For each row, how many have passed since the last one with inputs."""
        index = np.arange(len(blind))
        silent = index - np.maximum.accumulate(np.where(blind, -1 - self._silent, index))
        self._silent = int(silent[-1])
        return silent

    def _alarms(self, departure: Floats, beyond: Flags) -> Iterator[str]:
        """A reason for each row in alarm. It names the tags with at least half the largest contribution."""
        shares = self._sensor.monitor.contributions(departure)
        # Twins contribute alike; the tilt keeps rounding from ordering them.
        shares *= 1 - 1e-7 * np.arange(shares.shape[1])
        order = (-shares).argsort(axis=1)[:, :_MOST_BLAMED]
        for (t2, spe), tags, share in zip(beyond.tolist(), order.tolist(), shares.tolist(), strict=True):
            leaders = [reason_name(self._inputs[tag]) for tag in tags if share[tag] >= share[tags[0]] / 2]
            yield f"{'T2 and SPE' if t2 and spe else 'T2' if t2 else 'SPE'} alarm led by {', '.join(leaders)}"


def _named(marks: Flags, tags: tuple[str, ...], phrase: str) -> list[tuple[int, str]]:
    """The row of each mark (n, tags), and `phrase` with its tag."""
    if not np.count_nonzero(marks):
        return []
    return [(row, phrase.format(reason_name(tags[column]))) for row, column in np.argwhere(marks).tolist()]
