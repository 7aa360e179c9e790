"""From a network to u. Where the holder may stop, the network gives the value of going on."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..problem import Problem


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
