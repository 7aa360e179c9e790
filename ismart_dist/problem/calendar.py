"""Dates on which u jumps: coupons, observations, discrete barriers, and exercise on dates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import ProblemError
from .constants import GAP, constant, like
from .functions import Coefficient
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


@dataclass(frozen=True)
class Event:
    """Just before each of `times`, u is `value(t, x, u)`, where the argument `u` is the value just after.

    A coupon is `lambda u: u + 2.5`, and a discrete barrier `lambda x, u: u * (x[:, 0] > 90)`. On a date that is
    listed twice, it happens twice.
    """

    times: Any
    value: Any


class Rule(NamedTuple):
    """What happens on some of the calendar's dates. The tables have an entry for each period."""

    value: Coefficient
    applies: Tensor
    """Whether it happens at the end of that period."""
    times: Tensor
    """The end of that period if so, and else another of its own dates: it is never asked about a foreign one."""
    repeats: bool = False
    """Whether the rule before it is the same event, which lists these dates once more."""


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
        events: Sequence[Event],
        obstacle: Obstacle | None,
        horizon: float | None,
        usual: Mapping[str, Tensor],
    ) -> None:
        """`obstacle` is one with dates, or None."""
        found = [
            (
                Coefficient(f"events[{index}].value", event.value, ["t", "x", "u"], usual),
                _dates(event.times, f"events[{index}].times", horizon),
            )
            for index, event in enumerate(events)
        ]
        if obstacle is not None:
            found.append((obstacle.better, _dates(obstacle.given.dates, "stopping.dates", horizon, True)))
        assert horizon is not None
        dates = _distinct(np.sort(np.concatenate([own for _, own in found])), GAP * horizon)
        self.horizon, self.dates = horizon, tuple(dates.tolist())
        self.edges = torch.tensor([0.0, *self.dates, horizon], dtype=torch.float64)
        self._thresholds = self.edges[1:-1] - GAP / 4 * horizon
        self.given = [Event(own, value) for value, own in found[: len(events)]]
        """The events, each with its sorted times and its `Coefficient`."""
        self.events = [rule for event in self.given for rule in self._rules(event.value, event.times, True)]
        self.exercise = None if obstacle is None else self._rules(*found[-1], False)[0]
        self.rules = [*self.events, *([self.exercise] if self.exercise else [])][::-1]

    def _rules(self, value: Coefficient, own: np.ndarray, repeats: bool) -> list[Rule]:
        """If it `repeats`, one for the dates that are listed once or more, one for those listed twice, and so on."""
        ends = self.edges[1:].numpy()
        counts = np.bincount(np.searchsorted(ends, own, "right") - 1, minlength=len(ends))
        if repeats and counts.max() > MOST_REPEATS:
            raise ProblemError(
                f"`{value.name.partition('.')[0]}.times` lists the date {ends[counts.argmax()]:g} {counts.max():,} "
                f"times, and the most is {MOST_REPEATS}. List it once, and let the event do all that happens then."
            )
        firsts = own[(np.cumsum(counts) - counts)[counts > 0]]
        value.times = torch.from_numpy(firsts)
        times = value.times[(np.cumsum(counts > 0) - 1).clip(0)]
        return [Rule(value, torch.from_numpy(counts > k), times, k > 0) for k in range(counts.max() if repeats else 1)]

    def probe(self, x: Tensor, u: Tensor) -> None:
        for event in self.given:
            t = x.new_full((len(x),), event.times[0])
            event.value.probe_number(x, t=t, u=u)
            event.value.probe_gradient(["u"], x, t=t, u=u)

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

    def before(
        self,
        period: Tensor,
        x: Tensor,
        u: Tensor,
        rules: Sequence[Rule] | None = None,
        calls: Sequence[Callable[..., Tensor]] | None = None,
    ) -> Tensor:
        """u just before the end of each row's `period`, from `u` just after it.

        `calls` stand in for the rules' own functions, each as call(x, t=…, u=…).
        """
        for index, rule in enumerate(self.rules if rules is None else rules):
            call = rule.value.per_row if calls is None else calls[index]
            u = call(x, t=like(rule.times, x)[period], u=u).where(like(rule.applies, x)[period], u)
        return u

    def __str__(self) -> str:
        return f"{len(self.dates)} from {self.dates[0]:g} to {self.dates[-1]:g}"
