"""Sample and hold: tags on their own clocks become rows on one grid, in training and in engines."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import pairwise
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from softgauge.limits import MAX_GAP_ROWS
from softgauge.measurements import NO_SAMPLES, Floats, Measurements, Quality, Series, span
from softgauge.runtime.engine import State, TagRules
from softgauge.specs import Table
from softgauge.times import EARLIEST, LATEST, Times


class Cell(IntEnum):
    """The state of one tag in one row. From `MISSING` on, its value is NaN."""

    GOOD = 0
    UNCERTAIN = 1
    MISSING = 2
    STALE = 3
    BAD = 4
    OUT_OF_RANGE = 5
    FROZEN = 6


_PHRASES = (
    "",
    "has uncertain quality",
    "is missing",
    "is stale",
    "has bad quality",
    "is out of range",
    "is frozen",
)
_GOOD, _UNCERTAIN, _MISSING, _STALE, _BAD, _OUT_OF_RANGE, _FROZEN = map(int, Cell)
_BAD_SAMPLE, _BLANK = int(Quality.BAD), int(Quality.BLANK)
_FEW_SAMPLES = 64
_CELLS_AT_ONCE = 200_000
_Span = Annotated[int, Field(gt=0, le=LATEST)]


class Hold(Table):
    """When one tag's last value may be used. Durations are in microseconds."""

    max_age: _Span
    """A value is held while it is younger than this."""
    frozen_after: _Span | None = None
    """None for a tag that may sit still, such as a set-point."""
    min: float | None = None
    max: float | None = None


class Grid(Table):
    """Rows at `phase` + k `period`, with a column for each tag of `holds`.

    `model_dump()` gives its JSON for a model file, and `specs.validate(Grid, ...)` reads that back.
    """

    period: _Span
    phase: Annotated[int, Field(ge=0, le=LATEST)] = 0
    holds: dict[str, Hold]

    def with_rules(self, rules: Mapping[str, TagRules]) -> "Grid":
        """What `rules` says about a tag replaces what was learned. Other tags' rules are ignored."""
        if not rules:
            return self
        holds = dict(self.holds)
        for tag in holds.keys() & rules.keys():
            given = {key: value for key, value in rules[tag] if value is not None}
            holds[tag] = holds[tag].model_copy(update=given)
        return self.model_copy(update={"holds": holds})

    def in_order(self, tags: Sequence[str]) -> "Grid":
        """JSON need not keep the order of keys, so a loaded grid is given its columns again."""
        return self.model_copy(update={"holds": {tag: self.holds[tag] for tag in tags}})

    def rows(self, measurements: Measurements) -> "Rows":
        """All rows of measurements that are at hand, each in one piece of memory, as training picks them."""
        whole = span({tag: measurements[tag] for tag in self.holds if tag in measurements})
        rows = Sampler(self).advance(measurements, whole[1] if whole else EARLIEST)
        return Rows(rows.time, np.ascontiguousarray(rows.value), np.ascontiguousarray(rows.cell))


@dataclass(frozen=True, slots=True)
class Rows:
    """`time` (n,), and `value` and `cell` (n, tags). Rows are a period apart, except over a long silence."""

    time: Times
    value: Floats
    cell: NDArray[np.uint8]


def cell_reasons(tags: Sequence[str], cells: Sequence[int]) -> tuple[str, ...]:
    """A reason for each cell of one row that is not good, such as "TI-101 is frozen"."""
    return tuple(
        f"{reason_name(tag)} {_PHRASES[cell]}" for tag, cell in zip(tags, cells, strict=True) if cell
    )


def reason_name(tag: str) -> str:
    """Semicolons separate reasons, so a name inside one has none."""
    return tag.replace(";", ",")


def _are_equal(first: Times, second: Times) -> bool:
    return first is second or (len(first) == len(second) and first.tobytes() == second.tobytes())


def _by_clock(columns: Sequence[Series]) -> list[list[int]]:
    """Runs of columns that have the same times, as those of one table do."""
    groups: list[list[int]] = []
    for index, column in enumerate(columns):
        if (
            groups
            and len(groups[-1]) * len(column) < _CELLS_AT_ONCE
            and _are_equal(column.time, columns[index - 1].time)
        ):
            groups[-1].append(index)
        else:
            groups.append([index])
    return groups


