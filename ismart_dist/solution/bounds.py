"""Bounds on the value of optimal stopping, which hold however poor the network is.

Let Z be what the holder has gained by stopping at a time, discounted, and M any martingale that starts at zero. Then

    E[Z − M at the network's stopping time]  ≤  u  ≤  E[the largest Z − M over all times]

(Rogers, 2002; Haugh and Kogan, 2004). M is built from the network: over each step, its value at the end of the path
less its mean over copies of that step. The copies are exchangeable, so M is a martingale for any network and any number
of them. If the network is exact and they are many, both sides equal u on every path.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..errors import InputError
from ..paths.integrator import Passage, advance, has_second_order
from ..paths.stepping import Stepping
from ..paths.streams import Key, MirroredStreams, Streams
from ..problem import Problem
from .rollout import NEGLIGIBLE, by_time, check_linear, timetable
from .sizing import rows_at_once
from .value import Value, may_stop

STEPS = {True: 24, False: 96}
"""To the horizon, by whether the integrator is of second order."""
ANY_TIME_STEPS = 256
"""The times at which a holder who may always stop does so. A put on so many dates is worth about 0.03% less."""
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
    paths: int


def find_bounds(
    problem: Problem, network: Any, stepping: Stepping, t: Tensor, x: Tensor, paths: int | None, key: Key
) -> tuple[Tensor, int]:
    """(4, B) in the order of `Bounds`, and the paths from each point."""
    if problem.obstacle is None or problem.control is not None:
        other = "verify()" if problem.control is None else "simulate()"
        raise InputError(f"bounds() is for a problem with `stopping` and no `control`. Use {other} for this one.")
    if not len(x):
        return x.new_empty(4, 0), 0
    check_linear(problem, "bounds")
    steps = ANY_TIME_STEPS if problem.obstacle.always else STEPS[has_second_order(problem)]
    steps = max(steps, stepping.nodes * stepping.substeps)
    longest = len(timetable(problem, stepping, 0.0, steps))
    copies = 2 * max(4, COPIES // longest // 2)
    paths = paths or max(FEWEST_PATHS, int(WORK / ((problem.dim + 100) * longest * copies * max(1, len(x)))))
    rows, samples = max(1, 4 * rows_at_once(problem, network) // copies), x.new_empty(2, len(x) * paths)
    with tqdm(desc="bounds", total=samples.shape[1], unit=" paths", delay=5, leave=False, disable=None) as bar:
        for start, points in by_time(t):
            times = timetable(problem, stepping, start, steps)
            for batch in (points[:, None] * paths + torch.arange(paths, device=x.device)).flatten().split(rows):
                streams = MirroredStreams(Streams(key, [(int(batch[0]), len(batch) * copies)], x), [copies])
                samples[:, batch] = _follow(problem, network, times, x[batch // paths], copies, streams)
                bar.update(len(batch))
    samples = samples.view(2, len(x), paths).double()
    samples = samples if problem.obstacle.sign > 0 else samples.flip(0)
    return torch.cat([samples.mean(2), samples.std(2) / math.sqrt(paths)]), paths


def _follow(problem: Problem, network: Any, times: list[float], x: Tensor, copies: int, streams: Streams) -> Tensor:
    """(2, B): Z − M where the network stops, and where that is best for the holder."""
    obstacle, value, zero = problem.obstacle, Value(problem, network), x.new_zeros(len(x))
    assert obstacle is not None
    path, martingale = Passage(x, zero, zero + 1), zero
    taken, best, running = zero, zero - torch.inf, zero == 0
    for now, then in zip(times, times[1:]):
        if may_stop(problem, t := zero + now)[0]:
            reward = path.gain + path.discount * obstacle.payoff(t, path.x) - martingale
            stops = running & (obstacle.gain(t, path.x, network(t, path.x)) > 0)
            taken, best, running = reward.where(stops, taken), best.maximum(obstacle.sign * reward), running & ~stops
        t, end = (x.new_full((len(x) * copies,), time) for time in (now, then))
        step, _ = advance(problem, t, end, path.x.repeat_interleave(copies, 0), streams)
        worth = torch.addcmul(step.gain, step.discount, value(end, step.x).nan_to_num(0, 0, 0)).view(-1, copies)
        martingale = martingale + path.discount * (worth[:, 0] - worth.mean(1))
        path = path.then(Passage(*(part[::copies] for part in step)))
        if problem.horizon is None and path.discount.mean() < NEGLIGIBLE:
            break
    if problem.horizon is not None:
        last = hoped = problem.g(path.x)
    else:  # the little that is left: the holder stops, and the dual bound takes the network's word
        last, hoped = obstacle.payoff(zero, path.x), value(zero, path.x)
    last, hoped = (path.gain + path.discount * end - martingale for end in (last, hoped))
    return torch.stack([last.where(running, taken), obstacle.sign * best.maximum(obstacle.sign * hoped)])
