"""TF32, for the matrix products whose rounding is lost in sampling noise."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def tensor_cores(allowed: bool) -> Iterator[None]:
    """Inside, CUDA may round the factors of a float32 product to ten bits. A CPU is not affected."""
    matmul = torch.backends.cuda.matmul
    try:
        switch = allowed and not matmul.allow_tf32
    except RuntimeError:  # the user has chosen through torch's newer switch, which cannot be mixed with this
        switch = False
    if switch:
        matmul.allow_tf32 = True
    try:
        yield
    finally:
        if switch:
            matmul.allow_tf32 = False
