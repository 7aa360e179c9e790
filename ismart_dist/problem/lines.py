"""Integrals of a function along fixed segments. They change with the place of a jump, as values at points do not."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .probing import narrowed, signed_sum

SEGMENTS, CELLS = 8, 127
NUMBERS = 2**17
"""That a function is given at once. In high dimension there are then fewer segments, with fewer cells."""
TOLERANCE = 2e-6
"""Above the rounding of float32 constants that another machine has computed."""


class Lines:
    """Stored runs hold these integrals, so no number here may change."""

    def __init__(self, entries: int) -> None:
        """`entries` counts the numbers at one point."""
        self.count = max(1, min(SEGMENTS, NUMBERS // (32 * entries)))
        self.cells = max(1, min(CELLS, NUMBERS // (self.count * entries) - 1))

    def integrals(self, function: Callable[..., Tensor], ends: Sequence[Tensor]) -> list[float]:
        """Of the function and of its magnitude, over all segments. `ends` are its arguments, each (2, count, ·)."""

        def along(shares: Tensor) -> Tensor:
            points = (a[:, None].lerp(b[:, None], shares[..., None] if a.ndim == 2 else shares) for a, b in ends)
            values = signed_sum(function(*(point.flatten(0, 1) for point in points))).clamp(-1e150, 1e150)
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
