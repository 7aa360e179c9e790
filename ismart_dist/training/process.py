"""Settings of the whole process that training needs, and what the process has used."""

import ctypes
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ..parallel import tensor_cores

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


@contextmanager
def tuned_process() -> Iterator[None]:
    if platform.libc_ver()[0] == "glibc":  # else each large temporary is mapped and faulted in afresh
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 2**25)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 2**29)
    with torch.inference_mode(False), torch.enable_grad(), tensor_cores(False):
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
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 2**30
    if (peak := status_gb("VmHWM")) is not None:  # Linux's getrusage would start from the parent's peak
        return peak
    if sys.platform == "win32":
        return 0.0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
