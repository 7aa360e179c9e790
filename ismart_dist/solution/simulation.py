"""The closed loop: what the learned feedback really costs, on fresh paths."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..paths.field import dot, value_and_gradient
from ..paths.integrator import Passage, advance
from ..paths.policy import choose
from ..paths.stepping import Stepping
from ..paths.streams import Key, Streams
from ..problem import Problem
from .rollout import NEGLIGIBLE, by_time, check_linear, timetable
from .sizing import rows_at_once
from .value import stopping_gain

FEWEST_STEPS, REFINEMENT = 64, 4
"""The control is held over a step, which costs order h. So steps are several times shorter than those of training."""


@dataclass(frozen=True)
class Simulation:
    """`value` and `stderr` have one entry per point."""

    value: Any
    """The mean cost of the closed loop. No policy beats the optimum, so this bounds the true u."""
    stderr: Any
    paths: int


def simulate(
    problem: Problem, network: Any, stepping: Stepping, t: Tensor, x: Tensor, paths: int, steps: int | None, key: Key
) -> tuple[Tensor, Tensor]:
    """The mean over `paths` from each point, and its standard error."""
    if not len(x):
        return t, t
    check_linear(problem, "simulate")
    steps = steps or max(FEWEST_STEPS, REFINEMENT * stepping.graded, stepping.graded * stepping.substeps)
    samples = x.new_empty(len(x) * paths)
    for start, points in by_time(t):
        times, every = timetable(problem, stepping, start, steps), torch.arange(paths, device=x.device)
        for batch in (points[:, None] * paths + every).flatten().split(rows_at_once(problem, network)):
            streams = Streams(key, [(int(batch[0]), len(batch))], x)
            samples[batch] = _follow(problem, network, times, x[batch // paths], streams)
    samples = samples.view(len(x), paths).double()
    return samples.mean(1), samples.std(1) / math.sqrt(paths)


def _follow(problem: Problem, network: Any, times: list[float], x: Tensor, streams: Streams) -> Tensor:
    zero = x.new_zeros(len(x))
    path = Passage(x, zero, zero + 1)
    for now, then in zip(times, times[1:]):
        u, du = value_and_gradient(network, t := zero + now, path.x)
        if problem.obstacle is not None:
            stops = (stopping_gain(problem, t, path.x, u) > 0).to(u.dtype)
            path = path.then(Passage(path.x, stops * problem.obstacle.payoff(t, path.x), 1 - stops))
        action = None if problem.control is None else choose(problem, network, t, path.x, du).action
        step, sigma_db = advance(problem, t, zero + then, path.x, streams, action)
        # ∇u·σΔB has mean zero for any network, and for a good one it cancels most of the noise.
        path = path.then(step._replace(gain=step.gain - dot(du, sigma_db).nan_to_num(0, 0, 0)))
        if problem.horizon is None and path.discount.mean() < NEGLIGIBLE:
            break
    return path.gain + path.discount * (network(zero, path.x) if problem.horizon is None else problem.g(path.x))
