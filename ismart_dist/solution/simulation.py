"""The closed loop: what the learned feedback really costs, on fresh paths."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..paths.field import dot, value_and_gradient
from ..paths.integrator import Passage
from ..paths.policy import choose
from ..paths.stepping import Stepping
from ..paths.streams import Key
from ..problem import Problem
from .refinement import LEVELS, most_factor, refined
from .rollout import Course, Rollouts, check_linear, length
from .value import sizes_of, stopping_gain
from .verify import regret_of

FEWEST_STEPS, REFINEMENT = 64, 4
"""The control is held over a step, which costs order h. So steps are several times shorter than those of training."""
WORK = 2e9
"""Steps of a path, times its coordinates with 100 more for the fixed cost, up to which the step is shortened."""
SMALL_REGRET = 0.01
"""Up to this share of u, the regret of the policy is part of `stderr`. Beyond it, the policy is not near the best."""


@dataclass(frozen=True)
class Simulation:
    """Each field but `paths` and `steps` has one entry per point."""

    value: Any
    """The mean cost of the closed loop. No policy beats the optimum, so this bounds the true u."""
    stderr: Any
    """The Monte Carlo noise, what may be left by the time step and by paths that reached no end, and a small regret."""
    paths: int
    bias: Any
    """The change from the last halving of the time step."""
    regret: Any
    """About how much worse the policy is than the best one."""
    reliable: Any
    """Whether `value` is also the true u, to within `stderr`."""
    steps: int
    """To the horizon, or to a stationary problem's lookahead."""


def simulate(
    problem: Problem, network: Any, stepping: Stepping, t: Tensor, x: Tensor, paths: int, steps: int | None, key: Key
) -> Simulation:
    """With tensors. Without `steps`, they are shortened until their bias is below the noise."""
    if not len(x):
        return Simulation(t, t, paths, t, t, t > 0, 0)
    check_linear(problem, "simulate")
    first = steps or max(FEWEST_STEPS, REFINEMENT * stepping.graded, stepping.graded * stepping.substeps)
    all_levels = length(problem, stepping, -(-first // LEVELS[0])) * sum(LEVELS)
    most = 1 if steps else most_factor(WORK / ((problem.dim + 100) * all_levels * paths * len(x)), all_levels)
    rollouts = Rollouts(problem, network, stepping, t, x, key, first, _walk)
    sizes = sizes_of(problem, network, stepping.value_scale)
    found, factor = refined(rollouts, lambda factor: paths, len(x), sizes.typical, most)
    stderr, reliable = found.with_errors(*sizes)
    regret = regret_of(problem, network, stepping, t, x, paths, key).to(stderr)
    small = SMALL_REGRET * found.mean.abs().clamp(min=sizes.typical)
    reliable = reliable & (regret <= small.maximum(stderr))
    return Simulation(found.mean, stderr.hypot(regret.fmin(small)), paths, found.bias, regret, reliable, first * factor)


def _walk(course: Course, x: Tensor) -> tuple[Tensor, Tensor]:
    problem, network, zero = course.problem, course.network, x.new_zeros(len(x))
    path = Passage(x, zero, zero + 1)
    for index, now in enumerate(course.times[:-1]):
        smooth, du = value_and_gradient(network, t := zero + now, path.x)
        if problem.obstacle is not None:
            u = course.going_on(index, path.x) if course.is_instant(index) else smooth
            stops = (stopping_gain(problem, t, path.x, u) > 0).to(u.dtype)
            path = path.then(Passage(path.x, stops * problem.obstacle.payoff(t, path.x), 1 - stops))
        action = None if problem.control is None else choose(problem, network, t, path.x, smooth, du).action
        step, sigma_db = course.advance(index, path.x, action)
        # ∇u·σΔB has mean zero for any network, and for a good one it cancels most of the noise.
        path = path.then(step._replace(gain=step.gain - dot(du, sigma_db).nan_to_num(0, 0, 0)))
        if course.has_ended(path):
            break
    last = network(zero, path.x) if problem.horizon is None else problem.g(path.x)
    return path.gain + path.discount * last, path.discount
