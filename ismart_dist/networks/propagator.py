"""The flow of the drift's linear part, as the first move of g.

Under dX = (AX + b)dt + σdB, the mean of X at T is exp(Aτ)·x plus a shift, however stiff or coupled A is. Only the few
directions that g reads are needed of it. Their dependence on τ is held by a few functions of time.
"""

import torch
from torch import Tensor, nn

from .clock import root_of
from .series import Times

DEGREES = 24
"""Of the polynomials in √τ. They follow a decay over a thousand time scales, or some three oscillations."""
PACE = 0.5
"""Of the learned factor on the move, by which a feedback that undoes the drift can drop it."""


class Propagator(nn.Module):
    center: Tensor
    scale: Tensor
    directions: Tensor
    """(d, rank): orthonormal in the units of `scale`."""
    mix: Tensor
    """(DEGREES, modes): the functions of time, as polynomials."""
    weight: Tensor
    """(d + 1, modes·rank): the move along each direction, for each function of time. The last row is its shift."""

    def __init__(self, dim: int, rank: int, modes: int) -> None:
        super().__init__()
        self.times = Times(DEGREES, 0)
        shapes = {"center": (dim,), "scale": (dim,), "directions": (dim, rank)}
        for name, shape in (shapes | {"mix": (DEGREES, modes), "weight": (dim + 1, modes * rank)}).items():
            self.register_buffer(name, torch.zeros(shape))
        self.factor = nn.Parameter(torch.zeros(2))

    @property
    def sizes(self) -> list[int]:
        """The arguments that build it again, but for d."""
        return [self.directions.shape[1], self.mix.shape[1]]

    def polynomials(self, left: Tensor) -> Tensor:
        """They vanish at T."""
        root = root_of(left)
        return self.times(root, root.new_zeros(len(root), 0)) * root[:, None]

    def forward(self, left: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The move; and the place to which it leads along each direction, in the units of `scale`."""
        clock, z = self.polynomials(left) @ self.mix, (x - self.center) / self.scale
        by_mode = torch.addmm(self.weight[-1], z, self.weight[:-1]).unflatten(1, (clock.shape[1], -1))
        along = (by_mode * clock[:, :, None]).sum(1)
        along = along * (1 + PACE * torch.stack([left, left.square()], 1) @ self.factor)[:, None]
        return along @ (self.directions.T * self.scale), torch.addmm(along, z, self.directions)
