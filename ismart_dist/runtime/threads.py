"""Fewer threads while other work holds some of the cores.

OpenMP's threads spin while they wait for each other. If one of them has no core, every operation waits
for the scheduler, and a step takes fifty times as long as on a single thread.
"""

import time
import warnings

import torch

from ..errors import IsmartWarning

INTERVAL = 1.5
STALL = 1e-3
"""Seconds for an operation that takes some 20 microseconds when each thread has a core."""


def is_crowded() -> bool:
    if (threads := torch.get_num_threads()) == 1:
        return False
    numbers, began = torch.zeros(threads * 2**16, device="cpu"), time.perf_counter()
    for _ in range(16):
        numbers.mul_(0.5)
        if time.perf_counter() - began > 16 * STALL:
            return True
    return False


class Threads:
    """The number of threads changes the rounding, so a run that must repeat exactly is only warned."""

    def __init__(self, device: torch.device, adapt: bool = True) -> None:
        self.most, self.adapt = torch.get_num_threads(), adapt
        self._due = 0.0 if device.type == "cpu" and self.most > 1 else float("inf")
        self._stalls = 0

    def __enter__(self) -> "Threads":
        self.review()
        return self

    def __exit__(self, *exception: object) -> None:
        self._use(self.most)

    def _use(self, count: int) -> None:
        if count != torch.get_num_threads():
            torch.set_num_threads(count)

    def review(self) -> None:
        if time.monotonic() < self._due:
            return
        if self.adapt:
            count = torch.get_num_threads()
            self._use(min(self.most, 2 * count))
            tries = 1 if count == self.most else 8  # a crowded machine passes now and then
            while any(is_crowded() for _ in range(tries)):
                self._use(torch.get_num_threads() // 2)
        else:
            self._stalls = self._stalls + 1 if is_crowded() else 0
        self._due = time.monotonic() + INTERVAL
        if self._stalls == 3:
            self._due = float("inf")
            warnings.warn(
                f"Other work holds some of the cores, which makes {self.most} threads very slow. Set OMP_NUM_THREADS "
                "to the number of free cores, or give `seconds` instead of `steps`.",
                IsmartWarning,
                stacklevel=2,
            )
