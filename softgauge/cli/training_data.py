"""The data that `softgauge train` is asked for: from files or a unit, in a period, less what is excluded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from softgauge.cli.options import parse_moment
from softgauge.cli.output import progress_bar, remark
from softgauge.cli.reading import read_mapped
from softgauge.client import Client, path_of
from softgauge.errors import InputError, suggestion
from softgauge.formats.reading import ReadOptions
from softgauge.measurements import (
    NO_SAMPLES,
    Measurements,
    Quality,
    Series,
    between,
    join_series,
    merge,
    span,
)
from softgauge.specs import Spec
from softgauge.times import EARLIEST, LATEST, SECOND, parse_time


@dataclass(frozen=True, slots=True)
class Selection:
    """The times from `first` to `last`, less the `excluded` periods. All ends are inclusive."""

    first: int
    last: int
    excluded: Sequence[tuple[int, int]]

    def holds(self, start: int, end: int) -> bool:
        touches = any(start <= to and since <= end for since, to in self.excluded)
        return self.first <= start and end <= self.last and not touches

    def cut(self, measurements: Measurements) -> dict[str, Series]:
        """Where a period is cut out, a bad sample ends each tag's hold, so that none reaches across."""
        kept, whole = between(measurements, self.first - 1, self.last), span(measurements)
        for since, to in self.excluded:
            kept = {tag: series[(series.time < since) | (series.time > to)] for tag, series in kept.items()}
        if (remaining := span(kept)) is None and whole:
            raise InputError("no data is left in the period of --from, --to and --exclude")
        gaps = np.array([since for since, _ in self.excluded if remaining and since < remaining[1]], np.int64)
        for tag, series in kept.items():
            if len(series) and len(times := gaps[gaps > series.time[0]]):
                flags = Series.of(times, np.full(len(times), np.nan), np.full(len(times), Quality.BAD))
                kept[tag] = join_series([series, flags])
        return kept


@dataclass(frozen=True, slots=True)
class Request:
    """`names` are the spec's tags, and `renamed` maps some to the plant's. Times are as typed."""

    spec: Spec
    names: Sequence[str]
    renamed: Mapping[str, str]
    first: str | None
    last: str | None
    excluded: Sequence[str]
    timezone: str | None

    @property
    def by_batch(self) -> bool:
        return self.spec.kind == "jekf"

    def selection(self, default_zone: str | None = None) -> Selection:
        def time(option: str, text: str) -> int:
            return parse_moment(option, text, self.timezone or default_zone)

        def period(text: str) -> tuple[int, int]:
            if text.count("/") != 1:
                raise InputError(
                    f"--exclude: write two times, like 2026-03-10T08:00/2026-03-11, not {text!r}"
                )
            since, to = (time("--exclude", part) for part in text.split("/"))
            if to < since:
                raise InputError(f"--exclude: {text!r} ends before it begins")
            return since, to

        first = EARLIEST + 1 if self.first is None else time("--from", self.first)
        last = LATEST if self.last is None else time("--to", self.last)
        if last < first:
            raise InputError("--to: is before --from")
        return Selection(first, last, [period(text) for text in self.excluded])


def from_files(request: Request, paths: Sequence[Path], options: ReadOptions) -> list[Measurements]:
    selection, renamed = request.selection(), request.renamed
    # An optimizer's rows are steady states, which need no times.
    period = SECOND if request.spec.kind == "optimizer" else getattr(request.spec, "period", None)
    options, time_unit = replace(options, period=period), getattr(request.spec, "time_unit", None)
    # An optimizer joins its tables itself, one after another, unless a period has to be cut from them.
    is_cut = request.first or request.last or request.excluded
    in_parts = request.by_batch or (request.spec.kind == "optimizer" and not is_cut)
    parts: list[Measurements] = []
    seen: set[str] = set()
    for path in paths:
        part, reading = read_mapped([path], options, request.names, renamed, time_unit)
        found = reading.measurements
        if reading.undated and not in_parts and seen & found.keys():
            raise InputError(
                f"{path} has no dates, so its rows would replace an earlier file's; join the files"
            )
        seen |= found.keys()
        if request.by_batch and (whole := span(part)) and not selection.holds(*whole):
            remark(f"note: the batch in {path} is left out, as it is not wholly in the chosen period")
        else:
            parts.append(part)
    for tag in renamed.values():
        if tag not in seen:
            raise InputError(f"--map: the data has no tag {tag!r}{suggestion(tag, seen)}")
    if paths and not parts:
        raise InputError("no batch lies wholly in the period of --from, --to and --exclude")
    return parts if in_parts or not parts else [_cut(selection, merge(parts), request.excluded)]


