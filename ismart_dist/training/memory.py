"""The memory that a run may take, and a clear error when there is no more."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ..errors import InputError
from ..problem import Problem
from ..runtime import World
from .settings import Settings

VECTORS_PER_TRIAL_PATH = 125
"""The vectors of length d that a trial path takes at the peak, as measured at d = 1,000,000."""
TRIAL_NUMBERS = 2**19
"""The coordinates of all the points at which one step of the trial paths asks for u."""
KEPT_SHARE = 0.6
"""Of the budget, for the paths of a round. The rest is for the work on one chunk of them."""
ALWAYS_ALLOWED = 2**27
"""Trial paths may take this many numbers under any budget, so that `memory_gb` changes no result below d = 100,000."""


def memory_budget(settings: Settings, world: World) -> int:
    """Bytes for paths, on the rank that has the least."""
    return min(world.gather(int(settings.memory_gb * 2**30 if settings.memory_gb else world.free_memory() / 2)))


def numbers_allowed(budget: int, itemsize: int) -> int:
    """What trial paths, or the graph of a path, may take under a `budget` in bytes."""
    return max(budget // itemsize, ALWAYS_ALLOWED)


def trial_paths(problem: Problem, settings: Settings, budget: int) -> int:
    """How many paths the pilot may follow; or a refusal, if not even two fit `budget`."""
    itemsize = getattr(torch, settings.dtype).itemsize
    path = VECTORS_PER_TRIAL_PATH * problem.dim * itemsize
    if (fitting := numbers_allowed(budget, itemsize) * itemsize // path) < 2:
        raise InputError(
            f"Two trial paths in d = {problem.dim:,} need about {2 * path / 2**30:.3g} GiB, and the budget is "
            f"{budget / 2**30:.3g} GiB. Raise `memory_gb` on a machine that has the memory, or lower the dimension."
        )
    # Jumps, and a control of the noise, each work at several further points in every step.
    rows = 0 if problem.control is None else len(problem.control.rows)
    calls = 1 + 12 * (problem.jumps is not None) + max(12 * (rows > 0), 2 * rows * (not problem.diffusion.is_diagonal))
    return min(fitting, max(8, min(512, TRIAL_NUMBERS // (calls * problem.dim))))


@contextmanager
def naming_lack_of_memory() -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError | torch.OutOfMemoryError) and "can't allocate memory" not in str(error):
            raise
        raise InputError(
            "The process ran out of memory. Lower `memory_gb` to about half of what it may use, or lower the dimension."
        ) from error
