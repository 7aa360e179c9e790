"""The regression loss, as a module that an engine can wrap."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from .compiler import Compiler
from .replay import Replayer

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
    """(d,): the weight of each coordinate of ∇u."""

    def columns(self) -> list[Tensor]:
        return [column for column in vars(self).values() if column is not None]


def squared_error(
    field: Callable[..., Tensor], t: Tensor, x: Tensor, target: Tensor, weight: Tensor, *slopes: Tensor
) -> Tensor:
    """Of the columns of `Samples`."""
    if not slopes:
        return (weight * (field(t, x) - target).square()).sum()
    slope, slope_weight, metric = slopes
    u = field(t, leaf := x.detach().requires_grad_())
    (du,) = torch.autograd.grad(u.sum(), leaf, create_graph=True)
    return weight @ (u - target).square() + slope_weight @ ((du - slope).square() @ metric)


def field_with(network: nn.Module, weights: dict[str, Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    """The network with other tensors in place of its own, as a compiled function needs it."""

    def field(t: Tensor, x: Tensor) -> Tensor:
        return functional_call(network, weights, (t, x))

    field.scale = weights["normalisation.scale"]  # type: ignore[attr-defined]
    return field


class Regression(nn.Module):
    """One fused function can give the loss and its gradients. `backward` then hands them over."""

    def __init__(self, network: nn.Module, compiler: Compiler | None, replayer: Replayer | None = None) -> None:
        super().__init__()
        self.network = network
        self._own, fixed = dict(network.named_parameters()), dict(network.named_buffers())
        self.fused: Callable[[Sequence[Tensor]], Found] | None = None
        if compiler is not None:
            self.fused = partial(compiler.fuse("regression", partial(_as_pure_function, network)), self._own, fixed)
        elif replayer is not None:
            self.fused = replayer.fuse("regression", partial(_loss_and_gradients, network, self._own))

    def forward(self, *columns: Tensor) -> Tensor:
        if self.fused is None:
            return squared_error(self.network, *columns)
        return _Known.apply(self.fused(columns), *self._own.values())


def _loss_and_gradients(field: Callable[..., Tensor], leaves: Mapping[str, Tensor], columns: Sequence[Tensor]) -> Found:
    with torch.enable_grad():
        loss = squared_error(field, *columns)
    return loss.detach(), torch.autograd.grad(loss, list(leaves.values()), allow_unused=True)


def _as_pure_function(
    network: nn.Module, parameters: dict[str, Tensor], buffers: dict[str, Tensor], columns: Sequence[Tensor]
) -> Found:
    leaves = {name: value.detach().requires_grad_() for name, value in parameters.items()}
    return _loss_and_gradients(field_with(network, leaves | buffers), leaves, columns)


class _Known(torch.autograd.Function):
    """A loss whose gradients are already known."""

    @staticmethod
    def forward(ctx: Any, found: tuple[Tensor, Any], *parameters: Tensor) -> Tensor:
        loss, ctx.gradients = found
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, *scale: Tensor) -> Any:
        return None, *(None if gradient is None else gradient * scale[0] for gradient in ctx.gradients)
