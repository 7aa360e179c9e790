"""The caller's global torch modes, set aside while we work and restored afterwards."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    if before != dtype:
        torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        if before != dtype:
            torch.set_default_dtype(before)


@contextmanager
def plain_modes() -> Iterator[None]:
    """No inference mode, no autocast, no half precision by default, and new tensors on the CPU.

    A default dtype of float64 stays, since a user's function may rely on it. So does the choice of `no_grad`.

    Backward passes run on the calling thread. For a GPU torch would take another, which sees no ContextVar, and which
    numbers its nodes apart, so that the order of sums in a second derivative would depend on what ran before.
    """
    with ExitStack() as stack:
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        if torch.get_default_dtype().itemsize < 4:
            stack.enter_context(default_dtype(torch.float32))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield
