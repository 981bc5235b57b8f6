import math
from collections import Counter

import pytest

from softgauge.errors import UnavailableError
from softgauge.store import leases, units
from tests.support.servers import eventually


@pytest.mark.parametrize("interruption", ["takeover", "change"])
def test_a_superseded_worker_commits_nothing(database, interruption):
    with database.write() as connection:
        units.ensure_unit(connection, "column")
        held = leases.acquire(connection, "column", "first")
        leases.update_owned(connection, held, newest=1)
        if interruption == "takeover":
            leases.acquire(connection, "column", "second")
        else:
            units.begin_change(connection, "column")
    with pytest.raises(leases.SupersededError), database.write() as connection:
        leases.update_owned(connection, held, newest=2)
    with database.read() as connection:
        assert units.find_unit(connection, "column").newest == 1


@pytest.mark.parametrize("database", ["postgresql"], indirect=True)
def test_a_writer_that_stalls_in_a_pipeline_loses_its_locks(database):
    with database.write() as connection:
        units.ensure_unit(connection, "column")

    def is_unlocked():
        with database.write() as other:
            leases.end_stalled_writers(other)
            return other.exec_driver_sql("SELECT id FROM units FOR UPDATE SKIP LOCKED").first() is not None

    with pytest.raises(UnavailableError), database.write() as stalled:
        leases.acquire(stalled, "column", "paused")
        wire = stalled.connection.driver_connection.pgconn
        wire.enter_pipeline_mode()
        wire.send_query_params(b"SELECT 1", None)
        wire.send_flush_request()
        wire.flush()
        assert not is_unlocked()
        eventually(is_unlocked, pause=0.5)


def test_a_joining_worker_moves_little_more_than_the_units_that_it_takes():
    names = tuple(f"unit{number}" for number in range(300))
    before, after = (leases.share_out(names, frozenset(workers)) for workers in ("ab", "abc"))
    moved = [after[name] for name in names if before[name] != after[name]]
    assert 85 < moved.count("c") <= len(moved) < 125


@pytest.mark.parametrize("workers", ["a", "ab", "abc", "abcdefg"])
def test_units_are_shared_evenly_and_a_new_one_moves_no_other(workers):
    names, before = [], {}
    for number in range(60):
        names.append(f"unit{number}")
        after = leases.share_out(tuple(names), frozenset(workers))
        assert before.items() < after.items()
        assert max(Counter(after.values()).values()) <= math.ceil(1.1 * len(names) / len(workers))
        before = after
