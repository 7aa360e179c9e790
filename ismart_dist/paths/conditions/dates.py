"""Events, decisions and exercise on dates: a step that ends on a date is worth what u is just before it.

The state takes its route through the date's events, and the path goes on from the end of that. The worth is then found
backwards along the route, from u at its end.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...problem import Problem
from ...problem.calendar import After, Calendar
from ...problem.constants import like
from ..field import Field, slopes
from .condition import Condition, Conditions, Outcome, Pick, Route, Segment

DETOURS, MOST_DETOURS = 2.0, 0.25
"""A path of training tries a random action on about so many dates, and at most on this share of them. Else a state
that the network thinks too little of would never be visited, and never be corrected."""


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
class Dates(Condition):
    problem: Problem
    calendar: Calendar
    walls: Conditions
    exercise: bool
    """Whether the holder may stop on the dates of exercise."""

    def after(self, field: Field) -> After:
        """u just after the events of a date, from a `field` that gives the value of going on."""
        return partial(self._after, field)

    def _after(self, field: Field, period: Tensor, x: Tensor) -> Tensor:
        t, obstacle = like(self.calendar.edges, x)[period + 1], self.problem.obstacle
        x, outside, data = self.walls.land(t, x)
        u = field(t, x)
        if self.calendar.exercise is not None:
            u = self.calendar.before(period, x, u, [self.calendar.exercise])
        elif obstacle is not None:
            u = obstacle.better.per_row(x, t=t, u=u)
        return u if outside is None or data is None else data.where(outside, u)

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
            choices.append(choice)
            points.append(moved[0] if choice is None else moved.take_along_dim(choice[None, :, None], 0)[0])
        if self.walls:
            points[-1] = self.walls.land(segment.t, points[-1])[0].where(self._acts(segment)[:, None], segment.x)
        return segment._replace(route=Route(points, choices, forgone))

    @staticmethod
    def _acts(segment: Segment) -> Tensor:
        assert segment.dated is not None
        return segment.dated

    def apply(self, segment: Segment, u: Tensor, field: Field | None) -> Outcome:
        calendar, dated, followed, stays = self.calendar, self._acts(segment), u.requires_grad, None
        period, count = calendar.ending(segment.start_t, segment.t), len(calendar.events)
        points, choices, forgone = segment.route or Route([segment.x] * (count + 1), [None] * count, None)
        with torch.enable_grad():
            worth = after = u if followed else u.detach().requires_grad_()
            if self.exercise and calendar.exercise is not None:
                worth = calendar.before(period, points[-1], worth, [calendar.exercise])
            if calendar.moves and self.problem.absorbing is not None:
                _, outside, data = self.walls.land(segment.t, points[-1])
                assert outside is not None and data is not None
                worth, stays = data.where(outside & dated, worth), (~(outside & dated)).to(u.dtype)
            for rule, x, choice in reversed(list(zip(calendar.events, points, choices))):
                values = rule.values(period, x, [worth] * len(rule.actions))
                taken = rule.best(values) if choice is None else values.gather(0, choice[None])[0]
                worth = taken.where(rule.acts(period), worth)
            (slope,) = slopes(worth, after, graph=followed)
        change, slope = (worth if followed else worth.detach()) - u, slope.nan_to_num(0, 0, 0)
        if forgone is not None:  # the errors along a detour are not those of the best action
            change, slope = change + forgone, slope * (forgone == 0)
        return Outcome(change.where(dated, 0.0), slope.where(dated, 1.0), stays)
