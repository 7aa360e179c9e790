"""The regression loss, as a module that an engine can wrap."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .staging import Stager

Found = tuple[Tensor, tuple[Tensor | None, ...]]
"""A loss, and its gradient in each parameter."""


@dataclass
class Samples:
    """Regression data. The weights of all ranks and chunks together define the global loss."""

    t: Tensor
    x: Tensor
    target: Tensor
    weight: Tensor
    slope: Tensor | None = None
    """Targets for ∇u, (B, d)."""
    slope_weight: Tensor | None = None
    metric: Tensor | None = None
    """(1, d): the weight of each coordinate of ∇u."""
    relief: Tensor | None = None
    """(B,): the share of that weight which is taken off an error along the network's own ∇u."""

    def columns(self) -> list[Tensor]:
        return [column for column in vars(self).values() if column is not None]


def square_along(vectors: Tensor, directions: Tensor, metric: Tensor) -> Tensor:
    """The squared length of each vector's projection on its direction, which may be zero."""
    length = (directions.square() @ metric).sqrt() + torch.finfo(metric.dtype).tiny ** 0.5
    return ((vectors * directions) @ metric / length).square()


def squared_error(
    field: Callable[..., Tensor], t: Tensor, x: Tensor, target: Tensor, weight: Tensor, *slopes: Tensor
) -> Tensor:
    """Of the columns of `Samples`."""
    if not slopes:
        return (weight * (field(t, x) - target).square()).sum()
    slope, slope_weight, (metric,), relief = slopes
    u = field(t, leaf := x.detach().requires_grad_())
    (du,) = torch.autograd.grad(u.sum(), leaf, create_graph=True)
    error = du - slope
    squares = error.square() @ metric - relief * square_along(error, du.detach(), metric)
    return weight @ (u - target).square() + slope_weight @ squares


class Regression(nn.Module):
    """One staged function gives the loss and its gradients. `backward` then hands them over."""

    def __init__(self, network: nn.Module, stager: Stager) -> None:
        super().__init__()
        self.network, self._own = network, list(network.parameters())
        self.loss_and_gradients = stager.stage(
            "regression", partial(_loss_and_gradients, network, self._own), gives="sums"
        )

    def forward(self, *columns: Tensor) -> Tensor:
        return _Known.apply(self.loss_and_gradients(columns), *self._own)


def _loss_and_gradients(network: nn.Module, parameters: Sequence[Tensor], columns: Sequence[Tensor]) -> Found:
    with torch.enable_grad():
        loss = squared_error(network, *columns)
    return loss.detach(), torch.autograd.grad(loss, parameters, allow_unused=True)


class _Known(torch.autograd.Function):
    """A loss whose gradients are already known."""

    @staticmethod
    def forward(ctx: Any, found: tuple[Tensor, Any], *parameters: Tensor) -> Tensor:
        loss, ctx.gradients = found
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, *scale: Tensor) -> Any:
        return None, *(None if gradient is None else gradient * scale[0] for gradient in ctx.gradients)
