"""Events, decisions and exercise on dates: a step that ends on a date is worth what u is just before it.

The state takes its route through the date's events, and the path goes on from the end of that. The worth is then found
backwards along the route, from u at its end.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...problem import Problem
from ...problem.calendar import Calendar
from ...problem.constants import like
from ...problem.events import Rule
from ..field import Field, slopes
from ..jet import Jet
from .condition import Condition, Conditions, Outcome, Pick, Route, Segment

DETOURS, MOST_DETOURS = 2.0, 0.25
"""A path of training tries a random action on about so many dates, and at most on this share of them. Else a state
that the network thinks too little of would never be visited, and never be corrected."""
ROUNDING = 0.3
"""A jump is differentiated as if this share of the last step's noise came after it. That is 3% of a period's
variance, and falls with the step. Less would make the slopes noisier."""


def greedy(shortfall: Tensor) -> Tensor:
    return shortfall.argmin(0)


def runner_up(shortfall: Tensor) -> Tensor:
    """The second best action, or the best if no other is allowed."""
    least, order = shortfall.topk(2, 0, largest=False)
    return order[1].where(least[1] < torch.inf, order[0])


def exploring(luck: Tensor, scale: float, dates: int) -> Pick:
    """Now and then, any of the actions that fall short by less than `scale`. A larger loss stands for a prohibition."""
    share = luck / min(MOST_DETOURS, DETOURS / dates)

    def pick(shortfall: Tensor) -> Tensor:
        counts = (shortfall < scale).cumsum(0)
        return (counts <= share * counts[-1]).sum(0).where((share < 1) & (counts[-1] > 0), greedy(shortfall))

    return pick


@dataclass(frozen=True)
class AfterDate:
    """`calendar.After`, from a `field` that gives the value of going on."""

    dates: "Dates"
    field: Field

    def value(self, period: Tensor, x: Tensor) -> Tensor:
        calendar, obstacle = self.dates.calendar, self.dates.problem.obstacle
        u = self.field(t := like(calendar.edges, x)[period + 1], x)
        if calendar.exercise is not None:
            return calendar.before(period, x, u, [calendar.exercise])
        return u if obstacle is None else obstacle.better.per_row(x, t=t, u=u)

    def on_arrival(self, rule: Rule, period: Tensor, x: Tensor, later: Callable[[Tensor], Tensor]) -> Tensor:
        """An action that would break a state constraint is not allowed."""
        landed, outside, data = self.dates.walls.land(like(self.dates.calendar.edges, x)[period + 1], x)
        u, constraint = later(landed), self.dates.problem.constraint
        if constraint is not None and rule.decides:
            return u.where(~(constraint.is_outside(x) & rule.acts(period)), -rule.sign * torch.inf)
        return u if outside is None or data is None else data.where(outside & rule.acts(period), u)


@dataclass(frozen=True)
class Dates(Condition):
    problem: Problem
    calendar: Calendar
    walls: Conditions
    exercise: bool
    """Whether the holder may stop on the dates of exercise."""

    def after(self, field: Field) -> AfterDate:
        return AfterDate(self, field)

    def routed(self, segment: Segment, field: Field | None, pick: Pick) -> Segment:
        calendar = self.calendar
        if not (calendar.moves or calendar.decides):
            return segment
        period, points, choices = calendar.ending(segment.start_t, segment.t), [segment.x], list[Tensor | None]()
        forgone = torch.zeros_like(segment.t) if calendar.decides else None
        for index, rule in enumerate(calendar.events):
            moved, choice = torch.stack(rule.moved(period, points[-1])), None
            if rule.decides and field is not None and forgone is not None:
                options = calendar.options(period, points[-1], self.after(field), index)
                shortfall = rule.sign * (rule.best(options) - options)
                choice = pick(shortfall.detach())
                forgone = forgone + rule.sign * shortfall.gather(0, choice[None])[0]
            x = moved[0] if choice is None else moved.take_along_dim(choice[None, :, None], 0)[0]
            if self.walls:
                landed, outside, _ = self.walls.land(segment.t, x)
                x = landed.where(rule.acts(period)[:, None], x)
                period = period if outside is None else period.where(~outside, len(calendar.dates))  # it has ended
            choices.append(choice)
            points.append(x)
        return segment._replace(route=Route(points, choices, forgone))

    def apply(self, segment: Segment, u: Tensor, field: Field | None) -> Outcome:
        calendar, dated, followed = self.calendar, segment.dated, u.requires_grad
        assert dated is not None
        period, count = calendar.ending(segment.start_t, segment.t), len(calendar.events)
        points, choices, forgone = segment.route or Route([segment.x] * (count + 1), [None] * count, None)
        stays = torch.ones_like(u) if calendar.moves and self.problem.absorbing is not None else None
        with torch.enable_grad():
            worth = after = u if followed else u.detach().requires_grad_()
            if self.exercise and calendar.exercise is not None:
                worth = calendar.before(period, points[-1], worth, [calendar.exercise])
            for rule, x, moved, choice in reversed(list(zip(calendar.events, points, points[1:], choices))):
                if stays is not None:
                    _, outside, data = self.walls.land(segment.t, moved)
                    assert outside is not None and data is not None
                    leaves = outside & rule.acts(period)
                    worth, stays = data.where(leaves, worth), stays * ~leaves
                values = rule.values(period, x, [worth] * len(rule.actions))
                if isinstance(field, Jet):
                    values = self._sloped(values, rule, period, x, worth, segment.t - segment.start_t, field)
                taken = rule.best(values) if choice is None else values.gather(0, choice[None])[0]
                worth = taken.where(rule.acts(period), worth)
            (slope,) = slopes(worth, after, graph=followed)
        change, slope = (worth if followed else worth.detach()) - u, slope.nan_to_num(0, 0, 0)
        if forgone is not None:  # the errors along a detour are not those of the best action
            change, slope = change + forgone, slope * (forgone == 0)
        return Outcome(change.where(dated, 0.0), slope.where(dated, 1.0), stays)

    def _sloped(self, values: Tensor, rule: Rule, period: Tensor, x: Tensor, u: Tensor, h: Tensor, jet: Jet) -> Tensor:
        """The `values` of the actions. One that jumps gets the slopes that it has when it is slightly rounded."""
        parts, left = list(values.unbind()), ROUNDING * h / self.calendar.horizon
        for index, action in enumerate(rule.actions):
            if jet.rounding is not None and jet.jumps_in(action.value.name):
                soft = jet.rounding.rounded_event(action.value.name, left, x, rule.date(period, x), u)
                parts[index] = parts[index].detach() + (soft - soft.detach()).nan_to_num(0, 0, 0)
        return torch.stack(parts)
