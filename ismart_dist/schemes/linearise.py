"""The equation, linearised about the current network at a set of points."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem
from .field import Field, dot, slopes, value_and_gradient


class Local(NamedTuple):
    """With H = μ·∇u − f, where μ counts only if it depends on the solution."""

    t: Tensor
    x: Tensor
    u: Tensor
    du: Tensor
    hamiltonian: Tensor
    steering: Tensor | None
    """∂H/∂(∇u), the drift along which errors of the network travel."""
    growth: Tensor
    """∂H/∂u, the rate at which they grow."""
    anchor: Tensor | None = None
    """If autograd follows the path: the tensor x from which all of these were computed."""


def has_free_drift(problem: Problem) -> bool:
    """Whether paths can follow μ without asking the network."""
    return not problem.drift.uses("u", "du") and not problem.drift.is_zero


def hamiltonian(problem: Problem, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
    value = -problem.f(t, x, u, du)
    return value + dot(problem.mu(t, x, u, du), du) if problem.drift.uses("u", "du") else value


def linearise(problem: Problem, field: Field, t: Tensor, x: Tensor, easing: Tensor | None = None) -> Local:
    """With `easing`, H sees only that share of ∇u."""
    u, du = value_and_gradient(field, t, x)
    steered = problem.drift.uses("u", "du") or problem.source.uses("du")
    followed = u.requires_grad
    with torch.enable_grad():
        leaf_u, leaf_du = (u, du) if followed else (u.detach().requires_grad_(), du.detach().requires_grad_(steered))
        value = hamiltonian(problem, t, x, leaf_u, leaf_du if easing is None else easing * leaf_du)
        found = slopes(value, leaf_u, *[leaf_du] * steered, graph=followed)
    # A kink such as |∇u| has no slope at zero. Any finite choice keeps the target's fixed point.
    growth, steering = found[0].nan_to_num(0, 0, 0), found[1].nan_to_num(0, 0, 0) if steered else None
    if followed:
        return Local(t, x, u, du, value, steering, growth, x)
    return Local(t, x, u, du, value.detach(), steering, growth)
