"""The dates of a problem, and the order in which its events and the exercise act on each."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..errors import ProblemError
from .constants import GAP, constant, like
from .events import Action, Decision, Event, Rule, read_actions
from .functions import is_watching, watch_values
from .stopping import Obstacle

MOST_DATES = 1024
"""Each date is a step of every path."""
MOST_REPEATS = 16
"""Of one event on one date. Each is a function of its own in the network."""
APPROACH = 0.1
"""The last step before a date takes this share of the time since the date before. u may be rough at its end, so it
is only of first order, and must be short."""
DENSE = 1 / 32
"""A date that follows the last within this share of the horizon needs no shorter step."""
MOST_OUTCOMES = 256
"""The product of the numbers of actions of all decisions. The network is asked about each at every step."""


class After(Protocol):
    """What follows the events of a date. Each method takes the period that they end, and the state."""

    def value(self, period: Tensor, x: Tensor) -> Tensor:
        """u just after all of them."""

    def on_arrival(self, rule: Rule, period: Tensor, x: Tensor, later: Callable[[Tensor], Tensor]) -> Tensor:
        """The worth of being moved to x by `rule`: `later(x)`, unless a wall has a say."""


def _dates(given: Any, name: str, horizon: float | None, allow_horizon: bool = False) -> np.ndarray:
    if horizon is None:
        raise ProblemError(f"A stationary problem has no dates. Give it a `horizon`, or leave `{name}` out.")
    dates = np.sort(constant(given, name).numpy(), axis=None)
    if allow_horizon and len(dates) and dates[0] < horizon * (1 - GAP):
        dates = dates[np.abs(dates - horizon) > GAP * horizon]
    if not len(dates):
        raise ProblemError(f"`{name}` is empty. Give one date or more.")
    if len(outside := dates[(dates < GAP * horizon) | (dates > horizon * (1 - GAP))]):
        raise ProblemError(
            f"`{name}` holds {outside[0]:g}, but dates must lie strictly inside (0, T) = (0, {horizon:g}). "
            "Give them in the units of `horizon`, and put what happens at T into `terminal`."
        )
    return dates


def _distinct(dates: np.ndarray, gap: float) -> np.ndarray:
    """The first of each group of sorted dates that lie within `gap` of that first one."""
    kept = [dates[0]]
    while (index := np.searchsorted(dates, kept[-1] + gap, "right")) < len(dates):
        kept.append(dates[index])
        if len(kept) > MOST_DATES:
            raise ProblemError(
                f"The problem has {len(np.unique(dates)):,} dates, and the most is {MOST_DATES:,}. State what happens "
                "that often as continuous: a barrier as a `domain`, a coupon as a `source`, and exercise with "
                "dates=None."
            )
    return np.array(kept)


class Calendar:
    """The dates t₁ < … < t_K cut [0, T] into periods [t_k, t_{k+1}), numbered from zero.

    On one date the events happen in the order given, and then the holder may stop. u is found backwards in time, so
    `rules` are in the opposite order.
    """

    def __init__(
        self,
        events: Sequence[Event | Decision],
        obstacle: Obstacle | None,
        horizon: float | None,
        usual: Mapping[str, Tensor],
    ) -> None:
        """`obstacle` is one with dates, or None."""
        found = [
            (read_actions(f"events[{index}]", event, usual), _dates(event.times, f"events[{index}].times", horizon))
            for index, event in enumerate(events)
        ]
        if obstacle is not None:
            found.append(((Action(obstacle.better),), _dates(obstacle.given.dates, "stopping.dates", horizon, True)))
        assert horizon is not None
        dates = _distinct(np.sort(np.concatenate([own for _, own in found])), GAP * horizon)
        self.horizon, self.dates = horizon, tuple(dates.tolist())
        self.edges = torch.tensor([0.0, *self.dates, horizon], dtype=torch.float64)
        self._thresholds = self.edges[1:-1] - GAP / 4 * horizon
        self.given: list[Event | Decision] = []
        """The events, each with its sorted times and its coefficients."""
        self.events: list[Rule] = []
        for event, (actions, own) in zip(events, found):
            decides = isinstance(event, Decision)
            self.given.append(replace(event, times=own, **({"actions": actions} if decides else vars(actions[0]))))
            self.events += self._rules(actions, own, True, -1 if getattr(event, "minimise", False) else 1)
        self.exercise = None if obstacle is None else self._rules(*found[-1], False, 1)[0]
        self.rules = [*self.events, *([self.exercise] if self.exercise else [])][::-1]
        self.decides = any(rule.decides for rule in self.events)
        self.moves = any(action.move is not None for rule in self.events for action in rule.actions)
        if (outcomes := math.prod(len(rule.actions) for rule in self.events)) > MOST_OUTCOMES:
            raise ProblemError(
                f"The decisions in `events` have {outcomes:,} combinations of actions, and the most is "
                f"{MOST_OUTCOMES}. Give one Decision all the dates, and let its actions ask for `t`."
            )

    def _rules(self, actions: tuple[Action, ...], own: np.ndarray, repeats: bool, sign: int) -> list[Rule]:
        """If it `repeats`, one for the dates that are listed once or more, one for those listed twice, and so on."""
        ends = self.edges[1:].numpy()
        counts = np.bincount(np.searchsorted(ends, own, "right") - 1, minlength=len(ends))
        if repeats and counts.max() > MOST_REPEATS:
            raise ProblemError(
                f"`{actions[0].value.name.partition('.')[0]}.times` lists the date {ends[counts.argmax()]:g} "
                f"{counts.max():,} times, and the most is {MOST_REPEATS}. List it once, and let the event do all that "
                "happens then."
            )
        firsts = torch.from_numpy(own[(np.cumsum(counts) - counts)[counts > 0]])
        for coefficient in (part for action in actions for part in (action.value, action.move) if part is not None):
            coefficient.times = firsts
        times, count = firsts[(np.cumsum(counts > 0) - 1).clip(0)], counts.max() if repeats else 1
        return [Rule(actions, torch.from_numpy(counts > k), times, k > 0, sign) for k in range(count)]

    def probe(self, x: Tensor, u: Tensor) -> None:
        for rule in (rule for rule in self.events if not rule.repeats):
            t = x.new_full((len(x),), float(rule.times[0]))
            for action in rule.actions:
                action.value.probe_number(x, t=t, u=u)
                action.value.probe_gradient(["u"], x, t=t, u=u)
                if action.move is not None:
                    action.move.probe(["B,d", "B"] if x.shape[1] == 1 else ["B,d"], x, t=t)

    @property
    def knots(self) -> list[float]:
        """The times on which paths stop: each date, and the start of the last step before it."""
        periods = zip((0.0, *self.dates), self.dates)
        approaches = [end - APPROACH * (end - start) for start, end in periods if end - start > DENSE * self.horizon]
        return sorted([*self.dates, *approaches])

    def period(self, t: Tensor) -> Tensor:
        """The number of the period of each time. A date, to within rounding, begins its period."""
        return (t[:, None] >= like(self._thresholds, t)).sum(1)

    def allows_stopping(self, t: Tensor) -> Tensor:
        """Which times are dates of exercise."""
        assert self.exercise is not None
        near = (t[:, None] - like(self.edges, t)[1:]).abs() <= GAP / 4 * self.horizon
        return (near & like(self.exercise.applies, t)).any(1)

    def ending(self, start: Tensor, end: Tensor) -> Tensor:
        """The period that each step ends. For a step that reaches no date it is the last, at whose end no rule acts."""
        period = self.period(start)
        return period.where(self.period(end) > period, len(self.dates))

    def before(self, period: Tensor, x: Tensor, u: Tensor, rules: Sequence[Rule] | None = None) -> Tensor:
        """u just before the end of each row's `period`, if it is `u` just after, wherever the state is moved."""
        for rule in self.rules if rules is None else rules:
            u = rule.best(rule.values(period, x, [u] * len(rule.actions))).where(rule.acts(period), u)
        return u

    def worth(self, period: Tensor, x: Tensor, after: After, first: int = 0) -> Tensor:
        """u just before the events from the `first` on, if the best actions are taken."""
        if first == len(self.events):
            return after.value(period, x)
        return self.events[first].best(self.options(period, x, after, first))

    def options(self, period: Tensor, x: Tensor, after: After, index: int) -> Tensor:
        """(actions, B): the worth of each action of one of the `events`. Where it does not act, they are all alike."""
        rule, count = self.events[index], len(self.events[index].actions)
        periods, moved = period.repeat(count), torch.cat(rule.moved(period, x))
        with watch_values(is_watching() and not rule.decides):  # u need not exist where a forbidden action would lead
            later = after.on_arrival(rule, periods, moved, lambda x: self.worth(periods, x, after, index + 1))
        later = later.view(count, -1)
        return rule.values(period, x, later.unbind()).where(rule.acts(period), later)

    def __str__(self) -> str:
        return f"{len(self.dates)} from {self.dates[0]:g} to {self.dates[-1]:g}"
