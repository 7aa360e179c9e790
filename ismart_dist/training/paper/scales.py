"""The sizes of u and of a time step, measured before training with g in the place of u."""

import torch
from torch import Tensor

from ...paths.euler import walk
from ...paths.field import Field, slopes, value_and_gradient
from ...paths.streams import Streams
from ...problem import Problem
from .starts import linearised_motion

LONGEST_LOOKAHEAD, HALVINGS = 1 / 16, 6
"""The lookahead is this share of the horizon, halved up to so many times."""
SLOPE_CHANGE, MOTION_CHANGE, GROWTH = 0.7, 0.15, 0.25
"""The most by which ∇u, the move of a path, and an error of u may change over one lookahead, relative to their size."""


def _relative(change: Tensor, whole: Tensor) -> float:
    top, bottom = (float(part.double().nan_to_num(0, 0, 0).norm()) for part in (change, whole))
    return top / bottom if bottom else 0.0


def choose_lookahead(
    problem: Problem, guess: Field, t: Tensor, x: Tensor, scale: Tensor, span: float, streams: Streams
) -> float:
    """The longest time over which the integrands of the targets are smooth, by one Euler step from each (t, x).

    `scale` is the size of each coordinate, and `span` stands in for the horizon of a stationary problem.
    """
    noise, (motion, growth) = streams.normal(problem.diffusion.noise_dim), linearised_motion(problem, guess, t, x)
    slope, fastest = value_and_gradient(guess, t, x)[1], float(growth.abs().quantile(0.95))

    def move(x: Tensor, h: float) -> Tensor:
        motion, _ = linearised_motion(problem, guess, t, x)
        kick = problem.diffusion.at(t, x, motion.u)(noise) * h**0.5
        return (kick if motion.drift is None else kick + motion.drift * h) / scale

    h = LONGEST_LOOKAHEAD * (problem.horizon or span)
    for _ in range(HALVINGS):
        *_, end = walk(problem, torch.stack([t, t + h]), x, lambda t, x: motion, streams)
        here, bend = move(x, h), value_and_gradient(guess, t, end.x)[1] - slope
        if (
            _relative(bend * scale, slope * scale) <= SLOPE_CHANGE
            and _relative(move(end.x, h) - here, here) <= MOTION_CHANGE
            and fastest * h <= GROWTH
        ):
            break
        h /= 2
    return h


def likely_values(problem: Problem, guess: Field, t: Tensor, x: Tensor, span: float) -> Tensor:
    """Numbers of the size and spread of u: the boundary data, and `guess` with what the source adds to it by itself.

    Terms in ∇u are left out, since they move values about more than they make new ones.
    """
    with torch.enable_grad():
        u = guess(t, x).detach().requires_grad_()
        source = problem.f(t, x, u, torch.zeros_like(x))
        damping = slopes(source, u)[0].clamp(min=0)
    left = torch.full_like(t, span) if problem.horizon is None else problem.horizon - t
    values = (u - source * left / (1 + damping * left)).detach()  # one implicit Euler step
    if problem.absorbing is not None:
        values = torch.cat([values, problem.b(t, problem.absorbing.project(x))])
    return values[values.isfinite()]
