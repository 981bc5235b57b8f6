"""`serve` on a disk that fills up during ingest, three times over. A run fails unless every acknowledged
sample is stored and the estimates equal replay.

    unshare --map-root-user --mount python -m benchmarks.full_disk

The disk is a small tmpfs, which only that command sees.
"""

import subprocess
import time
from contextlib import contextmanager, suppress

from benchmarks.harness import scratch_folder
from tests.support.chaos import under_ingest, wait_for_progress
from tests.support.servers import Serve

FULL_SECONDS = (3, 10, 20)


@contextmanager
def small_disk(folder):
    folder.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", folder], check=True)
    try:
        yield folder
    finally:
        subprocess.run(["umount", folder], check=True)


def keep_full(ballast, seconds):
    """It also takes whatever space the stores give back meanwhile."""
    deadline = time.monotonic() + seconds
    with ballast.open("wb", buffering=0) as file:
        while time.monotonic() < deadline:
            with suppress(OSError):
                while True:
                    file.write(bytes(4096))
            time.sleep(0.05)
    ballast.unlink()


def main():
    with scratch_folder() as folder, small_disk(folder / "data") as disk:
        # The log lies beside the data folder, and so on another disk.
        with Serve(disk, full_size=True) as serve, under_ingest(serve.http, 2) as historians:
            for seconds in FULL_SECONDS:
                wait_for_progress(historians)
                keep_full(disk / "ballast", seconds)
            wait_for_progress(historians)
        assert "unavailable" in serve.output(), "the full disk was never noticed"
        assert '"exception"' not in serve.output(), serve.output()
    samples = sum(historian.acknowledged for historian in historians)
    print(f"all {samples:,} acknowledged samples stored, estimates equal to replay")


if __name__ == "__main__":
    main()
