"""Fingerprints: a few numbers from each part of a problem, by which a changed problem is told from the same one."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from .probing import fixed_normals, narrowed, scattered, signed_sum

Fingerprint = dict[str, list[float]]
Part = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
"""A part of the equation at (t, x, u, ∇u)."""

LINES = " on lines"
"""Ends the key of a part's integrals. Formats 1 and 2 have none, and are compared by their values at points alone."""
SIZES = (0.03, 0.15, 0.7, 4.0, 40.0)
"""How far the lines reach beyond the region, in its own magnitude. Paths may go far from a Point."""
SEGMENTS, CELLS = 8, 127
NUMBERS = 2**17
"""The numbers that a part is given for one size. In high dimension there are then fewer lines, with fewer cells."""
TOLERANCE = 2e-6
"""Above the rounding of float32 constants that another machine has computed."""


class Lines:
    """Fixed segments in (t, x, u, ∇u). An integral along one changes with the place of a jump, as values do not."""

    def __init__(self, sample: Callable[[int], Tensor], horizon: float, u: float, entries: int) -> None:
        """`sample(n)` gives points of the region, `u` is a typical value, and `entries` the numbers at one point."""
        self.count = max(1, min(SEGMENTS, NUMBERS // (32 * entries)))
        self.cells = max(1, min(CELLS, NUMBERS // (self.count * entries) - 1))
        self.x, self.horizon, self.u = sample(2 * self.count), horizon, u

    def _ends(self, seed: int, size: float) -> list[Tensor]:
        """t, x, u and ∇u, each (2, segments, ·)."""
        rows, dim = self.x.shape
        late = (torch.arange(rows) >= self.count).double()
        t = (late - (2 * late - 1) * (0.01 * fixed_normals(seed, rows).abs())) * self.horizon
        u = scattered(torch.full((rows, 1), self.u, dtype=torch.float64), size, seed + 1)[:, 0]
        du = fixed_normals(seed + 2, rows, dim) * (size / dim**0.5)
        return [part.unflatten(0, (2, -1)) for part in (t, scattered(self.x, size, seed + 3), u, du)]

    def marks(self, parts: dict[str, Part]) -> Fingerprint:
        """For each part and each size, the integral of the part and that of its magnitude, over all segments."""
        found: Fingerprint = {name + LINES: [] for name in parts}
        for index, size in enumerate(SIZES):
            ends = self._ends(10 * index, size)
            for name, part in parts.items():
                pair = [0.0, 0.0]
                with suppress(Exception):  # a function need not be defined where no path goes
                    pair = self._integrals(part, ends)
                found[name + LINES] += pair
        return found

    def _integrals(self, part: Part, ends: Sequence[Tensor]) -> list[float]:
        def along(shares: Tensor) -> Tensor:
            points = (a[:, None].lerp(b[:, None], shares[..., None] if a.ndim == 2 else shares) for a, b in ends)
            values = signed_sum(part(*(point.flatten(0, 1) for point in points))).clamp(-1e150, 1e150)
            return (values.view_as(shares) * (1 + shares))[..., None]  # the weight breaks ties between equal jumps

        width = 1 / self.cells
        values = along(torch.linspace(0, 1, self.cells + 1, dtype=torch.float64).repeat(self.count, 1))[..., 0]
        total, changes = torch.trapezoid(values, dx=width), values.diff(dim=1).abs()
        largest, cell = changes.max(1)
        if (jumps := largest > 4 * changes.median(1).values).any():
            low = cell.double() * width
            place, jump = narrowed(along, low, width, TOLERANCE / 10)
            total = total + jumps * jump[:, 0] * (low + width / 2 - place)
        return [float(signed_sum(total[None])), float(values.abs().mean(1).sum())]


def changed_parts(stored: Fingerprint, given: Fingerprint) -> list[str]:
    """The parts that differ by more than the rounding of another machine explains."""
    keys = [key for key in {**stored, **given} if not key.endswith(LINES) or (key in stored and key in given)]
    changed = [key for key in keys if not _close(stored.get(key), given.get(key), key.endswith(LINES))]
    return list(dict.fromkeys(key.removesuffix(LINES) for key in changed))


def _close(first: list[float] | None, second: list[float] | None, integrals: bool) -> bool:
    if first is None or second is None or len(first) != len(second):
        return False
    if integrals:
        ours, theirs = np.reshape(first, (-1, 2)), np.reshape(second, (-1, 2))
        return bool((np.abs(ours - theirs) <= TOLERANCE * ours[:, 1:]).all())
    return bool(np.allclose(first, second, rtol=1e-5, atol=1e-6 * float(np.median(np.abs(first))) + 1e-30))
