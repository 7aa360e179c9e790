"""Where the time of a run goes, on a device whose work the host only queues."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from . import devices


class Stopwatch:
    """Adds seconds to `spent`, by name. What went on compiling meanwhile is kept apart.

    On a GPU the host's clock would charge a part's work to whichever later part waits for it. So the marks are CUDA
    events there, which are read by `settle`.
    """

    def __init__(self, device: torch.device, spent: dict[str, float], compiling: Callable[[], float]) -> None:
        self.device, self.spent, self._compiling = device, spent, compiling
        self._compiled = compiling()
        self._open: list[tuple[str, Any, Any, float]] = []

    def _mark(self) -> Any:
        if not devices.is_gpu(self.device):
            return time.perf_counter()
        event = torch.cuda.Event(enable_timing=True)
        event.record(torch.cuda.current_stream(self.device))
        return event

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        start, compiled = self._mark(), self._compiling()
        yield
        self._open.append((name, start, self._mark(), self._compiling() - compiled))
        if isinstance(start, float):
            self.settle()

    def settle(self) -> None:
        """Bring `spent` up to date. This waits for the device."""
        for name, start, end, compiling in self._open:
            if not isinstance(end, float):
                end.synchronize()
            seconds = end - start if isinstance(end, float) else start.elapsed_time(end) / 1e3
            self.spent[name] = self.spent.get(name, 0.0) + max(0.0, seconds - compiling)
        self._open.clear()
        if (compiled := self._compiling()) > self._compiled:
            self.spent["compiling"] = self.spent.get("compiling", 0.0) + compiled - self._compiled
            self._compiled = compiled
