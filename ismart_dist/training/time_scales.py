"""How fast the drift turns the state: by itself, and under the feedback that the solution will have."""

import contextlib
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..paths.field import Field
from ..paths.linearise import has_free_drift, linearise
from ..problem.functions import watch_values
from .pilot import Pilot, typical

NUDGE = 1e-2
"""The length of a difference, as a share of the points' spread in each coordinate."""
POWER_STEPS = 5
FLOW_STEPS = 4
"""Of a short lookahead: a cost is then felt through a chain of so many integrators."""
MOST_HALVINGS = 24
FEW_POINTS = 32


@watch_values(False)  # a difference may step where paths never go
def spectral_radius(drift: Callable[[Tensor], Tensor], x: Tensor, move: Tensor) -> float:
    """Of the Jacobian of `drift` at most of the points `x`, by power iteration from `move`."""
    spread = x.std(0).nan_to_num(0, 0, 0)
    size = NUDGE * spread.where(spread > 0, spread.max().where(spread.any(), 0.1))
    size = size.maximum(1e3 * torch.finfo(x.dtype).eps * x.abs().amax(0))
    here, growth = drift(x), []
    for _ in range(POWER_STEPS):
        move = move / move.abs().amax(-1, keepdim=True).clamp(min=1e-30)
        move = (drift(torch.addcmul(x, size, move)) - here) / size
        growth.append(move.abs().amax(-1))
    return typical((growth[-1] * growth[-2]).sqrt(), 0.9)


def drift_rate(pilot: Pilot, t: Tensor, x: Tensor) -> float:
    """Of the drift that needs no network."""
    problem = pilot.problem
    if not has_free_drift(problem) or not problem.drift.uses("x"):
        return 0.0
    return spectral_radius(partial(problem.mu, t), x, pilot.streams.normal(problem.dim))


def feedback_rate(pilot: Pilot, t: Tensor, x: Tensor, longest: float) -> float:
    """How fast the best feedback will pull at the points (t, x), looking no further ahead than `longest`.

    The running cost over a time τ has a feedback that pulls at some rate L(τ), which grows with τ. Beyond L(τ)·τ = 1
    that feedback has removed what it was answering, so that is about where the solution's own feedback lies. For
    dx = a·dt with the cost λ²x² + a², L(τ) = λ²τ, and the result λ is that of Riccati's equation.
    """
    problem, rate = pilot.problem, 0.0
    costs = [problem.source, *([problem.control.cost] if problem.control else [])]
    if not problem.has_feedback or not any(cost.uses("x") for cost in costs):
        return 0.0
    rows = len(pilot.few(FEW_POINTS, 2).t)
    t, x, move = t[:rows], x[:rows], pilot.streams.normal(problem.dim)[:rows]

    def feedback(field: Field, x: Tensor) -> Tensor:
        pull = linearise(problem, field, t, x).feedback
        return torch.zeros_like(x) if pull is None else pull

    with contextlib.suppress(RuntimeError):  # μ and f need no slope in x
        for halvings in range(MOST_HALVINGS):
            ahead = longest / 2**halvings
            pulls = spectral_radius(partial(feedback, partial(_cost_ahead, pilot, ahead)), x, move)
            rate = max(rate, min(pulls, 1 / ahead))
            if pulls * ahead <= 1:
                break
    return rate


def _cost_ahead(pilot: Pilot, time: float, t: Tensor, x: Tensor) -> Tensor:
    """The running cost over that `time`, with no control and no noise."""
    problem, total, h = pilot.problem, torch.zeros_like(t), time / FLOW_STEPS
    u = pilot.guess(t, x).detach()
    for _ in range(FLOW_STEPS):
        x = x + h * problem.mu(t, x) if has_free_drift(problem) else x
        total = total - h * problem.net_source(t, x, u, torch.zeros_like(x))
    return total
