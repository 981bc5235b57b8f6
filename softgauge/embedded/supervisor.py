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
        listener = cleanup.enter_context(listen(settings))
        environment = child_environment() | {
            "SOFTGAUGE_DATABASE_URL": stores.database_url,
            "SOFTGAUGE_REDIS_URL": stores.redis_url,
            "SOFTGAUGE_HOST": settings.host,
            "SOFTGAUGE_PORT": str(settings.port),
            "SOFTGAUGE_WAIT_REPLICAS": "0",
            SOCKET_VARIABLE: str(listener.fileno()),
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
            Child("service", command_of("service"), environment, [stores.lock, listener.fileno()])
            for _ in range(settings.services)
        ]
        for group in (workers, services):
            started: list[Child] = []
            cleanup.callback(stop_together, started)
            for child in group:
                child.start()
                started.append(child)
        yield Supervisor(url_of(listener, settings), [stores.valkey, *workers, *services])
