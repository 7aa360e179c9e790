"""The paths of a population under a network's feedback, and the sums of its statistics along them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem
from ..problem.population import STEPS
from .conditions import conditions_of
from .field import dot, slopes
from .integrator import move
from .jumps import take_jumps
from .linearise import Local, stated_feedback
from .streams import MirroredStreams, Streams


class Census(NamedTuple):
    """What a population showed, in the shape of `Flow.table`."""

    mean: Tensor
    stderr: Tensor
    size: Tensor
    """The root mean square over the agents."""


@torch.no_grad()
def follow_crowd(problem: Problem, land: Callable[[Tensor, Tensor], Local], streams: Streams, substeps: int) -> Tensor:
    """Sums over pairs of agents with one start and opposite noise, for `census`. They add up over chunks and ranks.

    `land` gives the equation at points. The feedback is averaged over the two ends of each step, as in Heun's rule, so
    the order is two where it is smooth.
    """
    crowd, conditions = problem.population, conditions_of(problem)
    assert crowd is not None
    starts = streams.each(crowd.region.draw, streams.blank(problem.dim))
    wide, x = streams.widened(2), starts.repeat_interleave(2, 0)
    brownian, side, h = MirroredStreams(wide, [2] * len(wide.sizes)), wide.fork(1), crowd.horizon / (STEPS * substeps)
    here = land(x.new_zeros(len(x)), x)
    seen = [_observed(problem, here, x)]
    for step in range(1, STEPS * substeps + 1):
        end, push = torch.full_like(here.t, step * h), stated_feedback(problem, here)
        free_x = move(problem, here.t, end, x, brownian, side, here.action, here.u, push)[0].free_x
        before, here = here, land(end, conditions.place(free_x))
        held, now = (problem.mu(end, here.x, one.u, one.du, one.action) for one in (before, here))
        change = now - (held if push is None else push)
        x = conditions.place(free_x + h / 2 * change)
        if problem.jumps is not None:
            x = take_jumps(problem, problem.jumps, end, x, end - before.t, side, a=here.action)
            here = land(end, x)
        if step % substeps == 0:
            seen.append(_observed(problem, here, x))
    last = torch.stack([seen[-1][0], _terminal_price(problem, x)])
    single = torch.stack([*seen, last], 1).double()
    pairs, control = single.unflatten(2, (-1, 2)).mean(3), (crowd.plain(starts) - crowd.initial.to(starts)).double()
    control = control.expand_as(pairs)
    terms = (torch.ones_like(pairs), pairs, pairs.square(), control, control.square(), pairs * control)
    return torch.stack([*(term.sum(2) for term in terms), single.square().sum(2) / 2])


def _observed(problem: Problem, here: Local, x: Tensor) -> Tensor:
    """(2, B, k): the statistics, and for a planner ∂H/∂m."""
    crowd, law = problem.population, problem.control
    assert crowd is not None
    statistics = crowd.at(here.t, x, here.u, here.du, here.action)
    if not crowd.cooperative or law is None:
        return torch.stack([statistics, 0 * statistics])
    with torch.enable_grad():
        m = problem.flow("m", here.t, x).clone().requires_grad_()
        given = {"t": here.t, "u": here.u, "du": here.du, "a": here.action, "m": m}
        value = dot(problem.mu(here.t, x, a=here.action, m=m), here.du) - problem.source.per_row(x, **given)
        return torch.stack([statistics, slopes(value + law.cost.per_row(x, **given), m)[0]])


def _terminal_price(problem: Problem, x: Tensor) -> Tensor:
    assert problem.population is not None
    with torch.enable_grad():
        m = problem.flow("m", None, x).clone().requires_grad_()
        return slopes(problem.terminal.per_row(x, m=m), m)[0] * problem.population.cooperative


def census(sums: Tensor) -> Census:
    """The statistics at the starts have a known mean, and serve as a control variate."""
    count, (mean, square, control, control_square, product, size) = sums[0], sums[1:] / sums[0]
    variance, covariance = control_square - control.square(), product - mean * control
    slope = (covariance / variance).where(variance > 1e-12 * control_square, 0.0)
    left = (square - mean.square() - slope * covariance).clamp(min=0)
    return Census(mean - slope * control, (left / (count - 2).clamp(min=1)).sqrt(), size.sqrt())
