"""Bounds on the value of optimal stopping, which hold however poor the network is.

Let Z be what the holder has gained by stopping at a time, discounted, and M any martingale that starts at zero. Then

    E[Z − M at the network's stopping time]  ≤  u  ≤  E[the largest Z − M over all times]

(Rogers, 2002; Haugh and Kogan, 2004). M is built from the network: over each step, its value at the end of the path
less its mean over copies of that step. The copies are exchangeable, so M is a martingale for any network and any number
of them. If the network is exact and they are many, both sides equal u on every path.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..paths.integrator import Passage, has_second_order
from ..paths.stepping import Stepping
from ..paths.streams import Key
from ..problem import Problem
from .refinement import LEVELS, most_factor, refined
from .rollout import Course, Rollouts, check_linear, length
from .value import Value, may_stop, sizes_of

STEPS = {True: 24, False: 96}
"""To the horizon at first, by whether the integrator is of second order."""
ANY_TIME_STEPS = 256
"""The times at which a holder who may always stop does so, at first. A put on so many dates is worth 0.03% less."""
COPIES = 3000
"""Of steps, along a whole path. Their noise raises the dual bound, by about its variance."""
WORK = 1.2e9
"""Coordinates times evaluations of the network, with 100 more for its fixed cost: a minute on two cores."""
FEWEST_PATHS = 32


@dataclass(frozen=True)
class Bounds:
    """Each field but `paths` has one entry per point."""

    lower: Any
    upper: Any
    lower_stderr: Any
    upper_stderr: Any
    """Each holds the Monte Carlo noise, and what may be left by the time step and by paths that reached no end."""
    paths: int
    bias: Any
    """The larger change of the two bounds from the last halving of the time step."""
    reliable: Any
    """False where the steps are too long, or the paths too short, for the standard errors to hold."""


def find_bounds(
    problem: Problem, network: Any, stepping: Stepping, t: Tensor, x: Tensor, paths: int | None, key: Key
) -> Bounds:
    """With tensors."""
    if problem.obstacle is None or problem.control is not None or problem.decides:
        other = "simulate()" if problem.has_policy else "verify()"
        raise InputError(
            f"bounds() is for a problem with `stopping` and no `control` or Decision. Use {other} for this one."
        )
    if not len(x):
        return Bounds(t, t, t, t, 0, t, t > 0)
    check_linear(problem, "bounds")
    steps = ANY_TIME_STEPS if problem.obstacle.always else STEPS[has_second_order(problem)]
    steps = max(steps, stepping.nodes * stepping.substeps)
    copies = 2 * max(4, COPIES // length(problem, stepping, steps) // 2)
    all_levels = length(problem, stepping, -(-steps // LEVELS[0])) * sum(LEVELS)
    affordable = WORK / ((problem.dim + 100) * all_levels * copies * len(x))

    def wanted(factor: int) -> int:
        return paths or max(FEWEST_PATHS, int(affordable / factor))

    rollouts = Rollouts(problem, network, stepping, t, x, key, steps, partial(_walk, copies), copies)
    sizes = sizes_of(problem, network, stepping.value_scale)
    most = most_factor(affordable / (paths or 8 * FEWEST_PATHS), all_levels)
    found, factor = refined(rollouts, wanted, len(x), sizes.typical, most)
    (lower, upper), (stderr, reliable) = found.mean, found.with_errors(*sizes)
    bias = found.bias[0].where(found.bias[0].abs() > found.bias[1].abs(), found.bias[1])
    return Bounds(lower, upper, stderr[0], stderr[1], wanted(factor), bias, reliable.all(0))


def _walk(copies: int, course: Course, x: Tensor) -> tuple[Tensor, Tensor]:
    """The lower and the upper sample: Z − M where the network stops, and where that is best for the holder."""
    problem, zero = course.problem, x.new_zeros(len(x))
    obstacle, value = problem.obstacle, Value(problem, course.network)
    assert obstacle is not None
    path, martingale = Passage(x, zero, zero + 1), zero
    taken, best, running = zero, zero - torch.inf, zero == 0
    for index, now in enumerate(course.times[:-1]):
        if may_stop(problem, t := zero + now)[0]:
            reward = path.gain + path.discount * obstacle.payoff(t, path.x) - martingale
            stops = running & (obstacle.gain(t, path.x, course.going_on(index, path.x)) > 0)
            taken, best, running = reward.where(stops, taken), best.maximum(obstacle.sign * reward), running & ~stops
        step, _ = course.advance(index, path.x.repeat_interleave(copies, 0))
        ahead = value(torch.full_like(step.gain, course.times[index + 1]), step.x).nan_to_num(0, 0, 0)
        worth = torch.addcmul(step.gain, step.discount, ahead).view(-1, copies)
        martingale = martingale + path.discount * (worth[:, 0] - worth.mean(1))
        path = path.then(Passage(*(part[::copies] for part in step)))
        if course.has_ended(path):
            break
    if problem.horizon is not None:
        last = hoped = problem.g(path.x)
    else:  # the little that is left: the holder stops, and the dual bound takes the network's word
        last, hoped = obstacle.payoff(zero, path.x), value(zero, path.x)
    last, hoped = (path.gain + path.discount * end - martingale for end in (last, hoped))
    samples = torch.stack([last.where(running, taken), obstacle.sign * best.maximum(obstacle.sign * hoped)])
    return samples if obstacle.sign > 0 else samples.flip(0), path.discount
