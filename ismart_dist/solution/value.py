"""From a network to u. Where the holder may stop, the network gives the value of going on."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..paths.conditions import dates_of
from ..problem import Problem
from ..problem.constants import GAP, like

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


def best_action(problem: Problem, network: Any, t: Tensor, x: Tensor) -> Tensor:
    """Of the first decision on each of the dates `t`."""
    calendar = problem.calendar
    assert calendar is not None
    period = (t[:, None] - like(calendar.edges, t)[1:]).abs().argmin(1)
    found = torch.full_like(period, -1)
    for index, rule in reversed(list(enumerate(calendar.events))):
        if rule.decides:
            options = calendar.options(period, x, dates_of(problem).after(network), index)
            found = (rule.sign * options).argmax(0).where(rule.acts(period), found)
    if (stray := (found < 0) | ((t - like(calendar.edges, t)[period + 1]).abs() > GAP * calendar.horizon)).any():
        own = sorted({time for rule in calendar.events if rule.decides for time in rule.times.tolist()})
        asked = float(t[stray][0])
        nearest = min(own, key=lambda time: abs(time - asked))
        raise InputError(f"No decision is taken at t = {asked:.7g}. The nearest date of one is {nearest:.7g}.")
    return found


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
