"""The long-run average of an ergodic problem, measured at the end of a cycle along long paths of the network."""

import math
import time
from dataclasses import replace
from typing import NamedTuple

from ..paths.mixing import residual_rate, walk_until_mixed
from ..paths.staged import Staged
from ..paths.stepping import Stepping
from ..paths.streams import Key, Streams
from ..paths.walker import Walker
from ..solution.sizing import rows_at_once
from ..targets.newton import draw_starts

FEWEST_PATHS, MOST_PATHS = 64, 1024
MOST_HALVINGS, SMALL_DOUBT = 3, 1e-3
"""Of the step; which is not halved for a doubt below this share of the average."""
EXTRAPOLATION_DOUBT = 0.7
"""Of the last change. If the order is half of what it is taken to be, two such standard errors hold what is left."""
FEWEST_STEPS = 64
"""Of a path at training's step, over which δ is summed; and no fewer than it takes to mix."""


class Average(NamedTuple):
    value: float
    stderr: float
    """The noise, and what the time step may have left."""
    mixing: float | None
    """As `Stepping.mixing`; None if the paths never forgot their start."""
    relaxation: float
    """The time in which they forget a factor of e."""


def measure_average(staged: Staged, stepping: Stepping, key: Key, seconds: float) -> Average:
    """With ever shorter steps, extrapolated from the last two. The order is two; or one, at a wall or a jump."""
    problem, deadline = staged.problem, time.perf_counter() + seconds
    rows = max(FEWEST_PATHS, min(MOST_PATHS, rows_at_once(problem, staged.network)))
    stepping, streams = replace(stepping, stencil=False), Streams((*key, 1), [(0, rows)], staged.scale)
    coarse = Walker(problem, staged.field, stepping, *draw_starts(problem, streams), streams, step=staged.step)
    mixed = walk_until_mixed(coarse, is_late=lambda: time.perf_counter() > deadline and coarse.steps > 2 * FEWEST_STEPS)
    if not coarse.here.x.isfinite().all():
        return Average(stepping.average, math.inf, None, math.inf)
    steps, order = (
        max(FEWEST_STEPS, 0 if mixed is None else mixed.steps // 2),
        2 if problem.walls is None and stepping.pathwise else 1,
    )
    walker, (rough, rough_noise), took = coarse, residual_rate(coarse, steps), time.perf_counter()
    for halvings in range(1, MOST_HALVINGS + 1):
        finer, start = stepping.refined(2**halvings), walker.here
        walker = Walker(problem, staged.field, finer, 0 * start.t, start.x, streams.fork(halvings), step=staged.step)
        (rate, noise), share = residual_rate(walker, steps * 2**halvings), 1 / (2**order - 1)
        bias, noise_of_value = rate - rough, math.hypot((1 + share) * noise, share * rough_noise)
        value, doubt = stepping.average + rate + share * bias, EXTRAPOLATION_DOUBT * abs(bias)
        is_late = time.perf_counter() + 2 * (time.perf_counter() - took) > deadline
        if doubt <= max(noise_of_value, SMALL_DOUBT * abs(value)) or is_late or mixed is None:
            break
        rough, rough_noise, took = rate, noise, time.perf_counter()
    if mixed is None:
        return Average(value, math.inf, None, math.inf)
    return Average(value, math.hypot(noise_of_value, doubt), mixed.steps / stepping.count, mixed.time / 3)
