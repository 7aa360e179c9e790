"""g at a learned, moved point: the terminal data carried back in time."""

from typing import Any

import torch
from torch import Tensor, nn

from .normalisation import Normalisation
from .relevance import OWN_PACE, gain_of

DENSE_UP_TO = 256


class FiniteGradient(torch.autograd.Function):
    """The identity, with a NaN in the gradient set to zero: g may have no slope at a kink or outside its range."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.view_as(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        finite = gradients[0].nan_to_num(0, 0, 0)
        return FiniteGradient.apply(finite) if finite.requires_grad else finite  # and so in a second derivative

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[0].view_as(tangents[0])


class Transport(nn.Module):
    """The move y − x, affine in x and zero at T. Its parameters are shared by all coordinates, plus each one's own."""

    def __init__(
        self, dim: int, shift_only: bool, pooled: bool, damping: float, coupled: bool, gain: float, family: int = 0
    ) -> None:
        """`dim` counts the coordinates that move, and `family` the features of the problem's parameters."""
        super().__init__()
        self.dim, self.shift_only, self.times = dim, shift_only, 3 + family
        rows = self.times * (1 if shift_only else 2)
        self.shared = nn.Parameter(torch.zeros(rows, 1))
        self.own = None if pooled else nn.Parameter(torch.zeros(rows, dim))
        dense = 1 < dim <= DENSE_UP_TO and not shift_only and not pooled and coupled
        self.dense = nn.Parameter(torch.zeros(dim, dim)) if dense else None
        self.gain = gain
        self.dense_gain = damping / dim**0.5
        self.relevance: nn.Parameter | None = None

    def learn_gains(self, coherence: float) -> None:
        """Give each row of the coordinates' own weights a learned gain, and the dense matrix another."""
        self.relevance, self.pace = nn.Parameter(torch.zeros(len(self.shared) + 1)), OWN_PACE / coherence

    @torch.no_grad()
    def start_along(self, contraction: Tensor) -> None:
        """Begin with a move of τ·contraction·z in each coordinate, beside the shift."""
        if self.shift_only:
            return
        self.shared[self.times] = contraction.mean() / 0.5
        if self.own is not None:
            self.own[self.times] = (contraction - contraction.mean()) / self.gain

    def forward(
        self, left: Tensor, root: Tensor, z: Tensor, normalisation: Normalisation, family: Tensor | None
    ) -> Tensor:
        """`left` is the share of the horizon left, and `root` about its square root."""
        clock = torch.stack([left, left.square(), root * (1 - left) / 3], 1)
        if family is None:
            return self._move(left, clock, z, normalisation.scale, normalisation.shift)
        clock, moving = torch.cat([clock, left[:, None] * family / 3], 1), slice(self.dim)
        move = self._move(left, clock, z[:, moving], normalisation.scale[moving], normalisation.shift[moving])
        return nn.functional.pad(move, (0, len(normalisation.scale) - self.dim))

    def _move(self, left: Tensor, clock: Tensor, z: Tensor, scale: Tensor, shift: Tensor) -> Tensor:
        times = self.times
        if self.own is None:
            weight = 0.5 * self.shared * scale[0]
            return torch.addcmul(clock @ weight[:times] + left[:, None] * shift[0], clock @ weight[times:], z)
        own: Tensor = self.own
        dense: Tensor | None = self.dense
        if self.relevance is not None:
            rows, last = gain_of(self.relevance, self.pace)[:, None].split([len(own), 1])
            own, dense = own * rows, None if dense is None else dense * last
        weight = (0.5 * self.shared + self.gain * own) * scale
        move = clock @ torch.cat([weight[:1] + shift, weight[1:times]])
        if self.shift_only:
            return move
        move = torch.addcmul(move, clock @ weight[times:], z)
        if dense is not None:
            move = torch.addmm(move, z * left[:, None], dense * (scale * self.dense_gain))
        return move
