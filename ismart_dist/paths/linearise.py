"""The equation, linearised about the current network at a set of points."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem
from ..problem.control import Stakes
from .field import Field, dot, slopes, value_and_gradient
from .policy import Choice, choose


class Local(NamedTuple):
    """With H = μ·∇u − f, where μ counts only if it depends on the solution."""

    t: Tensor
    x: Tensor
    u: Tensor
    du: Tensor
    hamiltonian: Tensor
    linear_drift: Tensor | None
    """∂H/∂(∇u), the drift along which errors of the network travel."""
    growth: Tensor
    """∂H/∂u, the rate at which they grow."""
    anchor: Tensor | None = None
    """If autograd follows the path: the tensor x from which all of these were computed."""
    choice: Choice | None = None
    """The best control, if the problem has one. Its drift and its cost are no part of H."""

    @property
    def action(self) -> Tensor | None:
        return None if self.choice is None else self.choice.action

    @property
    def stakes(self) -> Stakes:
        assert self.choice is not None
        return Stakes(self.du, self.choice.hessian, self.u, self.choice.gains)

    @property
    def feedback(self) -> Tensor | None:
        """The part of the drift that follows the network."""
        if self.choice is None or self.linear_drift is None:
            return self.linear_drift if self.choice is None else self.choice.pull
        return self.choice.pull + self.linear_drift


def has_free_drift(problem: Problem) -> bool:
    """Whether paths can follow μ without asking the network."""
    return not problem.drift.uses("u", "du") and not problem.drift.is_zero


def hamiltonian(problem: Problem, t: Tensor, x: Tensor, u: Tensor, du: Tensor, a: Tensor | None = None) -> Tensor:
    value = -problem.f(t, x, u, du, a)
    return value + dot(problem.mu(t, x, u, du), du) if problem.drift.uses("u", "du") else value


def linearise(problem: Problem, field: Field, t: Tensor, x: Tensor, continuation: Tensor | None = None) -> Local:
    """With `continuation`, H sees only that share of ∇u."""
    u, du = value_and_gradient(field, t, x)
    choice = None if problem.control is None else choose(problem, field, t, x, u, du)
    steered = problem.drift.uses("u", "du") or problem.source.uses("du")
    followed = u.requires_grad
    with torch.enable_grad():
        leaf_u, leaf_du = (u, du) if followed else (u.detach().requires_grad_(), du.detach().requires_grad_(steered))
        seen = leaf_du if continuation is None else continuation * leaf_du
        value = hamiltonian(problem, t, x, leaf_u, seen, None if choice is None else choice.action.detach())
        found = slopes(value, leaf_u, *[leaf_du] * steered, graph=followed)
    # A kink such as |∇u| has no slope at zero. Any finite choice keeps the target's fixed point.
    growth, linear_drift = found[0].nan_to_num(0, 0, 0), found[1].nan_to_num(0, 0, 0) if steered else None
    if followed:
        return Local(t, x, u, du, value, linear_drift, growth, x, choice)
    return Local(t, x, u, du, value.detach(), linear_drift, growth, None, choice)
