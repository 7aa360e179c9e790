"""Features of time."""

import numpy as np
import torch
from torch import Tensor, nn

from ..problem.timeline import Timeline

EVEN_ROWS = 257
ROOT_OFFSET = 0.03


def root_of(left: Tensor) -> Tensor:
    """About the square root of a share of time, with a finite slope at zero."""
    return left / ((left + ROOT_OFFSET**2).sqrt() + ROOT_OFFSET)


class Integrals(nn.Module):
    """∫ of each rough coefficient from t to T. To first order u follows these, and a few cosines of t cannot."""

    left: Tensor
    """The shares of the horizon left at which they are tabulated, rising."""
    table: Tensor

    def __init__(self, rows: int, outputs: int) -> None:
        super().__init__()
        self.register_buffer("left", torch.linspace(0, 1, rows))
        self.register_buffer("table", torch.zeros(rows, outputs))

    @staticmethod
    def shape_for(timeline: Timeline) -> list[int] | None:
        return [EVEN_ROWS + len(timeline.knots), len(timeline.integrals)] if timeline.integrals else None

    @torch.no_grad()
    def fit(self, timeline: Timeline, horizon: float) -> None:
        shares = np.sort(np.concatenate([np.linspace(0, 1, EVEN_ROWS), np.array(timeline.knots) / horizon]))[::-1]
        table = np.stack([np.interp(shares, *integral) for integral in timeline.integrals], 1)
        size = np.abs(table / np.sqrt(1.01 - shares[:, None])).max(0)
        self.left.copy_(torch.from_numpy(1 - shares))
        self.table.copy_(torch.from_numpy(table / np.maximum(size, 1e-300)))

    def forward(self, left: Tensor, root: Tensor) -> Tensor:
        """Divided by `root`, by which the ansatz multiplies all that is learned."""
        row = (left[:, None] >= self.left[1:-1]).sum(1)
        low, high = self.left[row], self.left[row + 1]
        share = ((left - low) / (high - low).clamp(min=1e-12)).clamp(0, 1)
        return torch.lerp(self.table[row], self.table[row + 1], share[:, None]) / (root[:, None] + 1e-3)
