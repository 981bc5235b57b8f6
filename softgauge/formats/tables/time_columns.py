"""Finds the column of times, or the several of a table in which each tag has its own."""

import re
from dataclasses import dataclass
from itertools import pairwise

from softgauge.errors import InputError, suggestion
from softgauge.formats.names import fold, split_unit
from softgauge.formats.points import read_number
from softgauge.formats.reading import ReadOptions
from softgauge.formats.tables import vocabulary as known
from softgauge.formats.tables.columns import Columns
from softgauge.formats.tables.vocabulary import Cell, time_name

_EPOCH = re.compile(r"[12]\d{9}(\d{3}){0,3}([.,]\d+)?")


@dataclass(frozen=True, slots=True)
class TimeColumn:
    index: int
    kind: Cell
    title: str
    """Its name with what the header says below it, where a zone may stand."""
    unit: str | None
    clock: int | None = None
    """The column with the time of day, where this one has only the date."""


def find_times(columns: Columns, options: ReadOptions) -> list[TimeColumn]:
    """From left to right; empty if the table has none."""
    if not options.time_column and (pairs := _paired_times(columns)):
        return [_time_column(columns, index) for index in pairs]
    main = _main_time(columns, options)
    return [] if main is None else [_time_column(columns, main)]


def _time_column(columns: Columns, index: int) -> TimeColumn:
    name, details = columns.names[index], columns.header.details[index]
    found = time_name(name)
    units = [known.UNIT_NAMES.get(text.strip("[]() ").lower()) for text in (split_unit(name)[1], *details)]
    unit = next(filter(None, [found and found[1], *units]), None)
    clock = None
    if columns.kinds[index] is Cell.DATE and not any(map(_has_time_of_day, columns.filled(index))):
        clocks = [i for i, kind in enumerate(columns.kinds) if kind is Cell.CLOCK]
        clocks = [i for i in clocks if not known.ELAPSED_NAME.fullmatch(columns.keys[i])]
        clock = min(clocks, key=lambda i: abs(i - index - 0.1), default=None)
    return TimeColumn(index, columns.kinds[index], " ".join([name, *details]), unit, clock)


def _has_time_of_day(cell: str) -> bool:
    return ":" in cell and not cell.endswith("00:00:00")


def _main_time(columns: Columns, options: ReadOptions) -> int | None:
    if (wanted := options.time_column) is not None:
        for index, name in enumerate(columns.names):
            if fold(wanted) in (fold(name), fold(split_unit(name)[0])):
                return index
        if wanted == "none":
            return None
        raise InputError(f"there is no column {wanted!r}{suggestion(wanted, columns.names)}", "time_column")
    named = [i for i, name in enumerate(columns.names) if time_name(name)]
    dates = [i for i, kind in enumerate(columns.kinds) if kind is Cell.DATE]
    clocks = [i for i, kind in enumerate(columns.kinds) if kind is Cell.CLOCK]
    tags = set(map(fold, options.tags))
    first = [0] if _time_column(columns, 0).unit or re.search("time|zeit", columns.keys[0]) else []
    if re.match("$|ts|.*stamp", columns.keys[0]) and all(map(_EPOCH.fullmatch, columns.filled(0))):
        first = [0]
    if not dates and {"year", "month", "day"} <= set(columns.keys):
        raise InputError("year, month and day are in columns of their own; join them into one date")
    numbers = [
        i
        for i in (*named, *first)
        if columns.kinds[i] is Cell.NUMBER
        and fold(columns.names[i]) not in tags
        and (known.CLOCK_NAME.fullmatch(columns.keys[i]) or _mostly_rises(columns.filled(i)))
    ]
    choices = [
        *columns.named(known.SAMPLE_TIME_NAME, Cell.DATE),
        *(i for i in dates if i in named),
        *dates,
        *(i for i in numbers if columns.names[i].lower().startswith(("time", "date")) or i == 0),
        *clocks,
        *numbers,
        # Its times cannot be read, and that must be said rather than the rows be numbered.
        *columns.named(known.CLOCK_NAME, Cell.TEXT),
    ]
    return choices[0] if choices else None


def _mostly_rises(cells: list[str]) -> bool:
    """Elapsed time does, and a measurement that happens to be called "duration" does not."""
    numbers = [n for cell in cells if (n := read_number(cell.replace(",", "."))) is not None]
    return 5 * sum(later < earlier for earlier, later in pairwise(numbers)) < len(numbers)


def _paired_times(columns: Columns) -> list[int]:
    """The time columns of a table in which each tag, or each few tags, has its own to the left."""
    dates = [i for i, kind in enumerate(columns.kinds) if kind is Cell.DATE]
    if len(dates) < 2 or dates[0] or columns.named(known.SAMPLE_TIME_NAME):
        return []
    end = max(i for i, kind in enumerate(columns.kinds) if kind is not Cell.EMPTY) + 1
    sizes = [after - index for index, after in zip(dates, [*dates[1:], end], strict=True)]
    stand_still = any(len(set(columns.filled(i))) == 1 < len(columns.filled(i)) for i in dates)
    alike = len({columns.keys[i] for i in dates}) == 1 or (max(sizes) <= 3 and not stand_still)
    return dates if min(sizes) > 1 and alike else []
