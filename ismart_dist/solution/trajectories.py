"""Paths under the learned feedback, decisions and stopping rule, seen at chosen times."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..paths.conditions import conditions_of
from ..paths.conditions.absorbing import exit_value
from ..paths.conditions.dates import greedy
from ..paths.integrator import move
from ..paths.jumps import take_jumps
from ..paths.linearise import Local, linearise, stated_feedback
from ..paths.stepping import Stepping
from ..paths.streams import Key, Merged, Streams
from ..problem import Problem
from ..problem.constants import GAP
from .remainder import needs_gradient
from .rollout import Course, subdivided, timetable
from .sizing import rows_at_once
from .tally import beyond_noise
from .value import Value, stopping_gain

FEWEST_STEPS, MOST_STEPS = 32, 4096
TRIAL_POINTS, TRIAL_PATHS = 4, 256
"""With which the step is chosen."""
SMALL_BIAS = 4e-3
"""The change of a mean or of a standard deviation from halving the step, in standard deviations."""
NOISES = 4.0
"""Standard errors that a change must exceed. Pairs of paths part at a jump or an exit, and their difference is
noisy."""
STEPS_A_JUMP = 4
MOST_NUMBERS = 2**29
"""In the result: two gigabytes."""


@dataclass(frozen=True)
class Trajectories:
    """On a date, a path is seen after its events. One that has ended rests where it did, with its payoff as `u`."""

    x: Any
    """(B, paths, times, d)."""
    u: Any
    """(B, paths, times); for a system, (B, paths, times, m)."""
    control: Any
    """(B, paths, times, size), and NaN once a path has ended; None without a control."""
    end_time: Any
    """(B, paths): when it was stopped or absorbed. Else T; or infinity, for a stationary problem."""
    regime: Any
    """(B, paths, times), or None without regimes."""
    steps: int
    """Of the longest path."""
    bias: float
    """What the time step may have left in a coordinate's mean or standard deviation, in standard deviations."""
    reliable: bool


class Seen(NamedTuple):
    x: Tensor
    u: Tensor
    control: Tensor
    end_time: Tensor


