"""The `Propagator` of a problem, from the adjoint equation of its mean drift; if trial paths bear it out."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..networks.normalisation import Normalisation
from ..networks.propagator import Propagator
from ..paths.field import value_and_gradient
from ..paths.linearise import has_free_drift
from ..paths.stepping import Stepping
from ..problem import Problem
from ..problem.domains import Torus
from ..problem.functions import watch_values
from ..problem.probing import fixed_normals
from ..targets.newton import Sweep
from .misfit import misfit, paired
from .pilot import Pilot

MOST_ENTRIES = 2**16
"""Of the directions that g reads. With more, the move would cost several times the rest of the network."""
POINTS = 16
"""Over which the Jacobian of a drift is averaged, unless it is the same everywhere."""
TIMES, MOST_STEPS = 48, 512
"""At which the flow is tabulated; and the most steps of the Runge–Kutta rule, each of one time scale or less."""
NEGLIGIBLE = 1e-3
"""A direction or a function of time that is so much smaller than the largest is left out."""
MOST_MODES = 10
MOST_STRETCH = 6.0
"""Of a direction, in units of the cloud of paths. A flow that stretches it more stretches the noise too. It would make
g steeper where that noise has made u flat."""
LEAST_GAIN = 1.5
"""By which it must divide the first error. The `Transport` soon learns a smaller gain."""

Rounded = Callable[[Tensor, Tensor], Tensor]
"""g at x, with its kinks rounded for the share of the horizon that is left. So it has a slope."""
Adjoint = Callable[[Tensor], Tensor]


@torch.no_grad()
@watch_values(False)
def find_propagator(
    pilot: Pilot, stepping: Stepping, paths: Sweep, normalisation: Normalisation, g: Rounded
) -> Propagator | None:
    """A drift that couples no coordinates is left to the `Transport`."""
    problem = pilot.problem
    drifts = has_free_drift(problem) and problem.drift.uses("x") and not isinstance(problem.domain, Torus)
    time_scales = pilot.rate * (problem.horizon or 0.0)
    if not drifts or problem.horizon is None or problem.terminal.function is None or time_scales > MOST_STEPS:
        return None
    t, x, scale = paths.t.flatten(), paths.x.flatten(0, 1), normalisation.scale
    rows = torch.linspace(0, len(t) - 1, POINTS).long()
    t, x = t[rows], x[rows]
    if (trial := paired(pilot)) is None or not _couples(problem, t, x, scale):
        return None
    if (directions := _directions_read(g, paths, scale)) is None:
        return None
    if problem.drift.degree("x") <= 1 and not problem.drift.uses("t"):
        t, x = t[:1], x[:1]
    propagator = _fitted(problem, t, x, scale, directions, time_scales)
    return propagator if propagator is not None and _pays(trial, stepping, g, propagator, normalisation.shift) else None


def _adjoint(problem: Problem, t: Tensor, x: Tensor, scale: Tensor, count: int) -> Adjoint:
    """λ ↦ λ·A for `count` rows λ, where A is the mean Jacobian of the drift at (t, x), in the units of `scale`."""
    with torch.enable_grad():
        leaf = x.repeat(count, 1).requires_grad_()
        drift = problem.mu(t.repeat(count), leaf)

    def times(rows: Tensor) -> Tensor:
        if not drift.requires_grad:
            return torch.zeros_like(rows)
        weights = (rows / scale).repeat_interleave(len(x), 0)
        (product,) = torch.autograd.grad(drift, leaf, weights, retain_graph=True, materialize_grads=True)
        return product.unflatten(0, (count, -1)).mean(1) * scale

    return times


def _couples(problem: Problem, t: Tensor, x: Tensor, scale: Tensor) -> bool:
    """Whether that Jacobian has entries off its diagonal."""
    rows = fixed_normals(0, 2, problem.dim).to(x)
    first, second = _adjoint(problem, t, x, scale, 2)(rows) * rows.flip(0)
    return bool((first - second).norm() > NEGLIGIBLE * first.norm())


def _directions_read(g: Rounded, paths: Sweep, scale: Tensor) -> Tensor | None:
    """(d, rank): a basis of its gradients; None if it has none, or too many."""
    most = min(len(scale), MOST_ENTRIES // len(scale))
    x = torch.cat([paths.x.flatten(0, 1), paths.walker.here.x])
    x = x[torch.linspace(0, len(x) - 1, min(len(x), 2 * most + 32)).long()]
    slopes = (value_and_gradient(g, x.new_ones(len(x)), x)[1] * scale).nan_to_num(0, 0, 0)
    _, sizes, turn = torch.linalg.svd(slopes, full_matrices=False)
    rank = int((sizes > NEGLIGIBLE * sizes[0]).sum())
    return turn[:rank].T if 0 < rank <= most else None


def _flow(adjoint: Adjoint, start: Tensor, drift: Tensor, times: Tensor, rate: float) -> Tensor:
    """(times, rank, d + 1): λ − `start` for λ' = λ·A, and last the integral of λ·`drift`."""

    def slope(state: Tensor) -> Tensor:
        rows = start + state[:, :-1]
        return torch.cat([adjoint(rows), (rows @ drift)[:, None]], 1)

    states = [state := start.new_zeros(len(start), len(drift) + 1)]
    for length in times.diff().tolist():
        steps = max(1, math.ceil(length * rate))
        for h in [length / steps] * steps:
            first = slope(state)
            second = slope(state + h / 2 * first)
            third = slope(state + h / 2 * second)
            state = state + h / 6 * (first + 2 * (second + third) + slope(state + h * third))
        states.append(state)
    return torch.stack(states)


