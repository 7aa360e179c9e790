"""What `bounds` and `simulate` share: the times of fresh paths, and the check that paths alone give the value."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from ..errors import InputError
from ..paths.stepping import Stepping
from ..problem import Problem
from ..problem.constants import GAP

SPANS = 4
"""A stationary problem is followed for this many lookaheads at most. Each leaves about a tenth of the weight."""
NEGLIGIBLE = 1e-3
"""Paths are followed until their mean discount is below this."""


def timetable(problem: Problem, stepping: Stepping, start: float, steps: int) -> list[float]:
    """Times from `start` on that hold every knot, with about `steps` steps to the horizon or to the lookahead."""
    if problem.horizon is None:
        return np.linspace(0, SPANS * stepping.span, SPANS * steps + 1).tolist()
    horizon, dates = problem.horizon, () if problem.calendar is None else problem.calendar.dates
    approaches = set() if problem.calendar is None else set(problem.calendar.knots) - set(dates)
    start = min(start, horizon)
    marks = [
        start,
        *(k for k in sorted({*stepping.knots, *dates} - approaches) if k > start + GAP / 4 * horizon),
        horizon,
    ]
    times = [start]
    for before, after in itertools.pairwise(marks):
        times += np.linspace(before, after, math.ceil(steps * (after - before) / horizon - 1e-6) + 1)[1:].tolist()
    return times


def by_time(t: Tensor) -> Iterator[tuple[float, Tensor]]:
    """Each distinct time, with the indices of its points."""
    for time in t.unique():
        yield float(time), (t == time).nonzero()[:, 0]


def check_linear(problem: Problem, name: str) -> None:
    """Refuse a problem whose value is no plain mean over paths."""
    remedy = "Use verify(), which estimates the error of any solution."
    if problem.uses_gradient or problem.drift.uses("u") or problem.diffusion.uses("u"):
        raise InputError(f"{name}() needs a drift and a diffusion without `u`, and no function of `du`. {remedy}")
    if part := problem.nonlinear_part():
        raise InputError(f"{name}() needs {part}. {remedy}")
