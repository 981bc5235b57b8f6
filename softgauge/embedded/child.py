"""A child process that is restarted when it dies, and ends when its parent does."""

import logging
import subprocess
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

log = logging.getLogger(__name__)

_STOP_SECONDS = 20
_STEADY_SECONDS = 2
_LONGEST_PAUSE_SECONDS = 5
# Its standard input closes however the parent dies, even by kill -9, on Linux and macOS alike.
_END_WITH_PARENT = 'read _; kill -TERM "$0"; kill -CONT "$0"'


@dataclass
class Child:
    name: str
    command: Sequence[str]
    environment: Mapping[str, str]
    descriptors: Sequence[int]
    _process: subprocess.Popen[bytes] = field(init=False)
    _watcher: subprocess.Popen[bytes] = field(init=False)
    _started: float = 0.0
    _pause: float = 0.0
    _restart_at: float | None = None

    def start(self) -> None:
        # In its own session, it is spared a terminal's Ctrl-C and can be stopped in the right order.
        self._process = subprocess.Popen(
            self.command,
            env=self.environment,
            pass_fds=self.descriptors,
            stdin=subprocess.DEVNULL,
            start_new_session=True,
        )
        self._watcher = subprocess.Popen(
            ["/bin/sh", "-c", _END_WITH_PARENT, str(self._process.pid)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self._started, self._restart_at = time.monotonic(), None

    def has_died(self) -> bool:
        return self._process.poll() is not None

    def restart_if_dead(self) -> None:
        if self._restart_at is None and self.has_died():
            self._dismiss_watcher()
            ran_steadily = time.monotonic() - self._started > _STEADY_SECONDS
            self._pause = 0.0 if ran_steadily else min(_LONGEST_PAUSE_SECONDS, 1.5 * self._pause + 0.1)
            self._restart_at = time.monotonic() + self._pause
            log.error(
                "a process died and is restarted",
                extra={"child": self.name, "code": self._process.returncode},
            )
        if self._restart_at is not None and time.monotonic() >= self._restart_at:
            self.start()

    def ask_to_stop(self) -> None:
        self._process.terminate()

    def wait_or_kill(self, deadline: float) -> None:
        try:
            self._process.wait(max(0.0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            log.error("a process did not stop in time and is killed", extra={"child": self.name})
            self._process.kill()
            self._process.wait()
        self._dismiss_watcher()

    def _dismiss_watcher(self) -> None:
        if self._watcher.returncode is None:
            self._watcher.kill()
            self._watcher.communicate()


def stop_together(children: Sequence[Child]) -> None:
    """One after another, their waits would add up, and workers would take over each other's units."""
    deadline = time.monotonic() + _STOP_SECONDS
    for child in children:
        child.ask_to_stop()
    for child in children:
        child.wait_or_kill(deadline)
