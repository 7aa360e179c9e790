"""Where to look at a function that can only be called, and how to find its jumps along a line."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

SECTIONS = 16
"""The parts into which a bracket is cut in one call."""
PERIOD = 4099
"""Columns after which the noise of `Places` repeats, since drawing millions of normals would take seconds."""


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


@dataclass(frozen=True)
class Places:
    """Fixed arguments for any function of a problem. Stored runs hold values at them, so no number here may change."""

    sample: Callable[[int], Tensor]
    """Gives so many points of the region."""
    ranges: Mapping[str, tuple[Any, Any]]
    """The ends, finite or not, of each argument that has some: `t`, `a` and the parameters."""

    def around(
        self, example: Mapping[str, Tensor], rows: int, size: float, seed: int, times: Tensor | None = None
    ) -> dict[str, Tensor]:
        """Arguments shaped as `example`, in float64. Those without ends reach out by `size`, x in its own magnitude.

        With `times`, t is one of them, and the same in both halves of the rows.
        """
        found = {}
        for name, model in example.items():
            columns = model[0].numel()
            normals = fixed_normals((zlib.crc32(name.encode()) + seed) % 2**32, rows, 1 + min(columns, PERIOD))
            noise = ((normals[:, 1:] + normals[:, :1]) / 2**0.5).repeat(1, -(-columns // PERIOD))[:, :columns]
            if name == "x":
                x = self.sample(rows)[:, :columns]
                values = torch.addcmul(x, x.abs() + x.abs().mean() + (x == 0).all(), noise, value=size)
            elif name == "t" and times is not None:
                values = times[(7 * seed + torch.arange(rows) % max(1, rows // 2)) % len(times)]
            else:
                values = _between(*self.ranges.get(name, (-torch.inf, torch.inf)), noise, size)
            found[name] = values.reshape(rows, *model.shape[1:])
        return found


def _between(low: Any, high: Any, noise: Tensor, size: float) -> Tensor:
    low, high = (torch.as_tensor(end, dtype=torch.float64) for end in (low, high))
    if (low.isinf() & high.isinf()).all():
        return size * noise
    one_sided = torch.where(low.isfinite(), low + size * noise.abs(), high - size * noise.abs())
    unbounded = (size * noise).where(low.isinf() & high.isinf(), one_sided)
    return torch.lerp(low, high, torch.special.ndtr(noise)).where((high - low).isfinite(), unbounded)


def signed_sum(values: Tensor) -> Tensor:
    """One number for each row. The weights have both signs, so that a change in one of d entries shows as 1/√d."""
    values = values.reshape(len(values), -1).nan_to_num(0, 0, 0)
    return values @ _weights(values.shape[1], values.dtype)


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _weights(count: int, dtype: torch.dtype) -> Tensor:
    return torch.arange(1, count + 1, dtype=dtype, device="cpu").square().sin()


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
