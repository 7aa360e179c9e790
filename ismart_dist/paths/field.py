"""The current guess of the solution, as the schemes see it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .jet import Jet, ValueAndGradient

Field = Callable[[Tensor, Tensor], Tensor]
"""u(t, x): (B,) and (B, d) to (B,)."""


@dataclass(frozen=True)
class Prepared:
    """A field with a faster way to its value and gradient."""

    field: Field
    with_gradient: ValueAndGradient
    scale: Tensor

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        return self.field(t, x)


def scale_of(field: Field, x: Tensor) -> Tensor:
    """(d,): the size of each coordinate. A network has measured it, and for a plain function a tenth of one will do."""
    scale = getattr(field, "scale", None)
    return x.new_full(x.shape[1:], 0.1) if scale is None else scale


def evened(field: Field, move: Tensor) -> Tensor:
    """`move` with all coordinates in like units, those of their mean square. So its length favours none of them."""
    scale = scale_of(field, move)
    return move * (scale.square().mean().sqrt() / scale)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def slopes(output: Tensor, *leaves: Tensor, graph: bool = False) -> tuple[Tensor, ...]:
    """The gradient of each row of `output`; zero where it does not depend on a leaf."""
    if not output.requires_grad:
        return tuple(torch.zeros_like(leaf) for leaf in leaves)
    return torch.autograd.grad(output.sum(), leaves, create_graph=graph, materialize_grads=True)


def value_and_gradient(field: Field, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """u and ∇u, cut from any graph unless the field is a `Jet`."""
    if isinstance(field, Jet | Prepared):
        return field.with_gradient(t, x)
    with torch.enable_grad():
        leaf = x.detach().requires_grad_()
        u = field(t, leaf)
        return u.detach(), slopes(u, leaf)[0]


def evaluate(field: Field, t: Tensor, x: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
    """u, and ∇u only if it is needed."""
    return value_and_gradient(field, t, x) if gradient else (field(t, x), None)


def directional_difference(field: Field, t: Tensor, x: Tensor, direction: Tensor) -> Tensor:
    """direction·∇u without autograd: (u(x + εv) − u(x − εv)) / 2ε, with ε balanced against rounding."""
    size = torch.finfo(x.dtype).eps ** (1 / 3) * (1 + x.abs().amax(-1))
    step = size / direction.abs().amax(-1).clamp(min=1e-20)
    move = step[:, None] * direction
    return (field(t, x + move) - field(t, x - move)) / (2 * step)


def slope_along(field: Field, t: Tensor, x: Tensor, direction: Tensor, du: Tensor | None) -> Tensor:
    """direction·∇u, by a difference if ∇u is not at hand."""
    return directional_difference(field, t, x, direction) if du is None else dot(direction, du)
