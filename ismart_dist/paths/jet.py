"""u and ∇u of a network as one differentiable operation, so that a whole path can be differentiated cheaply."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ..problem import Problem

ValueAndGradient = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
REACH = 0.02
"""The length of a difference, in units of the coordinates' sizes. It grows as d^¼, to stay above rounding."""


class Rounds(Protocol):
    """A network that has rounded the data."""

    def jumps_in(self, name: str) -> bool: ...
    def rounded_event(self, name: str, left: Tensor, x: Tensor, t: Tensor, u: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Jet:
    """A field whose value and gradient autograd can follow back to x, with no graph of the network kept.

    The backward pass needs ∇²u·v, and takes it from one more gradient of the network, at x + εv.
    """

    evaluate: ValueAndGradient
    scale: Tensor
    """(d,): the size of each coordinate."""
    through_exits: bool = True
    """Whether a path's chance of leaving at a wall is differentiated too. See `for_targets`."""
    rounding: Rounds | None = None
    """What gives a slope to the jumps of the data, which the derivative of a path would else miss."""

    @classmethod
    def for_targets(cls, problem: Problem, evaluate: ValueAndGradient, scale: Tensor, network: Any = None) -> "Jet":
        """As training needs it.

        Unless the network takes the boundary data by construction, its mismatch at the wall puts a layer into the
        targets that is one step wide, and far steeper than u. So the chance of an exit is then held fixed. The exact
        solution is still a fixed point, and the slope across the wall is learned from the values of u.
        """
        rounding = network if hasattr(network, "rounded_event") else None
        return cls(evaluate, scale, bool(problem.exact_faces(scale[None])), rounding)

    def jumps_in(self, name: str) -> bool:
        return self.rounding is not None and self.rounding.jumps_in(name)

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        return self.with_gradient(t, x)[0]

    def with_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return _Follow.apply(self, t, x)

    def hessian_times(self, t: Tensor, x: Tensor, du: Tensor, v: Tensor) -> Tensor:
        """∇²u·v. The sign of ε follows that of v, so the result is odd in v, and of mean zero for a symmetric v."""
        scaled = v / self.scale
        size = scaled.norm(dim=1, keepdim=True).copysign(scaled.sum(1, keepdim=True)) / (REACH * x.shape[1] ** 0.25)
        return (self.evaluate(t, torch.addcdiv(x, v, size.where(size != 0, 1.0)))[1] - du).mul_(size)


class _Follow(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, jet: Jet, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        u, du = jet.evaluate(t, x)
        ctx.jet = jet
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(t, x, du)
        return u, du

    @staticmethod
    def backward(ctx: Any, *weights: Tensor | None) -> tuple[None, None, Tensor | None]:
        (t, x, du), (on_u, on_du) = ctx.saved_tensors, weights
        total = None if on_du is None else ctx.jet.hessian_times(t, x, du, on_du)
        if on_u is not None:
            total = on_u[:, None] * du if total is None else total.addcmul_(on_u[:, None], du)
        return None, None, total
