"""The precision of float32 matrix products and convolutions, whatever the process or its container has chosen."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


@contextmanager
def tensor_cores(allowed: bool) -> Iterator[None]:
    """Inside, CUDA may round the factors of a product to TF32's ten bits only if `allowed`, and a CPU never rounds.

    torch has an older switch for all devices and a newer one for each, and raises where they disagree. So all are
    set together, and all are put back.
    """
    backends: Any = torch.backends
    switches = [backends.cuda.matmul, backends.mkldnn.matmul, backends.mkldnn.conv]
    convolutions = [backends.cudnn.conv, backends.cudnn.rnn]  # cuDNN has TF32 on unless it is told otherwise
    convolving = [switch.fp32_precision for switch in convolutions]
    newer = [switch.fp32_precision for switch in switches]
    for switch in switches:
        switch.fp32_precision = "ieee"  # agrees with any state of the older switch, which can then be read
    older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    torch.backends.cuda.matmul.allow_tf32 = allowed
    for switch in convolutions:
        switch.fp32_precision = "tf32" if allowed else "ieee"
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for switch, value in zip(switches + convolutions, newer + convolving):
            switch.fp32_precision = value