def _fitted(
    problem: Problem, t: Tensor, x: Tensor, scale: Tensor, directions: Tensor, time_scales: float
) -> Propagator | None:
    """With the drift linearised about the mean of `x`. The times crowd at both ends, as polynomials need."""
    left = ((1 - torch.linspace(0, math.pi, TIMES).to(x).cos()) / 2).square()
    rank, horizon = directions.shape[1], problem.horizon or 0.0
    adjoint, drift = _adjoint(problem, t, x, scale, rank), problem.mu(t, x).mean(0) / scale
    table = _flow(adjoint, directions.T, drift, left * horizon, time_scales / horizon).mT.flatten(1).double()
    stretch = (table.unflatten(1, (-1, rank))[:, :-1] + directions).norm(dim=1).max()
    if not stretch <= MOST_STRETCH:
        return None
    squares, functions = torch.linalg.eigh(table @ table.T)
    functions = functions[:, squares > NEGLIGIBLE**2 * squares[-1]][:, -MOST_MODES:]
    propagator = Propagator(problem.dim, rank, functions.shape[1]).to(x)
    propagator.mix.copy_(torch.linalg.pinv(propagator.polynomials(left).double()) @ functions)
    propagator.weight.copy_((functions.T @ table).unflatten(1, (-1, rank)).transpose(0, 1).flatten(1))
    for buffer, value in ((propagator.center, x.mean(0)), (propagator.scale, scale)):
        buffer.copy_(value)
    propagator.directions.copy_(directions)
    return propagator


def _pays(trial: Pilot, stepping: Stepping, g: Rounded, propagator: Propagator, shift: Tensor) -> bool:
    """Whether g fits u better there than at the paths' mean shift."""

    def misfit_with(move: Callable[[Tensor, Tensor], Tensor]) -> float:
        def guess(t: Tensor, x: Tensor) -> Tensor:
            return g(left := trial.problem.time_left(t), x + move(left, x))

        return misfit(trial, trial.run(replace(stepping, longest_move=0.0), guess))

    shifted = misfit_with(lambda left, x: left[:, None] * shift)
    return LEAST_GAIN * misfit_with(lambda left, x: propagator(left, x)[0]) < shifted
