"""Signals that ask a run to stop. They are noted, and acted on between steps."""

import os
import signal
import threading
import time
from pathlib import Path
from types import FrameType
from typing import Any

from ..files import write_atomically


def ask_for_requeue() -> None:
    """Leave the marker that slurm/run.sh looks for. It must exist before any rank exits.

    An exit code cannot carry the request: the first rank to exit has the others killed, and srun reports that signal.
    """
    if marker := os.environ.get("ISMART_REQUEUE_MARKER"):
        write_atomically(Path(marker), b"")


class StopRequests:
    """SIGTERM and SIGUSR1 come from a scheduler, and SIGINT from the user. A second Ctrl-C stops at once."""

    def __init__(self) -> None:
        self.scheduler = self.user = False
        self._asked_at = 0.0
        self._before: dict[int, Any] = {}

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number != signal.SIGINT:
            self.scheduler = True
        elif not self.user:
            self.user, self._asked_at = True, time.monotonic()
        elif time.monotonic() > self._asked_at + 1:  # a launcher may pass the same Ctrl-C on again
            raise KeyboardInterrupt

    def __enter__(self) -> "StopRequests":
        if threading.current_thread() is threading.main_thread():
            numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]
            self._before = {number: signal.signal(number, self._note) for number in numbers}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
