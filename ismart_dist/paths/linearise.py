"""The equation, linearised about the current network at a set of points."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem
from ..problem.control import Stakes
from ..problem.system import for_each_component
from .field import Field, dot, slopes, value_and_gradient
from .policy import Choice, choose

Peers = dict[str, Tensor] | None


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
    """If autograd follows the path: the x from which all of these were computed. Under a stencil it has more rows."""
    choice: Choice | None = None
    """The best control, if the problem has one. Its drift and its cost are no part of H."""
    peers: Peers = None
    """In a system: all components at this point, and their gradients if a function asks for those."""
    coupling: Tensor | None = None
    """In a system: ∂H/∂u of each other component, (B, m)."""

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


def hamiltonian(
    problem: Problem, t: Tensor, x: Tensor, u: Tensor, du: Tensor, a: Tensor | None = None, peers: Peers = None
) -> Tensor:
    value = -problem.f(t, x, u, du, a, **peers or {})
    return value + dot(problem.mu(t, x, u, du, None, **peers or {}), du) if problem.drift.uses("u", "du") else value


def stated_feedback(problem: Problem, at: Local) -> Tensor | None:
    """The drift as the problem states it, if it depends on the solution."""
    return problem.mu(at.t, at.x, at.u, at.du, None, **at.peers or {}) if problem.drift.uses("u", "du") else None


def _peers(problem: Problem, field: Field, t: Tensor, x: Tensor) -> dict[str, Tensor]:
    count, parts = problem.system_size, (problem.source, problem.drift, problem.diffusion)
    times, points = for_each_component(t, x, count)
    if not any(part.uses("peer_slopes") for part in parts):
        return {"peers": field(times, points).view(-1, count)}
    u, du = value_and_gradient(field, times, points)
    return {"peers": u.view(-1, count), "peer_slopes": du[:, : problem.moving].unflatten(0, (-1, count))}


def linearise(problem: Problem, field: Field, t: Tensor, x: Tensor, continuation: Tensor | None = None) -> Local:
    """With `continuation`, H sees only that share of ∇u."""
    u, du = value_and_gradient(field, t, x)
    choice = None if problem.control is None else choose(problem, field, t, x, u, du)
    steered = problem.drift.uses("u", "du") or problem.source.uses("du")
    followed = u.requires_grad
    peers = _peers(problem, field, t, x) if problem.system_size else None
    with torch.enable_grad():
        leaf_u, leaf_du = (u, du) if followed else (u.detach().requires_grad_(), du.detach().requires_grad_(steered))
        leaves, given = [leaf_u, *[leaf_du] * steered], peers
        if peers is not None:
            leaves.append(peers["peers"] if followed else peers["peers"].detach().requires_grad_())
            given = peers | {"peers": leaves[-1]}
        seen = leaf_du if continuation is None else continuation * leaf_du
        value = hamiltonian(problem, t, x, leaf_u, seen, None if choice is None else choice.action.detach(), given)
        # A kink such as |∇u| has no slope at zero. Any finite choice keeps the target's fixed point.
        found = [slope.nan_to_num(0, 0, 0) for slope in slopes(value, *leaves, graph=followed)]
    linear_drift, coupling = found[1] if steered else None, None if peers is None else found[-1].detach()
    value, anchor = (value, x) if followed else (value.detach(), None)
    return Local(t, x, u, du, value, linear_drift, found[0], anchor, choice, peers, coupling)
