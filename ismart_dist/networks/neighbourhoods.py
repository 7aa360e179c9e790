"""A function of its own for the neighbourhood of each coordinate, where the equation couples them along a graph.

A sum of functions of single coordinates and of their products cannot hold a front whose place depends on the
neighbours, as in a chain of double wells. This layer can hold any function of each neighbourhood, as its units grow in
number.
"""

import numpy as np
import torch
from torch import Tensor, nn

from .relevance import OWN_PACE, gain_of
from .series import slots_of

TIMES = 4
"""The first modes of the clock, in which the height of each unit varies."""
SLOPE, REACH = 4.0, 3.0
"""At first a unit bends within 1/SLOPE of a standard deviation, and the bends lie within ±REACH/SLOPE of the mean."""


class Neighbourhoods(nn.Module):
    """Σ_i size_i·Σ_k c_ik(t)·√(1 + (w_ik(t)·z_near(i) + b_ik(t))²). Its weights are flat, which SOAP leaves to Adam."""

    near: Tensor
    """(d, 1 + most): each coordinate, and then its neighbours; or itself again, if it has fewer."""
    present: Tensor
    size: Tensor

    def __init__(self, dim: int, most: int, units: int, coherence: float) -> None:
        super().__init__()
        self.shape, self.pace = (dim, 2 + most, units), OWN_PACE / coherence
        inner = torch.randn(self.shape)
        inner[:, 0], inner[:, -1] = SLOPE, torch.linspace(-REACH, REACH, units)
        self.inner = nn.Parameter(inner.flatten())
        self.change = nn.Parameter(torch.zeros(inner.numel()))
        """Of `inner`, from t = 0 to T."""
        self.outer = nn.Parameter(torch.zeros(TIMES * dim * units))
        self.relevance = nn.Parameter(torch.zeros(TIMES))
        self.register_buffer("near", torch.arange(dim)[:, None].repeat(1, 1 + most))
        self.register_buffer("present", torch.ones(dim, 2 + most, 1))
        self.register_buffer("size", torch.ones(dim, 1))

    @torch.no_grad()
    def fit(self, links: np.ndarray, size: Tensor) -> None:
        own, slots, other, _ = slots_of(links)
        self.near[own, 1 + slots] = torch.from_numpy(other).to(self.near)
        self.present[:, 1:-1, 0] = self.near[:, 1:] != self.near[:, :1]
        self.size.copy_(size[:, None] / self.shape[2] ** 0.5)

    def forward(self, clock: Tensor, root: Tensor, z: Tensor) -> Tensor:
        dim, _, units = self.shape
        near = z.T.contiguous().index_select(0, self.near.flatten()).view(dim, -1, len(z))
        near = nn.functional.pad(near, (0, 0, 0, 1), value=1.0)
        weight = torch.cat([part.view(self.shape) * self.present for part in (self.inner, self.change)], 1)
        inner = weight.mT @ torch.cat([near, near * (1 - root)], 1)
        hidden = (inner * inner + 1).sqrt() - 1.5
        outer = (self.outer.view(TIMES, dim, units) * self.size).flatten(1) * gain_of(self.relevance, self.pace)[
            :, None
        ]
        return ((outer @ hidden.flatten(0, 1))[: clock.shape[1]] * clock.T[:TIMES]).sum(0)
