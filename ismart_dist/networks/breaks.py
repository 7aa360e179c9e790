"""The part of the ansatz for dates and obstacles.

Just before a date, u is a known function Φ(x, u) of the value just after it, with kinks or jumps of its own. So

    u = Φ(x + learned move, N) + √(time to the date)·correction

where Φ is rounded as g is, and the smooth rest N of the network stands for the value after the date. Nothing forces N
to equal that value: the targets hold the difference. An obstacle is treated as a date that is always close.
For a decision, Φ is a rounded maximum over its actions, each with an N of its own.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import count

import torch
from torch import Tensor, nn

from ..problem import Problem
from ..problem.constants import like
from ..problem.functions import Coefficient
from .clock import root_of
from .evolved import Evolved, Found, Site, find_sites
from .foresight import Foresight
from .normalisation import Normalisation
from .transport import FiniteGradient, Transport

MOST_RULES = 32
"""Every Φ is evaluated at every point. With more of them, each holds little of u, and the network goes without."""
MOST_MARKED = 32
"""Up to this many periods, each has a feature of its own."""
CHOICE_WIDTH = 0.5
"""The first width of the choice between actions, as a share of the core's unit, a whole horizon before its date."""
OBSTACLE_SHARE = 0.1
"""The rounding of an obstacle starts as that of a date which is this share of the time left away."""
OBSTACLE_GAIN = 0.1
"""Where the holder stops, u and the payoff differ by a step's interest, so the correction must move gently."""


def rules_of(problem: Problem) -> list[Coefficient]:
    """The functions Φ: those of the dates, and then that of an obstacle."""
    dated = (
        [] if problem.calendar is None else [action.value for rule in problem.calendar.rules for action in rule.actions]
    )
    return dated + ([problem.obstacle.better] if problem.obstacle is not None and problem.obstacle.always else [])


def find_break_sites(problem: Problem, x: Tensor, kicks: Tensor) -> list[Found]:
    """`find_sites` for each Φ. A flattened g, or payoff, stands in for u, so that it crosses the payoff."""
    if not 0 < len(rules_of(problem)) <= MOST_RULES:
        return []
    rules = [] if problem.calendar is None else problem.calendar.rules
    times = [float(rule.times[len(rule.times) // 2]) for rule in rules for _ in rule.actions]
    known = problem.g if problem.horizon else lambda x: problem.obstacle.payoff(x[:, 0], x)  # type: ignore[union-attr]
    level = known(x).nanmean()

    def others(time: float, x: Tensor) -> dict[str, Tensor]:
        return {"t": x.new_full((len(x),), time), "u": (known(x) + level) / 2}

    return [find_sites(rule, x, kicks, False, partial(others, t)) for rule, t in zip(rules_of(problem), [*times, 0.0])]


def _soft_maximum(values: Tensor, width: Tensor) -> Tensor:
    """Over the first axis. A value that is not finite is that of an action which is not allowed."""
    allowed = values.abs() < torch.inf
    top = values.where(allowed, -torch.inf).amax(0).nan_to_num(0, 0, 0).detach()
    terms = ((values.where(allowed, top) - top) / width).exp() * allowed
    return top + width * terms.sum(0).clamp(min=1e-6).log()


class Breaks(nn.Module):
    def __init__(self, problem: Problem, sites: list[list[Site]], pooled: bool, own_gain: float, family: int) -> None:
        super().__init__()
        self.rounded = nn.ModuleList(Evolved(own, own_gain, family) for own in sites)
        dated, periods = (
            problem.calendar is not None,
            0 if problem.calendar is None else len(problem.calendar.edges) - 1,
        )
        self.transport = Transport(problem.moving, not pooled, pooled, 1.0, False, own_gain, family) if dated else None
        self.times, self.marks = 3 * dated, periods * (periods <= MOST_MARKED)
        """How many features `clock` and `period_marks` give."""
        decisions = [rule for rule in problem.calendar.rules if rule.decides] if problem.calendar else []
        self.outputs = 1 + sum(len(rule.actions) for rule in decisions)
        """Of the core. For each decision, they give the width of the choice and the N of each action but the first."""

    @staticmethod
    def _to_date(problem: Problem, t: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The period; the time to its end, as a share of the horizon and of the period; and its end as a share."""
        calendar = problem.calendar
        assert calendar is not None
        period, edges = calendar.period(t), like(calendar.edges, t)
        start, end = edges[period], edges[period + 1]
        left = (end - t).clamp(min=0)
        return period, left / calendar.horizon, left / (end - start), end / calendar.horizon

    def clock(self, problem: Problem, t: Tensor) -> Tensor:
        """Features of time that jump on each date."""
        if problem.calendar is None:
            return t.new_zeros(len(t), 0)
        _, _, share, end = self._to_date(problem, t)
        return torch.stack([2 * root_of(share) - 1, *(torch.cos(k * math.pi * end) / k for k in (1, 2))], 1)

    def period_marks(self, problem: Problem, t: Tensor) -> Tensor:
        if problem.calendar is None:
            return t.new_zeros(len(t), 0)
        return (problem.calendar.period(t)[:, None] == torch.arange(self.marks, device=t.device)).to(t.dtype)

    def forward(
        self,
        problem: Problem,
        t: Tensor,
        x: Tensor,
        z: Tensor,
        normalisation: Normalisation,
        foresight: Foresight | None,
        family: Tensor | None,
        smooth: Tensor,
        outputs: list[Tensor],
        size: Tensor,
        exact: bool,
    ) -> Tensor:
        """If `exact`, an obstacle is not rounded at T. A date begins its period, so some time is always left to it."""
        u, rules, correction = smooth, rules_of(problem), size * outputs[-1]

        def rounded(index: int, left: Tensor, exact: bool = False) -> Callable[..., Tensor]:
            def call(x: Tensor, t: Tensor, u: Tensor) -> Tensor:
                x, u = FiniteGradient.apply(x), FiniteGradient.apply(u)
                return FiniteGradient.apply(self.rounded[index](rules[index], left, family, exact, x, t=t, u=u))

            return call

        if problem.calendar is not None and self.transport is not None:
            period, left, share, _ = self._to_date(problem, t)
            move, numbers, further = (
                self.transport(left, root_of(left), z, normalisation, family),
                count(),
                iter(outputs),
            )
            y = x + (move if foresight is None else foresight.between_dates(move, left, normalisation.shift))
            for rule in problem.calendar.rules:
                afters = [u, *(u + size * next(further) for _ in rule.actions[1:])]
                values = [rounded(next(numbers), left)(y, rule.date(period, x), after) for after in afters]
                if rule.decides:
                    width = CHOICE_WIDTH * size * root_of(left) * next(further).clamp(-8, 8).exp() + 1e-6 * size
                    values = [rule.sign * _soft_maximum(rule.sign * torch.stack(values), width)]
                u = values[0].where(rule.acts(period), u)
            u = u + 0 * y[:, 0]  # a Φ need not depend on x, but DDP awaits a gradient for every weight
            u = u + correction * root_of(share) * (period < len(problem.calendar.dates))
        if problem.stops_at_any_time:
            left = problem.time_left(t) if problem.horizon else torch.ones_like(t)
            u = rounded(len(rules) - 1, OBSTACLE_SHARE * left, exact)(x, t, u) + OBSTACLE_GAIN * correction * root_of(
                left
            )
        return u
