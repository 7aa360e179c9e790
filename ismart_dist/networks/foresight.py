"""The part of the ansatz for dates that move the state.

u(t, x) resembles g at the point to which the remaining dates would move x, if nothing else happened. To compose them
would take a call for each date. So that point is taken as x + c·(move(x) − x), with a factor c for each period and each
coordinate that is fitted once. This is exact for dividends, running sums and means, resets and running extremes.
"""

import torch
from torch import Tensor, nn

from ..problem import Problem
from ..problem.events import Rule
from ..problem.functions import watch_values

MOST_NUMBERS = 2**22
"""In the table of factors. A larger one has a single column for all coordinates."""


def moving_rules(problem: Problem) -> list[Rule]:
    """The events that move the state whatever the holder does."""
    rules = [] if problem.calendar is None else problem.calendar.events
    return [rule for rule in rules if not rule.decides and rule.actions[0].move is not None]


def _next_move(rule: Rule, period: Tensor, x: Tensor) -> Tensor:
    return rule.actions[0].move(x, t=rule.date(period, x)).reshape(x.shape) - x


class Foresight(nn.Module):
    factors: Tensor
    """(rules, periods, d)."""
    is_free: Tensor
    """(d,): zero for a coordinate that moves only on dates. No learned move may carry it across a threshold."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        assert problem.calendar is not None
        shape = len(moving_rules(problem)), len(problem.calendar.edges) - 1
        columns = problem.dim if shape[0] * shape[1] * problem.dim <= MOST_NUMBERS else 1
        self.register_buffer("factors", torch.zeros(*shape, columns))
        self.register_buffer("is_free", torch.ones(problem.dim))

    @torch.no_grad()
    @watch_values(False)
    def fit(self, problem: Problem, x: Tensor, speeds: Tensor) -> None:
        """At points `x` of trial paths, between whose dates the coordinates have those `speeds`, (B, d)."""
        self.is_free.copy_(speeds.nan_to_num(0, 0, 0).any(0))
        axes = (0,) if self.factors.shape[2] > 1 else (0, 1)
        for rule, factors in zip(moving_rules(problem), self.factors):
            for number in reversed(range(len(factors) - 1)):  # the table of the next period stands for all later dates
                period = torch.full((len(x),), number, device=x.device)
                after = rule.moved(period, x)[0]
                whole = after + factors[number + 1] * _next_move(rule, period + 1, after) - x
                one = _next_move(rule, period, x)
                factors[number] = ((whole * one).nansum(axes) / one.square().nansum(axes)).nan_to_num(0, 0, 0)

    def forward(self, problem: Problem, t: Tensor, x: Tensor) -> Tensor:
        assert problem.calendar is not None
        period = problem.calendar.period(t)
        for rule, factors in zip(moving_rules(problem), self.factors):
            factor = factors[period]
            x = x + (factor * _next_move(rule, period, x)).where(factor != 0, 0.0)
        return x

    def between_dates(self, move: Tensor, left: Tensor, shift: Tensor) -> Tensor:
        """A learned move, less the mean `shift` of the trial paths that it starts from: the dates are part of that."""
        return (move - left[:, None] * shift) * self.is_free
