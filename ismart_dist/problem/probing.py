"""Where to look at a function that can only be called, and how to find its jumps along a line."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

SECTIONS = 16
"""The parts into which a bracket is cut in one call."""


def fixed_normals(seed: int, *shape: int) -> Tensor:
    """Normals in float64 that no later release of NumPy or torch changes, as those of RandomState are frozen."""
    return torch.from_numpy(np.random.RandomState(seed).standard_normal(shape))


def scattered(x: Tensor, size: float, seed: int) -> Tensor:
    """The rows of `x`, moved by about `size` times their own magnitude.

    Half of the move is common to a row's coordinates, so that their mean moves in high dimension too.
    """
    scale = x.abs() + x.abs().mean() + (x == 0).all()
    normals = fixed_normals(seed, len(x), x.shape[1] + 1)
    return x + size * scale * (normals[:, 1:] + normals[:, :1]) / 2


def signed_sum(values: Tensor) -> Tensor:
    """One number for each row. The weights have both signs, so that a change in one of d entries shows as 1/√d."""
    values = values.reshape(len(values), -1).nan_to_num(0, 0, 0)
    return values @ torch.arange(1, values.shape[1] + 1, dtype=values.dtype).square().sin()


def narrowed(along: Callable[[Tensor], Tensor], low: Tensor, width: float, goal: float) -> tuple[Tensor, Tensor]:
    """Where a function of one variable changes most within each of n brackets [low, low + width], to within `goal`.

    `along` maps positions (n, m) to values (n, m, c). Also returns the change (n, c) across the last bracket,
    which is the jump, and all but zero for a continuous function.
    """
    rows = torch.arange(len(low))
    while True:
        width /= SECTIONS
        changes = along(low[:, None] + width * torch.arange(SECTIONS + 1, dtype=low.dtype)).diff(dim=1)
        largest = changes.abs().amax(2).argmax(1)
        low = low + width * largest.to(low.dtype)
        if width <= goal:
            return low + width / 2, changes[rows, largest]