class Sampler:
    """A resumable run over a grid, with the contract of `Engine.advance`.

    Rows run from the first sample on, but only `MAX_GAP_ROWS` periods into a silence of all tags.
    """

    __slots__ = ("_grid", "_held", "_until")

    def __init__(self, grid: Grid, state: State | None = None) -> None:
        self._grid = grid
        self._until: int = state["until"] if state else EARLIEST
        # For each tag: its last sample's time, value and quality, and since when it has had that value.
        self._held: list[tuple[int, float, int, int]] = (
            [tuple(held) for held in state["held"]]
            if state
            else [(EARLIEST, math.nan, _BLANK, EARLIEST)] * len(grid.holds)
        )

    def save(self) -> State:
        return {"until": self._until, "held": [list(held) for held in self._held]}

    def advance(self, block: Measurements, until: int) -> Rows:
        """Take the samples after the previous `until` and up to this one; return that span's rows."""
        grid = self._grid
        columns = [block.get(tag, NO_SAMPLES) for tag in grid.holds]
        row = until - (until - grid.phase) % grid.period
        if self._is_one_row(columns, row):
            rows = self._advance_one_row(columns, row)
        else:
            columns = [c[c.quality != _BLANK] if _BLANK in c.quality.tobytes() else c for c in columns]
            groups = _by_clock(columns)
            time = self._row_times([columns[group[0]].time for group in groups], until)
            value, cell = np.empty((len(columns), len(time))), np.empty((len(columns), len(time)), np.uint8)
            for group in groups:
                at = slice(group[0], group[-1] + 1)
                value[at], cell[at] = self._hold(group, columns[at], time)
            # Each tag's cells stay together in memory, which suits NumPy when there are few tags.
            rows = Rows(time, value.T, cell.T)
        self._until = max(until, self._until)
        return rows

    def _is_one_row(self, columns: Sequence[Series], row: int) -> bool:
        previous_row = row - self._grid.period
        clocks = {id(column.time): column.time for column in columns}.values()
        if max(map(len, clocks)) >= _FEW_SAMPLES:
            return False
        if self._until == EARLIEST:
            return all(clock.item(0) > previous_row for clock in clocks if len(clock))
        return previous_row <= self._until

    def _row_times(self, clocks: Sequence[Times], until: int) -> Times:
        period, phase = self._grid.period, self._grid.phase
        newest = max([held[0] for held in self._held])
        samples = np.concatenate([[newest], *clocks] if newest > EARLIEST else clocks)
        if not len(samples):
            return samples
        if len(clocks) > 1:
            samples.sort(kind="stable")
        reach = min(MAX_GAP_ROWS * period, LATEST)
        breaks = (samples[1:] - samples[:-1] > reach).nonzero()[0].tolist()
        stretches = []
        for last_before, last in pairwise([-1, *breaks, len(samples) - 1]):
            start = max(samples.item(last_before + 1), self._until + 1)
            start += (phase - start) % period
            end = min(samples.item(last) + reach, until)
            stretches.append(start + period * np.arange((end - start) // period + 1))
        return np.concatenate(stretches)

    def _hold(
        self, group: Sequence[int], new: Sequence[Series], rows: Times
    ) -> tuple[Floats, NDArray[np.uint8]]:
        """Values and cells (tags, rows) of tags whose new samples share their times."""
        all_holds, clock = list(self._grid.holds.values()), new[0].time
        holds = [all_holds[index] for index in group]
        # Column 0 is the sample that was held from before.
        shape = len(group), 1 + len(clock)
        value, quality = np.empty(shape), np.empty(shape, np.uint8)
        held_time, value[:, 0], quality[:, 0], held_since = zip(*[self._held[i] for i in group], strict=True)
        value[:, 1:], quality[:, 1:] = [series.value for series in new], [series.quality for series in new]
        repeats = value[:, 1:] == value[:, :-1]
        has_repeats = repeats.any(axis=1).tolist()

        state = quality.copy()
        for tag, (index, hold) in enumerate(zip(group, holds, strict=True)):
            frozen_after = hold.frozen_after or 2 * LATEST
            newest, since = held_time[tag], held_since[tag]
            if newest - since >= frozen_after:
                state[tag, 0] = _FROZEN
            if has_repeats[tag]:
                each_since = np.maximum.accumulate(np.where(repeats[tag], since, clock))
                state[tag, 1:][clock - each_since >= frozen_after] = _FROZEN
                newest, since = clock.item(-1), each_since.item(-1)
            elif len(clock):
                newest = since = clock.item(-1)
            self._held[index] = (newest, value.item(tag, -1), quality.item(tag, -1), since)
            if hold.min is not None:
                state[tag][value[tag] < hold.min] = _OUT_OF_RANGE
            if hold.max is not None:
                state[tag][value[tag] > hold.max] = _OUT_OF_RANGE
        state[quality == _BAD_SAMPLE] = _BAD
        state[quality[:, 0] == _BLANK, 0] = _MISSING
        if _are_equal(clock, rows):
            cell, value = state[:, 1:], value[:, 1:]
        else:
            last = clock.searchsorted(rows, side="right")
            cell, value = state.take(last, axis=1), value.take(last, axis=1)
            time = np.empty(shape, np.int64)
            time[:, 0], time[:, 1:] = held_time, clock
            too_old = rows - time.take(last, axis=1) >= np.array([[hold.max_age] for hold in holds])
            cell[too_old & (cell != _MISSING) & (cell != _BAD)] = _STALE
        if np.count_nonzero(cell):
            value[cell >= _MISSING] = np.nan
        return value, cell

    def _advance_one_row(self, columns: Sequence[Series], row: int) -> Rows:
        """The same rules on plain numbers, which for a live row is ten times quicker than on arrays."""
        values, cells, newest = [], [], EARLIEST
        for index, (hold, new) in enumerate(zip(self._grid.holds.values(), columns, strict=True)):
            held = at_row = self._held[index]
            for sample in range(len(new.time)):
                time, value, quality = new.time.item(sample), new.value.item(sample), new.quality.item(sample)
                if quality != _BLANK:
                    held = (time, value, quality, held[3] if value == held[1] else time)
                    if time <= row:
                        at_row = held
            self._held[index] = held
            time, value, quality, since = at_row
            if time > newest:
                newest = time
            if quality >= _BAD_SAMPLE:
                cell = _BAD if quality == _BAD_SAMPLE else _MISSING
            elif row - time >= hold.max_age:
                cell = _STALE
            elif (hold.min is not None and value < hold.min) or (hold.max is not None and value > hold.max):
                cell = _OUT_OF_RANGE
            elif hold.frozen_after is not None and time - since >= hold.frozen_after:
                cell = _FROZEN
            else:
                cell = quality
            cells.append(cell)
            values.append(value if cell < _MISSING else math.nan)
        rows = Rows(np.array([row]), np.array([values]), np.array([cells], np.uint8))
        if row > self._until and newest > EARLIEST and row - newest <= MAX_GAP_ROWS * self._grid.period:
            return rows
        return Rows(rows.time[:0], rows.value[:0], rows.cell[:0])
