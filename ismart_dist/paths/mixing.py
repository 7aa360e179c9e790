"""How long paths of an ergodic problem remember their start, and the mean of δ along them once they do not."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem
from ..problem.constants import like
from ..problem.domains import Torus
from .walker import Walker

MEMORY = 0.2
"""A correlation that counts as small."""
FORGOTTEN = MEMORY**2
"""What is left of it after twice the time."""
FIRST_LOOK, MOST_STEPS = 4, 2048


class Mixed(NamedTuple):
    steps: int
    time: float


def _features(problem: Problem, x: Tensor) -> Tensor:
    if not isinstance(problem.domain, Torus):
        return x.double()
    angle = x.double() * (math.tau / like(problem.domain.period, x.double()))
    return torch.cat([angle.cos(), angle.sin()], 1)


@torch.no_grad()
def walk_until_mixed(
    walker: Walker, most: int = MOST_STEPS, is_late: Callable[[], bool] = lambda: False
) -> Mixed | None:
    """Follow paths until each coordinate has forgotten where it stood at half their age; None if that never happens.

    A law that still spreads or drifts has not: a Brownian motion keeps a correlation of 0.7 with itself at half its
    age.
    """
    problem = walker.problem
    first = before = _features(problem, walker.here.x)
    noise = (2 * math.log(2 * first.shape[1]) / len(first)) ** 0.5
    while walker.steps < most and not is_late():
        for _ in range(max(FIRST_LOOK, walker.steps)):
            walker.advance()
        now = _features(problem, walker.here.x)
        shared = ((before - before.mean(0)) * (now - now.mean(0))).mean(0).abs() + (now - before).mean(0).square()
        size = torch.stack([first.var(0), before.var(0), 1e-6 * now.square().mean(0)]).amax(0) + 1e-300
        if not now.isfinite().all():
            return None
        # While the law spreads, the correlation is small beside its later size, but not beside the earlier.
        if walker.steps > FIRST_LOOK and (shared / size).max() < MEMORY + min(noise, 2 * MEMORY):
            return Mixed(walker.steps, float(walker.here.t.mean()))
        before = now
    return None


@torch.no_grad()
def residual_rate(walker: Walker, steps: int) -> tuple[float, float]:
    """The sum of δ for each unit of time over so many further steps, and its standard error.

    Along paths in their stationary law, that is what the walker's average lacks, however wrong the network is.
    """
    began, total = walker.here.t, torch.zeros_like(walker.here.t, dtype=torch.float64)
    for _ in range(steps):
        total += walker.advance()[0]
    times = (walker.here.t - began).double()
    rate = total.sum() / times.sum()
    return float(rate), float((total - rate * times).norm() / times.sum())
