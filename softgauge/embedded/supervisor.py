"""`softgauge serve`: the embedded stores, the workers and the service's processes."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Event

from softgauge.embedded.child import Child, stop_together
from softgauge.embedded.stores import open_stores
from softgauge.processes import SOCKET_VARIABLE, child_environment, command_of, listen, url_of
from softgauge.settings import Settings


@dataclass(frozen=True, slots=True)
class Supervisor:
    url: str
    children: list[Child]

    def supervise(self, stop: Event) -> None:
        """Restart whatever dies, until `stop` is set."""
        while not stop.is_set():
            for child in self.children:
                child.restart_if_dead()
            time.sleep(0.05)


@contextmanager
def start_all(data_dir: Path, settings: Settings) -> Iterator[Supervisor]:
    """Leaving stops the service, then the workers, then Valkey."""
    settings.check_for_serving()
    with ExitStack() as cleanup:
        stores = cleanup.enter_context(open_stores(data_dir))
        listeners = [cleanup.enter_context(listener) for listener in listen(settings, settings.services)]
        environment = child_environment() | {
            "SOFTGAUGE_DATABASE_URL": stores.database_url,
            "SOFTGAUGE_REDIS_URL": stores.redis_url,
            "SOFTGAUGE_HOST": settings.host,
            "SOFTGAUGE_PORT": str(settings.port),
            "SOFTGAUGE_WAIT_REPLICAS": "0",
        }
        # With a fixed name, a restarted worker need not wait out its own lease.
        workers = [
            Child(
                "worker",
                command_of("workers"),
                environment | {"SOFTGAUGE_WORKER_NAME": f"local-{number}"},
                [stores.lock],
            )
            for number in range(1, settings.workers + 1)
        ]
        services = [
            Child(
                "service",
                command_of("service"),
                environment | {SOCKET_VARIABLE: str(descriptor)},
                [stores.lock, descriptor],
            )
            for descriptor in (listener.fileno() for listener in listeners)
        ]
        for group in (workers, services):
            started: list[Child] = []
            cleanup.callback(stop_together, started)
            for child in group:
                child.start()
                started.append(child)
        yield Supervisor(url_of(listeners[0], settings), [stores.valkey, *workers, *services])
