"""The part of the default network that grows with d: what only targets for ∇u can train."""

from typing import Any

import torch
from torch import Tensor, nn

from ..problem.couplings import Couplings
from .neighbourhoods import Neighbourhoods
from .series import Harmonics, Pairs, Series, Times

RIDGE_MODES = 8
LEVEL_PACE = 3.0
"""The level must keep up with the other terms, whose means in time it takes over."""


class Coordinates(nn.Module):
    """A level, and a function of time and of each coordinate, each coupled pair, each neighbourhood and each ridge."""

    shape_size: Tensor
    """How much u − g varies over the region. In high dimension its level is far larger."""

    def __init__(
        self,
        inputs: int,
        ridges: int,
        further: int,
        coherence: float,
        modes: int,
        times: int,
        pairs: Any,
        near: Any = None,
        periodic: bool = False,
    ) -> None:
        """`further` counts features of time beyond the polynomials.

        `pairs` and `near` are the sizes of `Pairs` and of `Neighbourhoods`, if there are any.
        """
        super().__init__()
        self.times = Times(times, further)
        self.level = nn.Parameter(torch.zeros(self.times.outputs))
        self.own = (Harmonics if periodic else Series)(inputs, modes, self.times.outputs, coherence)
        self.along = Series(ridges, RIDGE_MODES, self.times.outputs, coherence) if ridges else None
        self.pairs = Pairs(inputs, -(-2 * times // 3), pairs[0], pairs[1], coherence) if pairs else None
        self.near = Neighbourhoods(inputs, near[0], near[1], coherence) if near else None
        self.coherence = coherence
        self.register_buffer("shape_size", torch.ones(()))

    @torch.no_grad()
    def fit(self, z: Tensor, ridges: Tensor, sizes: Tensor, couplings: Couplings) -> None:
        """From the inputs at the nodes of trial paths, and the size of the error of each slope ∂u/∂z_i there."""
        self.shape_size.copy_(sizes.norm())
        self.own.fit(z, sizes / self.coherence)
        if self.along is not None:
            self.along.fit(ridges, sizes.norm() / max(ridges.shape[1], len(sizes) ** 0.5) ** 0.5)
        if self.near is not None:
            self.near.fit(couplings.links, sizes / self.coherence)
        if self.pairs is not None:
            self.pairs.fit(couplings.pairs, sizes / self.coherence)

    def forward(
        self, root: Tensor, further: Tensor, z: Tensor, ridges: Tensor, emphasis: Tensor, first_order: bool
    ) -> tuple[Tensor, Tensor]:
        """The level, in units of the size of u − g, and the rest."""
        clock = self.times(root, further)
        value = self.own(clock, z, first_order)
        if self.pairs is not None:
            value = value + self.pairs(clock, z * emphasis, first_order)
        if self.near is not None:
            value = value + self.near(clock, root, z)
        if self.along is not None:
            value = value + self.along(clock, ridges, first_order)
        return clock @ self.level * LEVEL_PACE, value
