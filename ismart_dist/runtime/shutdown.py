"""Keeps a rank's exit code its own.

A gloo worker frees a collective's tensors after the caller has gone on, and needs the GIL for that. If Python is
shutting down by then, the process aborts. Destroying the group does not join the workers, since DeepSpeed and
modules of torch still hold it.
"""

import time
from contextlib import suppress
from pathlib import Path

MOST_SECONDS = 10.0


def _has_busy_worker() -> bool:
    """Linux alone says. Reading releases the GIL, so a worker that was waiting for it shows as running."""
    for path in Path("/proc/self/task").glob("*/stat"):
        with suppress(OSError):  # the thread has ended
            name, _, fields = path.read_bytes().rpartition(b") ")
            if b"gloo" in name and not fields.startswith(b"S"):
                return True
    return False


def wait_for_idle_workers() -> None:
    """Two looks in a row, since one worker can wake another that was already passed."""
    deadline, idle = time.monotonic() + MOST_SECONDS, 0
    while idle < 2 and time.monotonic() < deadline:
        time.sleep(0.01)
        idle = 0 if _has_busy_worker() else idle + 1
