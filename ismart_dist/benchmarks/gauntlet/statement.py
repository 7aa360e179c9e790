"""A problem as formulas, with its solution. Changes of variable act on this, and the last step makes it a `Problem`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ismart_dist import Control, Event, Jumps, Operator, Reflecting, Stopping, domains

from .formulas import DW, Formula, Term, equals, put, stated

Solution = Callable[[float, Tensor, int], Tensor]
"""u at one time and at the rows of x, which autograd follows. It is NaN where it is not to be trusted.

Each level, the third argument, refines every grid and quadrature of the level before.
"""


@dataclass(frozen=True)
class Equation:
    """The arguments of a `Problem`, as terms. A part that is absent is None."""

    horizon: float | None
    terminal: Term = None
    drift: Term = 0.0
    noise: Term = 0.0
    """The factor on each row of σ; see `Mixing`."""
    source: Term = 0.0
    boundary: Term = None
    """Dirichlet data."""
    flux: Term = None
    robin: float = 0.0
    """∂u/∂n + robin·u = flux."""
    jump: Term = None
    jump_rate: Term = 0.0
    event: Term = None
    event_dates: tuple[float, ...] = ()
    payoff: Term = None
    exercise_dates: tuple[float, ...] | None = None
    controls: int = 0
    cost: Term = 0.0
    bounds: tuple[float, float] | None = None
    flipped: bool = False
    """Whether the control maximises and whoever stops pays, which is the other way round otherwise."""

    def put(self, **values: Term) -> "Equation":
        """With symbols replaced in every term."""
        return replace(self, **{name: put(term, **values) for name, term in vars(self).items()})

    def mapped(self, function: Callable[[Term], Term], *names: str) -> "Equation":
        """With `function` applied to those of the named parts that are present."""
        parts = {name: getattr(self, name) for name in names}
        return replace(self, **{name: function(part) for name, part in parts.items() if part is not None})


@dataclass(frozen=True)
class Mixing:
    """σ = diag(noise)·[diag(own), shared], where `shared` is (d, q). Either block may be absent."""

    own: Term = 1.0
    shared: Tensor | None = None

    @property
    def variances(self) -> Term:
        """Of each coordinate, for a noise of one."""
        return (0.0 if self.own is None else self.own**2) + (0.0 if self.shared is None else (self.shared**2).sum(1))

    def variance_along(self, direction: Term) -> Term:
        """|σᵀ·direction|², for a noise of one."""
        own = 0.0 if self.own is None else ((direction * self.own) ** 2).sum(-1)
        return own + (0.0 if self.shared is None else ((direction @ self.shared) ** 2).sum(-1))

    def matrix(self, dim: int) -> Tensor:
        own = [] if self.own is None else [self.own * torch.eye(dim, dtype=torch.float64)]
        return torch.cat(own + ([] if self.shared is None else [self.shared]), 1)

    def diffusion(self, noise: Term, dim: int) -> Any:
        """In the simplest of the forms that a `Problem` takes."""
        if self.shared is None:
            return stated(noise * self.own)
        if self.own is None and not isinstance(noise, Formula):
            return torch.as_tensor(noise, dtype=torch.float64).reshape(-1, 1) * self.shared
        count = self.shared.shape[1]
        if self.own is None:
            return Operator(stated(noise * (DW @ self.shared.T)), count)
        return Operator(stated(noise * (DW[:, :dim] * self.own + DW[:, dim:] @ self.shared.T)), dim + count)


@dataclass(frozen=True)
class Domain:
    """A box between `low` and `high`, a torus of period `high`, a shell between those radii, or a signed distance."""

    kind: str
    low: Term = 0.0
    high: Term = 0.0
    centre: Term = 0.0
    distance: Term = None

    def stated(self) -> Any:
        if self.kind == "box":
            return domains.Box(self.low, self.high)
        if self.kind == "torus":
            return domains.Torus(self.high)
        if self.kind == "distance":
            return stated(self.distance)
        return domains.Shell(self.low, self.high, self.centre) if self.low else domains.Ball(self.high, self.centre)


@dataclass(frozen=True)
class Statement:
    equation: Equation
    solution: Solution
    cloud: Tensor
    """(n, d) points, spread over the place where the answer is of interest."""
    box: tuple[Tensor, Tensor] | None = None
    """The ends, each (d,), of a box that is such a place too."""
    mixing: Mixing = field(default_factory=Mixing)
    domain: Domain | None = None
    fills_domain: bool = False
    """Whether the box, or else the cloud, has the law that the domain has as a region."""

    @property
    def dim(self) -> int:
        return self.cloud.shape[1]

    def arguments(self) -> dict[str, Any]:
        """Those of `Problem`, but for the region."""
        equation = self.equation
        parts: dict[str, Any] = {
            name: stated(term) for name in ("drift", "source") if not equals(term := getattr(equation, name), 0)
        }
        if self.domain is not None:
            parts["domain"] = self.domain.stated()
        if equation.boundary is not None:
            parts["boundary"] = stated(equation.boundary)
        if equation.flux is not None:
            parts["boundary"] = Reflecting(stated(equation.flux), equation.robin)
        if equation.jump is not None:
            parts["jumps"] = Jumps(stated(equation.jump_rate), stated(equation.jump))
        if equation.event is not None:
            parts["events"] = [Event(equation.event_dates, stated(equation.event))]
        if equation.payoff is not None:
            parts["stopping"] = Stopping(stated(equation.payoff), equation.exercise_dates, minimise=equation.flipped)
        if equation.controls:
            low, high = equation.bounds or (None, None)
            parts["control"] = Control(equation.controls, stated(equation.cost), low, high, maximise=equation.flipped)
        parts["diffusion"] = self.mixing.diffusion(equation.noise, self.dim)
        return {"dim": self.dim, "horizon": equation.horizon, "terminal": stated(equation.terminal), **parts}