def from_unit(request: Request, client: Client, unit: str, batch_ids: Sequence[str]) -> list[Measurements]:
    settings = client.request("GET", path_of("units", unit, "settings"))
    known = client.request("GET", path_of("units", unit))["tags"]
    selection = request.selection(settings["timezone"])
    for name in request.renamed if request.by_batch else request.names:
        if (tag := request.renamed.get(name, name)) not in known:
            hint = suggestion(tag, known) or "; --map NAME=TAG gives a name's tag"
            raise InputError(f"unit {unit!r} has no tag {tag!r}{hint}")

    def read(renamed: Mapping[str, str], first: int, last: int) -> dict[str, Series]:
        found = {}
        with progress_bar() as progress:
            for done, name in enumerate(request.names):
                progress("reading the history", done, len(request.names))
                if (tag := renamed.get(name, name)) in known:
                    series = client.history(unit, tag, first - 1, last)
                    found[name] = _flag_out_of_range(series, settings["tags"].get(tag, {}))
        return found

    if not request.by_batch:
        measurements = read(request.renamed, selection.first, selection.last)
        if span(measurements) is None:
            raise InputError(f"in this period, unit {unit!r} has no samples of the spec's tags")
        return [_cut(selection, measurements, request.excluded)]
    parts: list[Measurements] = []
    for (start, end), batch in _past_batches(client, unit, batch_ids, selection).items():
        remark(f"note: batch {len(parts) + 1} is {batch['id']}")
        parts.append(_with_start(read({**batch["tags"], **request.renamed}, start, end), request, batch))
    return parts


def _cut(selection: Selection, measurements: Measurements, typed: Sequence[str]) -> dict[str, Series]:
    for text, (since, to) in zip(typed, selection.excluded, strict=True):
        if span(between(measurements, since - 1, to)) is None:
            remark(f"warning: --exclude {text} holds no data")
    return selection.cut(measurements)


def _flag_out_of_range(series: Series, rules: Mapping[str, Any]) -> Series:
    """A live model would not use such a value either."""
    low, high = rules.get("min"), rules.get("max")
    outside = series.value < (-np.inf if low is None else low)
    outside |= series.value > (np.inf if high is None else high)
    return replace(series, quality=np.where(outside, np.uint8(Quality.BAD), series.quality))


def _past_batches(
    client: Client, unit: str, ids: Sequence[str], selection: Selection
) -> dict[tuple[int, int], dict[str, Any]]:
    """By start and end, the oldest first. Filters that ran side by side followed one and the same batch."""
    if ids:
        batches = [client.request("GET", path_of("units", unit, "batches", each)) for each in ids]
    else:
        batches = client.request("GET", path_of("units", unit, "batches"))["batches"]
    chosen: dict[int, tuple[int, dict[str, Any]]] = {}
    for batch in batches:
        start, end = parse_time(batch["start"]), batch["end"] and parse_time(batch["end"])
        if batch["ended"] and selection.holds(start, end):
            if start not in chosen or end >= chosen[start][0]:
                chosen[start] = end, batch
        elif ids:
            why = "is not wholly in the chosen period" if batch["ended"] else "has not ended"
            raise InputError(f"--batch: {batch['id']!r} {why}")
    if not chosen:
        raise InputError(f"unit {unit!r} has no ended batch in this period")
    return {(start, chosen[start][0]): chosen[start][1] for start in sorted(chosen)}


def _with_start(data: dict[str, Series], request: Request, batch: Mapping[str, Any]) -> dict[str, Series]:
    """Tell training, as a file would, when the batch began and what its inputs were then."""
    from softgauge.kinds.jekf.past import START_TAG

    start, period = parse_time(batch["start"]), span(data)
    if period and period[0] > start:
        data[START_TAG] = Series.of([start], [1.0])
    for name, value in batch["initial"].items():
        if name in getattr(request.spec, "inputs", ()):
            data[name] = join_series([Series.of([start], [value]), data.get(name, NO_SAMPLES)])
        else:
            remark(f"note: training fits the initial {name} of {batch['id']}, rather than take {value:g}")
    return data
