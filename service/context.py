"""What the routes share."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any

from anyio import from_thread
from fastapi import Depends, Query, Request
from sqlalchemy import Connection

from service.cache import Cached
from service.ingest import WAIT_SECONDS, Inlets
from service.predictor import Predictor
from softgauge.errors import UnavailableError
from softgauge.settings import Settings
from softgauge.store import audit, keys
from softgauge.store.database import Database
from softgauge.store.streams import StreamReader, StreamWriter
from softgauge.store.units import Unit, begin_change, ensure_unit

_CHANGE_PATIENCE_SECONDS = 10


class Context:
    """One for each service process."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.database = Database(settings.url_of("database"))
        self.streams = StreamReader(settings.url_of("redis"))
        self._writer = StreamWriter(settings)
        self.inlets = Inlets(self.database, self._writer)
        self.callers = Cached(self._read_callers)
        self.predictors: dict[tuple[str, str], Predictor] = {}
        self.stopping = False

    def _read_callers(self) -> dict[str, keys.Caller]:
        with self.database.read() as connection:
            return keys.callers_by_digest(connection)

    async def close(self) -> None:
        await self._writer.close()
        self.streams.close()
        self.database.close()


def context_of(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


@dataclass(frozen=True, slots=True)
class Change:
    connection: Connection
    unit: Unit
    actor: str

    def audit(self, action: str, subject: str, detail: Mapping[str, Any] | None = None) -> None:
        audit.record(self.connection, self.actor, action, self.unit.name, subject, detail)


@dataclass(frozen=True, slots=True)
class Call:
    """One request's view of the service."""

    context: Context
    caller: keys.Caller

    @property
    def database(self) -> Database:
        return self.context.database

    @contextmanager
    def changing(self, unit: str, *, create: bool = False, wait: bool = False) -> Iterator[Change]:
        """A transaction that changes a unit's runs or settings, and then tells its worker.

        It takes effect after the data that was sent before it, unless the worker is far behind.
        For routes that run in a thread, as those without `async` do.
        """
        self.catch_up(unit, _CHANGE_PATIENCE_SECONDS)
        with self.database.write() as connection:
            if create:
                ensure_unit(connection, unit)
            yield Change(connection, begin_change(connection, unit), self.caller.name)
        from_thread.run(self._wake_worker, unit, wait, WAIT_SECONDS)

    def catch_up(self, unit: str, patience: float) -> bool:
        """Wait until all that was acknowledged so far is committed; False if it is not in time."""
        try:
            backlog = self.context.streams.backlogs([unit])[unit]
        except UnavailableError:
            return False
        return not backlog or from_thread.run(self._wake_worker, unit, True, patience)

    async def _wake_worker(self, unit: str, wait: bool, patience: float) -> bool:
        return await self.context.inlets[unit].wake_worker(wait, patience)


async def _call(request: Request) -> Call:
    return Call(context_of(request), request.scope["caller"])


CallOf = Annotated[Call, Depends(_call)]
Wait = Annotated[bool, Query(description="Answer once the worker has committed the estimates that follow.")]
