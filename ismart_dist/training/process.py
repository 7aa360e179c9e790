"""Settings of the whole process that training needs, and what the process has used."""

import ctypes
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ..problem.modes import plain_modes
from ..runtime import devices, tensor_cores

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_TUNABLES = ("MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_", "GLIBC_TUNABLES")
_MMAP_BYTES = 2**25
"""The most that glibc's own rule raises its threshold to, as a process frees large blocks."""


@contextmanager
def _reusing_memory() -> Iterator[None]:
    """Keep freed blocks in the heap: else each large temporary is mapped and faulted in afresh.

    glibc cannot return to adapting its thresholds. They are left where its rule would put them after one block of
    32 MiB, and what is free goes back to the system. Thresholds that the user has set are not touched.
    """
    chosen = any("malloc" in f"{name}={value}".lower() for name, value in os.environ.items() if name in _TUNABLES)
    if chosen or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_MMAP_THRESHOLD, _MMAP_BYTES)
    libc.mallopt(_M_TRIM_THRESHOLD, 2**29)
    try:
        yield
    finally:
        libc.mallopt(_M_TRIM_THRESHOLD, 2 * _MMAP_BYTES)
        libc.malloc_trim(0)


@contextmanager
def prepared_process() -> Iterator[None]:
    with _reusing_memory(), plain_modes(), torch.enable_grad(), tensor_cores(False):
        yield


def status_gb(field: str) -> float | None:
    """A size that Linux keeps for this process."""
    try:
        with open("/proc/self/status", errors="replace") as file:
            return next((int(line.split()[1]) / 2**20 for line in file if line.startswith(field)), None)
    except OSError:
        return None


def peak_memory_gb(device: torch.device) -> float:
    """The most memory that this process has held on `device`; zero where the system does not say."""
    if devices.is_gpu(device):
        return torch.cuda.max_memory_reserved(device) / 2**30  # `allocated` would leave out the graphs' pools
    if (peak := status_gb("VmHWM")) is not None:  # Linux's getrusage would start from the parent's peak
        return peak
    if sys.platform == "win32":
        return 0.0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
