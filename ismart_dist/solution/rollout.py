"""What `bounds` and `simulate` share: the times of fresh paths, and the check that paths alone give the value."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..errors import InputError
from ..paths.conditions import dates_of
from ..paths.conditions.exercise import INSTANT
from ..paths.integrator import Passage, advance
from ..paths.stepping import Stepping
from ..paths.streams import Key, Merged, MirroredStreams, Streams
from ..problem import Problem
from ..problem.constants import GAP
from .refinement import LEVELS, MOST_STEPS, sums_of
from .sizing import rows_at_once
from .value import Value

USUAL_SPANS, MOST_SPANS = 4, 32
"""The lookaheads for which a stationary problem is followed. Each usually leaves a tenth of the weight."""
NEGLIGIBLE = 3e-4
"""Paths are followed until their mean weight is below this."""


def timetable(problem: Problem, stepping: Stepping, start: float, steps: int) -> list[float]:
    """Times from `start` on that hold every knot, with about `steps` steps to the horizon or to the lookahead.

    A holder who may stop at any time also gets the instant before each date, and before T.
    """
    if problem.horizon is None:
        return np.linspace(0, MOST_SPANS * stepping.span, MOST_SPANS * steps + 1).tolist()
    horizon, dates = problem.horizon, () if problem.calendar is None else problem.calendar.dates
    approaches = set() if problem.calendar is None else set(problem.calendar.knots) - set(dates)
    knots, start = {*stepping.knots, *dates} - approaches, min(start, horizon)
    if problem.stops_at_any_time:
        knots |= {date - GAP / 2 * horizon for date in (*dates, horizon)}
    times = [start]
    for before, after in itertools.pairwise(
        [start, *sorted(k for k in knots if k > start + GAP / 4 * horizon), horizon]
    ):
        times += np.linspace(before, after, math.ceil(steps * (after - before) / horizon - 1e-6) + 1)[1:].tolist()
    return times


def length(problem: Problem, stepping: Stepping, steps: int) -> int:
    """About the steps of a path from t = 0."""
    return USUAL_SPANS * steps if problem.horizon is None else len(timetable(problem, stepping, 0.0, steps)) - 1


@dataclass
class Course:
    """The times of a batch of paths, and its random numbers."""

    problem: Problem
    network: Any
    times: list[float]
    brownian: Streams
    side: Streams

    def is_instant(self, index: int) -> bool:
        return index + 1 < len(self.times) and _is_instant(self.problem, *self.times[index : index + 2])

    def advance(self, index: int, x: Tensor, action: Tensor | None = None) -> tuple[Passage, Tensor]:
        t, end = (x.new_full((len(x),), time) for time in self.times[index : index + 2])
        return advance(
            self.problem,
            t,
            end,
            x,
            self.side if self.is_instant(index) else self.brownian,
            action,
            self.side,
            self.network,
        )

    def going_on(self, index: int, x: Tensor) -> Tensor:
        """The value of not stopping. No network tells the two sides of an instant apart, so the later gives it."""
        problem, t = self.problem, x.new_full((len(x),), self.times[index])
        if not self.is_instant(index):
            return self.network(t, x)
        end, later = x.new_full((len(x),), self.times[index + 1]), lambda t, x: self.going_on(index + 1, x)
        if (calendar := problem.calendar) is None or calendar.period(end)[0] == calendar.period(t)[0]:
            return Value(problem, later)(end, x)
        return calendar.worth(calendar.period(t), x, dates_of(problem).after(later))

    def has_ended(self, path: Passage) -> bool:
        return self.problem.horizon is None and not path.discount.abs().mean() >= NEGLIGIBLE


def _is_instant(problem: Problem, before: float, after: float) -> bool:
    return after - before <= INSTANT * (problem.horizon or 0.0)


def subdivided(problem: Problem, times: list[float], parts: int) -> list[float]:
    steps = ((a, b, 1 if _is_instant(problem, a, b) else parts) for a, b in itertools.pairwise(times))
    return [times[0], *(time for a, b, n in steps for time in np.linspace(a, b, n + 1)[1:].tolist())]


@dataclass(frozen=True)
class Rollouts:
    """Paths from some points, at each of the LEVELS of the step."""

    problem: Problem
    network: Any
    stepping: Stepping
    t: Tensor
    x: Tensor
    key: Key
    steps: int
    """At the finest level, before any refinement."""
    walk: Callable[[Course, Tensor], tuple[Tensor, Tensor]]
    """From the starts, the samples (…, B) and the weight of each path that reached no end."""
    copies: int = 1
    """Of each step, in mirrored pairs."""

    def __call__(self, paths: int, factor: int) -> tuple[Tensor, Tensor]:
        """As `refinement.Follow`."""
        problem, count = self.problem, len(self.x)
        sums, left = self.x.new_zeros((), dtype=torch.float64), self.x.new_zeros(count, dtype=torch.float64)
        with tqdm(total=count * paths, unit=" paths", delay=5, leave=False, disable=None) as bar:
            for index, (start, points) in enumerate(self._batches(paths)):
                coarsest, found = timetable(problem, self.stepping, start, math.ceil(self.steps / LEVELS[0])), []
                if problem.horizon is None:  # what is cut off shows as weight left
                    usual = length(problem, self.stepping, math.ceil(self.steps / LEVELS[0]))
                    coarsest = coarsest[: 1 + max(usual, MOST_STEPS // (factor * sum(LEVELS)))]
                for merge in LEVELS:
                    times = subdivided(problem, coarsest, factor * LEVELS[0] // merge)
                    streams = Streams((*self.key, paths, factor), [(index, len(points) * self.copies)], self.x)
                    brownian = streams if self.copies == 1 else MirroredStreams(streams, [self.copies])
                    course = Course(problem, self.network, times, Merged(brownian, merge), streams.fork(1))
                    samples, weight = self.walk(course, self.x[points])
                    found.append(samples)
                sums = sums + sums_of(found, points, count)
                left.index_add_(0, points, weight.abs().double() * (problem.horizon is None) / paths)
                bar.update(len(points))
        return sums, left

    def _batches(self, paths: int) -> Iterator[tuple[float, Tensor]]:
        """A time, and the point of each path."""
        rows = max(1, min(4, self.copies) * rows_at_once(self.problem, self.network) // self.copies)
        for time in self.t.unique():
            points = (self.t == time).nonzero()[:, 0]
            for first in range(0, total := len(points) * paths, rows):
                yield float(time), points[torch.arange(first, min(total, first + rows), device=points.device) // paths]


def check_linear(problem: Problem, name: str) -> None:
    """Refuse a problem whose value is no plain mean over paths."""
    remedy = "Use verify(), which estimates the error of any solution."
    if problem.system_size:
        raise InputError(f"{name}() is for one unknown, and not for a system. {remedy}")
    if problem.ergodic:
        raise InputError(
            f"{name}() needs paths that end. The cost of an ergodic problem's feedback is solution.average."
        )
    if problem.uses_gradient or problem.drift.uses("u") or problem.diffusion.uses("u"):
        raise InputError(f"{name}() needs a drift and a diffusion without `u`, and no function of `du`. {remedy}")
    if part := problem.nonlinear_part():
        raise InputError(f"{name}() needs {part}. {remedy}")
