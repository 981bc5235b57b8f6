"""Saved engine states. They thin out with age, so going back costs about as much as the distance."""

from itertools import pairwise

from sqlalchemy import Connection, bindparam, select

from softgauge.runtime.checkpoints import decode_state
from softgauge.runtime.engine import State
from softgauge.store.tables import checkpoints

_column = checkpoints.c
_OF_RUN = _column.run_id == bindparam("run")
_INSERT = checkpoints.insert()
_TIMES = select(_column.time).where(_OF_RUN).order_by(_column.time)
_DELETE = checkpoints.delete().where(_OF_RUN, _column.time == bindparam("spare"))


def load_checkpoint(connection: Connection, run_id: int, at_most: int) -> tuple[int, State] | None:
    """The latest state that has seen nothing after `at_most`, and its time."""
    query = select(_column.time, _column.state).where(_column.run_id == run_id, _column.time <= at_most)
    row = connection.execute(query.order_by(_column.time.desc()).limit(1)).first()
    return None if row is None else (row.time, decode_state(row.state))


def drop_checkpoints_after(connection: Connection, run_id: int, time: int) -> None:
    connection.execute(checkpoints.delete().where(_column.run_id == run_id, _column.time > time))


def save_checkpoints(connection: Connection, run_id: int, states: dict[int, bytes], widest_gap: int) -> None:
    """Add states later than all stored ones. One goes once its neighbours are nearer than they are old."""
    connection.execute(
        _INSERT, [{"run_id": run_id, "time": time, "state": state} for time, state in states.items()]
    )
    times = connection.scalars(_TIMES, {"run": run_id}).all()
    kept, spare = times[0], []
    for time, following in pairwise(times[1:]):
        if following - kept <= min(times[-1] - following, widest_gap):
            spare.append({"run": run_id, "spare": time})
        else:
            kept = time
    if spare:
        connection.execute(_DELETE, spare)
