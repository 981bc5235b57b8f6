"""Getting what was read from a request safely into its unit's stream."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from service.cache import Cached
from service.settling import Settling
from service.unit_options import UnitOptions
from softgauge.errors import TooLargeError, UnavailableError
from softgauge.formats.reading import Reading, ReadOptions
from softgauge.limits import MAX_CLOCK_SKEW_SECONDS, MAX_SAMPLES, MAX_TAGS, MAX_UNITS
from softgauge.measurements import Quality, Series
from softgauge.store import history
from softgauge.store.database import Database
from softgauge.store.entries import WAKE_UP, encode_entry, encode_request
from softgauge.store.streams import StreamWriter
from softgauge.store.units import ensure_unit, find_unit
from softgauge.times import EARLIEST, LATEST, SECOND, format_time, now

WAIT_SECONDS = 60.0
_SHARED_APPEND_BYTES = 2**20
_DEFAULT_OPTIONS = ReadOptions()
_BLANK = bytes([Quality.BLANK])


@dataclass(slots=True)
class _Append:
    """Requests that share one append."""

    entry_id: asyncio.Future[str]
    requests: list[bytes] = field(default_factory=list)
    size: int = 0


def _count(series: Series) -> int:
    return len(series.time) - series.quality.tobytes().count(_BLANK)


class Inlet:
    """One unit's way in. Requests that arrive while an append is under way share the next one."""

    def __init__(
        self, unit: str, database: Database, streams: StreamWriter, settling: Settling, units: UnitOptions
    ) -> None:
        self._unit = unit
        self._database = database
        self._streams = streams
        self._settling = settling
        self._units = units
        self._exists = False
        self._stored_tags = Cached(self._read_tags)
        self._admitted_tags: set[str] = set()
        self._queue: list[_Append] = []
        self._appender: asyncio.Task[None] | None = None

    async def options(self) -> ReadOptions:
        """How the unit's settings say to read a request."""
        options = await self._units.of(self._unit)
        self._exists |= options is not None
        return options or _DEFAULT_OPTIONS

    def _read_tags(self) -> list[str]:
        with self._database.read() as connection:
            return list(history.tag_ids(connection, find_unit(connection, self._unit).id))

    def _create_unit(self) -> None:
        with self._database.write() as connection:
            ensure_unit(connection, self._unit)

    async def submit(self, reading: Reading, overwrite: bool = False) -> tuple[int, str]:
        """Return the number of samples accepted and their entry, once it is safe in Redis."""
        _reject_future(reading)
        accepted = _count_within_limit(reading)
        names = [*reading.measurements, *reading.texts]
        if len(names) > MAX_TAGS:
            raise TooLargeError(f"the request has {len(names)} tags; a unit's limit is {MAX_TAGS}", "body")
        if not self._exists:
            await asyncio.to_thread(self._create_unit)
            self._exists = True
        if not self._admitted_tags.issuperset(names):
            with suppress(UnavailableError):  # Better a few tags too many than refused measurements.
                self._admitted_tags.update(await self._stored_tags.get())
            accepted -= self._reject_excess_tags(reading, names)
        return accepted, await self._append(encode_request(reading, accepted, overwrite))

    def _reject_excess_tags(self, reading: Reading, names: list[str]) -> int:
        rejected = 0
        for tag in names:
            if tag in self._admitted_tags or len(self._admitted_tags) < MAX_TAGS:
                self._admitted_tags.add(tag)
                continue
            series = reading.measurements.pop(tag, None)
            count = (_count(series) if series else 0) + len(reading.texts.pop(tag, ()))
            reading.reject(tag, f"the unit already has {MAX_TAGS} tags, which is the limit", count)
            rejected += count
        return rejected

    async def _append(self, request: bytes) -> str:
        if not self._queue or self._queue[-1].size >= _SHARED_APPEND_BYTES:
            self._queue.append(_Append(asyncio.get_running_loop().create_future()))
        shared = self._queue[-1]
        shared.requests.append(request)
        shared.size += len(request)
        if self._appender is None:
            self._appender = asyncio.create_task(self._append_queued())
        return await asyncio.shield(shared.entry_id)

    async def _append_queued(self) -> None:
        while self._queue:
            shared = self._queue.pop(0)
            try:
                shared.entry_id.set_result(
                    await self._streams.append(self._unit, encode_entry(shared.requests))
                )
            except Exception as error:
                # Those behind it would only wait out the same fault, one timeout after another.
                for failed in (shared, *self._queue):
                    failed.entry_id.set_exception(error)
                self._queue.clear()
        self._appender = None

    async def wait_for(self, entry_id: str, patience: float = WAIT_SECONDS) -> bool:
        return await self._settling.wait_for(self._unit, entry_id, patience)

    async def wake_worker(self, wait: bool, patience: float) -> bool:
        """Have the worker look at the unit now. With `wait`, return whether it caught up."""
        try:
            entry_id = await self._append(WAKE_UP)
        except UnavailableError:
            return False  # It notices a change by itself within a second.
        return wait and await self.wait_for(entry_id, patience)


class Inlets:
    def __init__(self, database: Database, streams: StreamWriter) -> None:
        self._new = partial(
            Inlet,
            database=database,
            streams=streams,
            settling=Settling(database),
            units=UnitOptions(database),
        )
        self._inlets: dict[str, Inlet] = {}

    def __getitem__(self, unit: str) -> Inlet:
        if unit not in self._inlets:
            if len(self._inlets) >= 2 * MAX_UNITS:  # Refused requests leave names behind.
                self._inlets.clear()
            self._inlets[unit] = self._new(unit)
        return self._inlets[unit]


def _count_within_limit(reading: Reading) -> int:
    cells = sum(len(series.time) for series in reading.measurements.values())
    if cells > MAX_SAMPLES:
        raise TooLargeError(f"the request has {cells} samples; the limit is {MAX_SAMPLES}", "body")
    return sum(map(_count, reading.measurements.values())) + sum(map(len, reading.texts.values()))


def _reject_future(reading: Reading) -> None:
    """One wrong clock must not close all of a unit's rows up to its time."""
    limit = now() + MAX_CLOCK_SKEW_SECONDS * SECOND

    def reject(tag: str, first: int, count: int) -> None:
        message = f"{format_time(first)} is in the future; check the source's clock and time zone"
        reading.reject(f"{tag}.time", message, count)

    for tag, series in reading.measurements.items():
        if len(series.time) and series.time[-1] > limit:
            future = series.between(limit, LATEST)
            reading.measurements[tag] = series.between(EARLIEST, limit)
            if count := _count(future):
                reject(tag, int(future.time[0]), count)
    for tag, texts in reading.texts.items():
        if too_new := [moment for moment in texts if moment > limit]:
            reading.texts[tag] = {moment: text for moment, text in texts.items() if moment <= limit}
            reject(tag, min(too_new), len(too_new))
