"""Which worker owns which unit.

Workers agree without talking, since each works out the same `share_out` among those seen lately.
Safety does not rest on that agreement, or on clocks, but on the fence that every commit checks.
"""

import hashlib
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from sqlalchemy import Connection, bindparam, select, text

from softgauge.store.database import application_name, is_sqlite, shared_clock, upsert
from softgauge.store.tables import units, workers
from softgauge.store.units import Unit, find_unit
from softgauge.times import DAY, SECOND

HEARTBEAT = 2 * SECOND
LEASE = 8 * SECOND
_MOST_OF_AN_EVEN_SHARE = 1.1

_VERSIONS = select(units.c.name, units.c.fence, units.c.config_version).order_by(units.c.id)
_GUARDED_UPDATE = units.update().where(
    units.c.id == bindparam("held_id"),
    units.c.fence == bindparam("held_fence"),
    units.c.config_version == bindparam("held_config_version"),
)
# idle_in_transaction_session_timeout would miss a client that stops in the middle of a pipeline.
_END_STALLED_WRITERS = text("""
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE datname = current_database() AND usename = current_user AND backend_xid IS NOT NULL
      AND starts_with(application_name, 'softgauge') AND application_name <> ALL(:alive)
      AND wait_event_type = 'Client' AND state_change < clock_timestamp() - interval '5 seconds'
""")


class SupersededError(Exception):
    """Another worker has taken the unit, or its configuration has changed."""


def beat(connection: Connection, worker: str) -> None:
    seen_at = shared_clock(connection)
    statement = upsert(connection, workers).values(name=worker, seen_at=seen_at)
    connection.execute(statement.on_conflict_do_update(index_elements=["name"], set_={"seen_at": seen_at}))
    connection.execute(workers.delete().where(workers.c.seen_at < seen_at - DAY))


def end_stalled_writers(connection: Connection) -> None:
    """A paused or cut-off process of ours must not keep a unit locked against the worker that takes over."""
    if not is_sqlite(connection):
        connection.execute(
            _END_STALLED_WRITERS, {"alive": list(map(application_name, live_workers(connection)))}
        )


def leave(connection: Connection, worker: str) -> None:
    connection.execute(workers.delete().where(workers.c.name == worker))


def live_workers(connection: Connection) -> list[str]:
    query = select(workers.c.name).where(workers.c.seen_at > shared_clock(connection) - LEASE)
    return list(connection.scalars(query))


@lru_cache(maxsize=1)
def share_out(unit_names: tuple[str, ...], candidates: frozenset[str]) -> Mapping[str, str]:
    """Each unit's worker: of those that still have room, the one whose name hashes highest with it.

    So a worker that joins or dies moves little more than its own share. Units come oldest first, so
    a new one moves no other.
    """
    owners, loads = {}, dict.fromkeys(candidates, 0)
    for count, unit in enumerate(unit_names, 1):
        room = _MOST_OF_AN_EVEN_SHARE * count / len(loads)
        hashes = {hashlib.sha256(f"{worker}\0{unit}".encode()).digest(): worker for worker in loads}
        owner = owners[unit] = hashes[max(key for key, worker in hashes.items() if loads[worker] < room)]
        loads[owner] += 1
    return owners


def unit_versions(connection: Connection) -> dict[str, tuple[int, int]]:
    """Each unit's fence and configuration version, the oldest unit first."""
    return {name: (fence, config_version) for name, fence, config_version in connection.execute(_VERSIONS)}


def acquire(connection: Connection, unit: str, worker: str) -> Unit:
    """From here on, the previous owner can commit nothing."""
    connection.execute(
        units.update().where(units.c.name == unit).values(fence=units.c.fence + 1, owner=worker)
    )
    return find_unit(connection, unit)


def update_owned(connection: Connection, unit: Unit, **values: Any) -> None:
    """The first statement of every commit: it checks the fence and locks the unit."""
    held = {"held_id": unit.id, "held_fence": unit.fence, "held_config_version": unit.config_version}
    if not connection.execute(_GUARDED_UPDATE, held | values).rowcount:
        raise SupersededError(unit.name)
