"""From a network to u. Where the holder may stop, the network gives the value of going on."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..problem import Problem

LEAST_SIZE = 1e-3
"""Of the size of u on the trial paths, for a region on which u happens to vanish."""


def may_stop(problem: Problem, t: Tensor) -> Tensor:
    """At which of the times `t` the holder has the choice."""
    if problem.obstacle is None or problem.obstacle.always or problem.calendar is None:
        return torch.full_like(t, problem.obstacle is not None, dtype=torch.bool)
    return problem.calendar.allows_stopping(t)


def stopping_gain(problem: Problem, t: Tensor, x: Tensor, continuation: Tensor) -> Tensor:
    """By how much stopping beats going on; −∞ where the holder has no choice."""
    if problem.obstacle is None:
        return torch.full_like(t, -torch.inf)
    return problem.obstacle.gain(t, x, continuation).where(may_stop(problem, t), -torch.inf)


class Sizes(NamedTuple):
    typical: float
    """The root mean square of u over the region at t = 0, which a doubt is held against."""
    largest: float
    """The most that u was seen to be, there or on a wall."""


@torch.no_grad()
def sizes_of(problem: Problem, network: Any, value_scale: float) -> Sizes:
    x = problem.region.sample(max(2, min(256, 2**18 // problem.dim)), problem.dim).to(next(network.parameters()))
    u = Value(problem, network)(t := x.new_zeros(len(x)), x).nan_to_num(0, 0, 0)
    data = u if problem.absorbing is None else problem.b(t, problem.absorbing.project(x)).nan_to_num(0, 0, 0)
    typical = max(float(u.square().mean().sqrt()), LEAST_SIZE * value_scale)
    return Sizes(typical, max(float(u.abs().max()), float(data.abs().max()), value_scale))


@dataclass(frozen=True)
class Value:
    """u(t, x), for the problem that was solved: x holds the parameters too."""

    problem: Problem
    network: Any

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        u, obstacle = self.network(t, x), self.problem.obstacle
        if obstacle is None:
            return u
        payoff = obstacle.payoff(t, x)
        return payoff.where(may_stop(self.problem, t) & (obstacle.sign * (payoff - u) > 0), u)
