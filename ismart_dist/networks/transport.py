"""g at a learned, moved point: the terminal data carried back in time."""

from typing import Any

import torch
from torch import Tensor, nn

from .frame import Frame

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

    def __init__(self, dim: int, shift_only: bool, pooled: bool, damping: float, coupled: bool, gain: float) -> None:
        super().__init__()
        self.shift_only = shift_only
        rows = 3 if shift_only else 6
        self.shared = nn.Parameter(torch.zeros(rows, 1))
        self.own = None if pooled else nn.Parameter(torch.zeros(rows, dim))
        dense = 1 < dim <= DENSE_UP_TO and not shift_only and not pooled and coupled
        self.dense = nn.Parameter(torch.zeros(dim, dim)) if dense else None
        self.gain = gain
        self.dense_gain = damping / dim**0.5

    def forward(self, left: Tensor, root: Tensor, z: Tensor, frame: Frame) -> Tensor:
        """`left` is the share of the horizon left, and `root` about its square root."""
        clock = torch.stack([left, left.square(), root * (1 - left) / 3], 1)
        if self.own is None:
            weight = 0.5 * self.shared * frame.scale[0]
            return torch.addcmul(clock @ weight[:3] + left[:, None] * frame.shift[0], clock @ weight[3:], z)
        weight = (0.5 * self.shared + self.gain * self.own) * frame.scale
        move = clock @ torch.cat([weight[:1] + frame.shift, weight[1:3]])
        if self.shift_only:
            return move
        move = torch.addcmul(move, clock @ weight[3:], z)
        if self.dense is not None:
            move = torch.addmm(move, z * left[:, None], self.dense * (frame.scale * self.dense_gain))
        return move