def follow(
    problem: Problem, network: Any, stepping: Stepping, t: Tensor, x: Tensor, times: list[float], paths: int, key: Key
) -> Trajectories:
    """With tensors. The step is halved until that no longer changes the law of the paths."""
    size = 0 if problem.control is None else problem.control.size
    if (numbers := len(x) * paths * len(times) * (problem.dim + size + 1)) > MOST_NUMBERS:
        raise InputError(
            f"These paths would hold {numbers:,} numbers, and the most is {MOST_NUMBERS:,}. Ask for fewer points, "
            "paths or times at once."
        )
    _check_times(problem, t, times)
    rows, factor, bias, steps, parts = rows_at_once(problem, network), 1, 0.0, 0, list[Seen]()
    order = t.argsort(stable=True)
    for start in t.unique().tolist():
        points = x[t == start]
        grid = _grid(problem, stepping, start, times)
        if not parts:  # the earliest start has the longest paths
            factor, bias = _needed_factor(problem, network, grid, points, times, key)
            steps = factor * (len(grid) - 1)
        grid = subdivided(problem, grid, factor)
        for first in range(0, len(points) * paths, rows):
            chunk = points[torch.arange(first, min(len(points) * paths, first + rows), device=x.device) // paths]
            streams = Streams((*key, 0), [(len(parts), len(chunk))], x)
            parts.append(_walk(Course(problem, network, grid, streams, streams.fork(1)), chunk, times))
    whole = [torch.cat(part).unflatten(0, (len(x), paths))[order.argsort()] for part in zip(*parts)]
    control = whole[2] if size else None
    reliable = bias <= SMALL_BIAS and bool(whole[0].isfinite().all())
    regime = whole[0][..., -len(problem.labels)].round().long() if "regime" in problem.labels else None
    return Trajectories(whole[0][..., : problem.moving], whole[1], control, whole[3], regime, steps, bias, reliable)


def glimpse(problem: Problem, network: Any, stepping: Stepping, x: Tensor) -> tuple[list[float], Seen]:
    """For a picture: one path from each point at t = 0, at all the times of a fixed step."""
    grid = _grid(problem, stepping, 0.0, [problem.horizon or stepping.span])
    grid, streams = subdivided(problem, grid, 1 + (problem.dim <= 10_000)), Streams((0,), [(0, len(x))], x)
    return grid, _walk(Course(problem, network, grid, streams, streams.fork(1)), x, grid)


def _check_times(problem: Problem, t: Tensor, times: list[float]) -> None:
    if not len(t):
        raise InputError("`x` holds no point. Give one or more to start from.")
    start, end = float(t.max()), problem.horizon or math.inf
    slack = GAP * (problem.horizon or 0.0)
    if not times or not all(start - slack <= time <= end + slack and math.isfinite(time) for time in times):
        raise InputError(f"`times` must hold one or more times from the start, {start:g}, up to {end:g}.")


def _grid(problem: Problem, stepping: Stepping, start: float, times: list[float]) -> list[float]:
    """The coarsest times of a path, which hold those that are asked for."""
    steps = max(FEWEST_STEPS, stepping.graded * stepping.substeps)
    if problem.jumps is not None:
        x = problem.region.sample(max(2, min(64, 2**16 // problem.dim)), problem.dim, dtype=torch.float64)
        jumps = float(problem.jumps.rate(0 * x[:, 0] + start, x).nan_to_num(0, 0, 0).mean()) * (
            problem.horizon or stepping.span
        )
        steps = max(steps, min(MOST_STEPS // 4, math.ceil(STEPS_A_JUMP * jumps)))
    if problem.horizon is None:
        count = min(MOST_STEPS, math.ceil(steps * max(1.0, (max(times) - start) / stepping.span)))
        grid = np.linspace(start, max(times), count + 1)
    else:
        grid = np.array(timetable(problem, stepping, start, steps))
    for time in times:  # a time within rounding of a date is that date
        if np.abs(grid - time).min() > GAP / 4 * grid[-1]:
            grid = np.append(grid, min(max(time, start), grid.max()))
    return np.unique(grid).tolist()


def _needed_factor(
    problem: Problem, network: Any, grid: list[float], points: Tensor, times: list[float], key: Key
) -> tuple[int, float]:
    """A factor on the steps, from pairs of paths with one Brownian motion; and the bias at that factor."""
    points = points[:: -(-len(points) // TRIAL_POINTS)]
    paths = max(16, min(TRIAL_PATHS, rows_at_once(problem, network) // len(points)))
    starts, factor = points.repeat_interleave(paths, 0), 2
    while True:
        seen = []
        for merge in (1, 2):
            streams = Streams((*key, factor), [(0, len(starts))], starts)
            times_of_walk = subdivided(problem, grid, factor // merge)
            course = Course(problem, network, times_of_walk, Merged(streams, merge), streams.fork(1))
            seen.append(_walk(course, starts, times).x.unflatten(0, (len(points), paths)).double())
        # A coordinate without noise is judged by a share of its usual size.
        mean, spread = seen[0].mean(1, keepdim=True), seen[0].std(1, keepdim=True) + 0.1 * network.scale
        fine, coarse = (torch.stack([z := (x - mean) / spread, z.square() / 2]) for x in seen)
        change, noise = (fine - coarse).mean(2), (fine - coarse).std(2) / paths**0.5
        bias = float(beyond_noise(change, NOISES * noise).square().mean((1, 3)).sqrt().nan_to_num(math.inf).max())
        most = MOST_STEPS // (len(grid) - 1 or 1)
        if bias <= SMALL_BIAS or 2 * factor > most:
            return factor, bias
        factor = min(most // 2 * 2, factor * 2 ** math.ceil(math.log2(min(8.0, bias / SMALL_BIAS))))


def _walk(course: Course, x: Tensor, times: list[float]) -> Seen:
    problem, network, zero = course.problem, course.network, x.new_zeros(len(x))
    grid, conditions, value = course.times, conditions_of(problem, exercise=False), Value(problem, network)
    wanted = [int(np.abs(np.array(grid) - time).argmin()) for time in times]
    last = len(grid) - 1 if problem.absorbing is not None or problem.obstacle is not None else max(wanted)
    ended, paid, end_time, seen = zero > 0, zero, zero + (problem.horizon or math.inf), {}

    is_steered = needs_gradient(problem) or problem.obstacle is not None

    def finish(ends: Tensor, when: Tensor, where: Tensor, payoff: Tensor) -> None:
        nonlocal ended, paid, end_time, x
        ends = ends & ~ended
        end_time, paid, x = when.where(ends, end_time), payoff.where(ends, paid), where.where(ends[:, None], x)
        ended = ended | ends

    for index, (now, later) in enumerate(itertools.pairwise([*grid[: last + 1], math.nan])):
        t = zero + now
        here = linearise(problem, network, t, x) if is_steered else Local(t, x, zero, x, zero, None, zero)
        if problem.obstacle is not None:
            going_on = course.going_on(index, x) if course.is_instant(index) else here.u
            finish(stopping_gain(problem, t, x, going_on) > 0, t, x, problem.obstacle.payoff(t, x))
        if index in wanted:
            action = x[:, :0] if here.action is None else here.action.where(~ended[:, None], torch.nan)
            seen[index] = x, paid.where(ended, value(t, x)), action
        if index == last:
            break
        brownian, end = course.side if course.is_instant(index) else course.brownian, zero + later
        push = stated_feedback(problem, here) if problem.population or problem.system_size else here.linear_drift
        segment = move(problem, t, end, x, brownian, course.side, here.action, here.u, push, **here.peers or {})[0]
        segment = conditions.routed(segment, network, greedy)
        if problem.absorbing is not None:
            outcome = conditions.walls[0].apply(segment, zero, None)
            assert outcome.stays is not None and outcome.exit is not None
            finish(course.side.uniform(1)[:, 0] >= outcome.stays, *outcome.exit, exit_value(problem, *outcome.exit))
        moved = segment.after
        if problem.jumps is not None:
            moved = take_jumps(problem, problem.jumps, end, moved, end - t, course.side, a=here.action)
        if problem.absorbing is not None and (problem.jumps is not None or segment.route is not None):
            _, outside, data = conditions.land(end, moved)
            assert outside is not None and data is not None
            finish(outside, end, moved, data)
        x = x.where(ended[:, None], moved)
    return Seen(*(torch.stack(part, 1) for part in zip(*(seen[index] for index in wanted))), end_time)  # type: ignore[call-arg]
