"""One owned unit: read its stream, advance its runs, and commit it all in one transaction."""

import logging
import math
import time
from dataclasses import replace
from itertools import groupby

import msgspec
from sqlalchemy import Connection, bindparam, or_

from softgauge.errors import InputError
from softgauge.measurements import Measurements, Quality, span
from softgauge.store import batches, leases, results, retention, set_aside, tables
from softgauge.store.counters import Counters
from softgauge.store.database import Database
from softgauge.store.entries import Request, decode_entry, measurements_of
from softgauge.store.runs import find_runs, halt_run
from softgauge.store.streams import Entry, StreamReader
from softgauge.times import EARLIEST, now
from workers.driver import Driver, describe_failure
from workers.heartbeat import Heartbeat
from workers.intake import Intake

log = logging.getLogger(__name__)

_STEP_SECONDS = 0.5
_STEP_BYTES = 16 * 2**20
_MAX_ENTRIES_PER_STEP = 2000
_UPDATE_PROGRESS = tables.run_progress.update().where(tables.run_progress.c.run_id == bindparam("of_run"))


class OwnedUnit:
    """Everything here can be rebuilt from SQL. After any exception, discard it and acquire again."""

    def __init__(self, name: str, database: Database, streams: StreamReader, heartbeat: Heartbeat) -> None:
        self._database = database
        self._streams = streams
        self._heartbeat = heartbeat
        with database.write() as connection:
            self.unit = leases.acquire(connection, name, heartbeat.worker)
        with database.read() as connection:
            self._intake = Intake(database, connection, self.unit.id)
            self._drivers, unloadable = self._load_runs(connection)
        for run_id, error in unloadable.items():
            with database.write() as connection:
                halt_run(connection, run_id, error)
        self._counters = Counters.of(self.unit.counters)
        self._unsettled: list[str] = []
        self._entries_per_step = 8
        self.backlog = True
        self._runs_wake = 0.0
        # The last owner may have died between its commit and its trim. Nothing is skipped by its id
        # alone, because a new Redis with a slower clock can give new entries smaller ids.
        if (committed := self.unit.committed_entry) and streams.read(name, 1, committed, committed):
            streams.trim(name, committed)

    def _load_runs(self, connection: Connection) -> tuple[list[Driver], dict[int, str]]:
        run, progress = tables.runs.c, tables.run_progress.c
        may_change = or_(run.end_time.is_(None), run.end_time >= self.unit.rewind_limit, progress.behind)
        drivers, unloadable = [], {}
        for found in find_runs(connection, run.unit_id == self.unit.id, may_change, ~progress.halted):
            try:
                model = found.load(connection).estimator()
            except InputError as error:
                unloadable[found.id] = describe_failure(error)
            else:
                drivers.append(Driver(self._database, connection, found, model, self.unit.settings))
        return drivers, unloadable

    def next_wake(self) -> float:
        return 0.0 if self.backlog else self._runs_wake

    def step(self) -> None:
        entries = self._streams.read(self.unit.name, self._entries_per_step) if self.backlog else []
        if entries:
            fitting = _STEP_BYTES * len(entries) // sum(len(entry.payload) for entry in entries)
            self._entries_per_step = max(1, min(_MAX_ENTRIES_PER_STEP, fitting, 8 * self._entries_per_step))
        self._process(entries, advance=True)

    def step_with_care(self) -> None:
        """After an unexplained failure: store one entry, and run no model."""
        self._process(self._streams.read(self.unit.name, 1), advance=False)

    def set_first_entry_aside(self, error: Exception) -> None:
        entries = self._streams.read(self.unit.name, 1)
        self._commit(entries, [(entry, error) for entry in entries], settled=False)

    def _process(self, entries: list[Entry], advance: bool) -> None:
        requests, refused = _decode(entries)
        self._absorb(requests)
        clock = time.monotonic()
        for driver in self._drivers:
            driver.close_rows(self._intake, clock)
        settled = advance and self._advance(clock + _STEP_SECONDS)
        self._commit(entries, refused, settled)
        self._runs_wake = min([driver.next_wake() for driver in self._drivers], default=math.inf)

    def _absorb(self, requests: list[Request]) -> None:
        rewind_limit = self.unit.rewind_limit
        newest = [] if self.unit.newest is None else [self.unit.newest]
        for overwrite, group in groupby(requests, lambda request: request.overwrite):
            news = self._intake.absorb(measurements_of(list(group)), overwrite)
            if times := span(news):
                newest.append(times[1])
                self._counters.rewinds += sum(driver.notice(news, rewind_limit) for driver in self._drivers)
                if times[0] < rewind_limit:
                    self._counters.too_late += _count_before(news, rewind_limit)

        for request in requests:
            self._counters.accepted += request.accepted
            self._counters.rejected += request.rejected
            self._intake.absorb_texts(request.texts)
            newest += [max(texts) for texts in request.texts.values() if texts]
        self.unit = replace(self.unit, newest=max(newest, default=None))

    def _advance(self, deadline: float) -> bool:
        """Serve the runs in turn. Return whether all that are not resting have caught up."""
        while ready := [driver for driver in self._drivers if driver.is_ready(time.monotonic())]:
            for driver in sorted(ready, key=lambda driver: driver.last_served):
                if time.monotonic() > deadline:
                    return False
                self._heartbeat.working_on(driver.run)
                try:
                    driver.work(self._intake)
                finally:
                    self._heartbeat.working_on(None)
        return True

    def _commit(
        self,
        entries: list[Entry],
        refused: list[tuple[Entry, Exception]],
        settled: bool,
    ) -> None:
        unit = self.unit
        changed = [driver for driver in self._drivers if driver.has_changes()]
        committed_entry = entries[-1].id if entries else unit.committed_entry
        if not (entries or changed or (settled and unit.settled_entry != committed_entry)):
            self.backlog = False
            return
        revision = unit.revision + 1
        self._counters.set_aside += len(refused)
        self._unsettled += [entry.id for entry in entries]
        if settled or len(self._unsettled) > 100 * _MAX_ENTRIES_PER_STEP:
            self._counters.observe_latencies(self._unsettled, now())
            self._unsettled = []
        values = {
            "revision": revision,
            "newest": unit.newest,
            "committed_entry": committed_entry,
            "settled_entry": committed_entry if settled else unit.settled_entry,
            "counters": msgspec.to_builtins(self._counters),
        }
        with self._database.write() as connection:
            leases.update_owned(connection, unit, **values)
            texts_changed_at = self._intake.write(connection, revision)
            for entry, error in refused:
                log.error(
                    "an entry was set aside", extra={"unit": unit.name, "entry": entry.id, "cause": error}
                )
                set_aside.add(connection, unit, entry, describe_failure(error))
            written = {driver.run.id: driver.write(connection, revision) for driver in changed}
            results.CURRENT.append(
                connection, {run: rows for run, (rows, _) in written.items() if rows}, revision
            )
            if written:
                connection.execute(_UPDATE_PROGRESS, [progress for _, progress in written.values()])
            changed_at = texts_changed_at.get(unit.settings.batches.tag) if unit.settings.batches else None
            reconfigured = changed_at is not None and batches.follow_batch_tag(connection, unit, changed_at)
            if reconfigured:
                leases.update_owned(
                    connection, unit, config_version=unit.config_version + 1, settled_entry=unit.settled_entry
                )
        if reconfigured:
            raise leases.SupersededError(unit.name)
        self.unit = replace(unit, **values)
        self.backlog = bool(entries) and self._streams.trim(unit.name, entries[-1].id) > 0

    def prune(self, kept_for: int) -> bool:
        """Remove some expired data; return whether more is left."""
        limit = self.unit.rewind_limit
        self._drivers = [driver for driver in self._drivers if driver.run.until >= limit or driver.behind]
        with self._database.write() as connection:
            leases.update_owned(connection, self.unit, pruned_until=self.unit.pruned_until)
            pruned_until, more = retention.prune(connection, self.unit, kept_for, now())
            leases.update_owned(connection, self.unit, pruned_until=pruned_until)
        self.unit = replace(self.unit, pruned_until=pruned_until)
        return more


def _decode(entries: list[Entry]) -> tuple[list[Request], list[tuple[Entry, Exception]]]:
    requests: list[Request] = []
    refused: list[tuple[Entry, Exception]] = []
    for entry in entries:
        try:
            requests += decode_entry(entry.payload)
        except (ValueError, msgspec.DecodeError) as error:
            refused.append((entry, error))
    return requests, refused


def _count_before(measurements: Measurements, limit: int) -> int:
    return sum(
        int((s.between(EARLIEST, limit - 1).quality != Quality.BLANK).sum()) for s in measurements.values()
    )
