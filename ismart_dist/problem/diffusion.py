"""Every form of σ, reduced to its action on noise."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import ProblemError
from .functions import Coefficient
from .probing import Places

Action = Callable[[Tensor], Tensor]
"""σ at fixed points: maps noise (B, q) to σ·noise (B, d)."""


@dataclass(frozen=True)
class Operator:
    """A σ too large to store. `apply` takes `dw` (B, q) and any of t, x, u, and returns σ·dw (B, d)."""

    apply: Callable[..., Tensor]
    noise_dim: int | None = None


class Diffusion:
    """A number, diagonal, matrix, function or operator, behind one interface."""

    def __init__(
        self,
        given: Any,
        variables: list[str],
        usual: Mapping[str, Tensor],
        x: Tensor,
        t: Tensor,
        u: Tensor,
        passive: int,
    ) -> None:
        """The last `passive` coordinates never move."""
        rows, dim = x.shape
        operator = given if isinstance(given, Operator) else None
        self.coefficient = Coefficient("diffusion", operator.apply if operator else given, [*variables, "dw"], usual)
        self.noise_dim = operator.noise_dim if operator and operator.noise_dim is not None else dim
        self.passive, self.entries = passive, dim
        """How many numbers σ takes at one point."""
        if operator or self.coefficient.uses("dw"):
            self.form = "operator"
            self._probe_operator(x, t, u)
            return
        shape = self.coefficient.probe(["B", "B,d", "B,d,q"], x, t=t, u=u)
        if self.coefficient.function is not None:
            self.form = "matrices" if len(shape) == 3 else "diagonal" if shape == (rows, dim) else "scalars"
        elif shape in ((), (dim,)):
            self.form = "diagonal"
        elif len(shape) == 2 and shape[0] == dim and shape[1] > 0:
            self.form = "matrix"
        else:
            raise ProblemError(
                f"`diffusion` has shape {shape}, but the problem has {dim} coordinates. Give a number, "
                f"a diagonal ({dim},), a matrix ({dim}, q), a function or an Operator."
            )
        if self.form in ("matrix", "matrices"):
            self.noise_dim = shape[-1]
        if self.form == "diagonal":  # noise that moves nothing would only dilute the control variate
            self.noise_dim -= passive
        if self.form == "matrices":
            self.entries = dim * self.noise_dim

    def _probe_operator(self, x: Tensor, t: Tensor, u: Tensor) -> None:
        if not self.coefficient.uses("dw") or not isinstance(self.noise_dim, int) or self.noise_dim < 1:
            raise ProblemError(
                "The Operator in `diffusion` needs a function with the parameter `dw` (the noise), "
                "and a `noise_dim` of 1 or more."
            )
        noise = torch.linspace(-1, 2, len(x) * self.noise_dim, dtype=x.dtype).view(len(x), -1)
        self.coefficient.probe(["B,d"], x, t=t, u=u, dw=noise)

    def check_linear(self, places: Places) -> None:
        """Refuse an operator that is not additive in the noise, for small and for large noise."""
        coefficient = self.coefficient
        for size in (0.3, 30.0) if self.form == "operator" else ():
            points = places.around(coefficient.example, max(2, min(64, 2**16 // self.entries)), 0.3, 0)
            first, second = size * points["dw"], size * points["dw"].flip(0).roll(1, 1)
            linear = True
            with suppress(Exception):  # it need not be defined where no path goes
                one, two, both = (coefficient.at(points | {"dw": dw}) for dw in (first, second, first - 2 * second))
                linear = (both - one + 2 * two).nan_to_num(0, 0, 0).norm() <= 1e-4 * both.nan_to_num(0, 0, 0).norm()
            if not linear:
                raise ProblemError("`diffusion` is not linear in `dw`. Return σ·dw, and put the rest in `drift`.")

    def uses(self, *names: str) -> bool:
        return self.coefficient.uses(*names)

    @property
    def is_constant(self) -> bool:
        return not self.uses("t", "x", "u", "a") and (self.coefficient.flow is None or not self.uses("m"))

    def at(self, t: Tensor, x: Tensor, u: Tensor | None, a: Tensor | None = None, **peers: Tensor) -> Action:
        if self.form == "operator":
            return lambda noise: self.coefficient(x, t=t, u=u, a=a, dw=noise, **peers)
        sigma = self.coefficient(x, t=t, u=u, a=a, **peers)
        if self.form == "matrix":
            return lambda noise: noise @ sigma.T
        if self.form == "matrices":
            return lambda noise: (sigma @ noise[:, :, None])[:, :, 0]
        factor = sigma.reshape(-1, 1) if self.form == "scalars" else sigma
        if self.noise_dim < x.shape[1]:
            return lambda noise: factor * torch.nn.functional.pad(noise, (0, x.shape[1] - noise.shape[1]))
        return lambda noise: factor * noise

    @property
    def is_diagonal(self) -> bool:
        return self.form in ("diagonal", "scalars")

    def matrices(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """σ as (B, d, q), for a function that is not diagonal. An operator is applied to each unit vector."""
        if self.form == "matrices":
            return self.coefficient(x, t=t, a=a)
        rows, size = len(x), self.noise_dim
        units = torch.eye(size, dtype=x.dtype, device=x.device).repeat(rows, 1)
        t, x, a = (part.repeat_interleave(size, 0) for part in (t, x, a))
        return self.at(t, x, None, a)(units).view(rows, size, -1).mT

    def variance_along(self, action: Action, direction: Tensor) -> Tensor:
        """|σᵀ·direction|², as (B,)."""
        if self.is_diagonal:
            return action(direction).square().sum(-1)
        return self.transposed(action, direction).square().sum(-1)

    def transposed(self, action: Action, direction: Tensor) -> Tensor:
        """σᵀ·direction, as (B, q)."""
        if self.is_diagonal:
            return action(direction)[:, : self.noise_dim]
        with torch.enable_grad():
            noise = direction.new_zeros(len(direction), self.noise_dim).requires_grad_()
            return torch.autograd.grad(action(noise), noise, direction, retain_graph=True)[0]

    def __str__(self) -> str:
        return str(self.coefficient)
