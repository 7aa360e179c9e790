"""Ends a rank that is stuck on its GPU after another rank has died.

NCCL's collectives are kernels. One whose peer is gone spins on the device, and the next read of a result waits for
it, with no exception for Python to catch. So a thread keeps a pulse over gloo, which fails as soon as a peer's
connections close.
"""

import os
import sys
import threading
from typing import Any

import torch
import torch.distributed as dist

from ..errors import IsmartError, RankLost

BEAT_SECONDS = 0.1
GRACE_SECONDS = 0.5
"""For a rank that is not stuck to raise `RankLost` itself."""
LOST = (
    "Another rank has died, or has not answered within `parallel.timeout`. Its own output says why. "
    "The same command resumes from the last checkpoint."
)


class Lifeline:
    """Every rank enters this together. `group` is a gloo group that nothing else uses."""

    def __init__(self, group: Any) -> None:
        self._group, self._left, self._crashed = group, threading.Event(), False
        self._thread = threading.Thread(target=self._watch, name="ismart-lifeline", daemon=True)

    def __enter__(self) -> None:
        self._thread.start()

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        agreed = isinstance(error, IsmartError) and not isinstance(error, RankLost)  # raised on all ranks
        self._crashed = error is not None and not agreed
        self._left.set()
        self._thread.join()

    def _watch(self) -> None:
        if not self._ends_well() and not self._left.wait(GRACE_SECONDS):
            print(f"error: {LOST}", file=sys.stderr, flush=True)
            os._exit(RankLost.exit_code)

    def _ends_well(self) -> bool:
        """Beat until a rank leaves. One that leaves in order is past the run's last collective."""
        while True:
            news = torch.tensor([self._left.wait(BEAT_SECONDS), self._crashed], dtype=torch.int32, device="cpu")
            try:
                dist.all_reduce(news, group=self._group)
            except RuntimeError:
                return False
            if news.any():
                return not news[1]
