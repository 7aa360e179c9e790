"""Second-order finite differences in one dimension, with an obstacle, dates and a choice of σ."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy
import torch
from torch import Tensor

STEPS = 200
"""Time steps between one date and the next."""
MOST_POLICY_ITERATIONS = 100
SETTLED = 1e-11
"""Policy iteration ends when u changes by less than this share of its size."""

Curve = Callable[[Tensor], Tensor]


def spline(grid: np.ndarray, values: np.ndarray) -> Curve:
    """The cubic spline through the values, as a function that autograd follows."""
    knots, coefficients = torch.from_numpy(grid), torch.from_numpy(scipy.interpolate.CubicSpline(grid, values).c)

    def curve(y: Tensor) -> Tensor:
        cell = (torch.searchsorted(knots, y.detach().contiguous()) - 1).clamp(0, len(knots) - 2)
        (cubic, quadratic, linear, constant), offset = coefficients[:, cell], y - knots[cell]
        return constant + offset * (linear + offset * (quadratic + offset * cubic))

    return curve


@dataclass(frozen=True, eq=False)
class GridEquation:
    """∂t u + max over the choices of {μ u' + ½σ² u''} = rate·u on an even grid, with u ≥ obstacle.

    Nothing diffuses at the two ends, so they must lie where paths from the region do not go.
    """

    grid: np.ndarray
    horizon: float
    terminal: np.ndarray
    choices: tuple[tuple[float, float], ...]
    """Pairs (μ, σ²). With one pair the operator is linear."""
    rate: float = 0.0
    obstacle: np.ndarray | None = None
    dates: tuple[float, ...] | None = None
    """When the obstacle holds; None for always."""

    def __call__(self, t: float, y: Tensor) -> Tensor:
        """u at one time and at the positions y, (B,)."""
        return _profile(self, t)(y)


@lru_cache(maxsize=64)
def _profile(equation: GridEquation, t: float) -> Curve:
    u, now = equation.terminal, equation.horizon
    if equation.obstacle is not None and equation.dates is not None:
        for date in sorted((date for date in equation.dates if date > t), reverse=True):
            u, now = np.maximum(_march(equation, u, now - date, None), equation.obstacle), date
    floor = equation.obstacle if equation.dates is None else None
    return spline(equation.grid, _march(equation, u, now - t, floor) if now > t else u)


def _march(equation: GridEquation, u: np.ndarray, span: float, floor: np.ndarray | None) -> np.ndarray:
    """u after `span`, by BDF2 on steps that grow linearly, which keeps second order after a kink."""
    dy = equation.grid[1] - equation.grid[0]
    stencils = np.array([[v / dy - mu, -2 * v / dy, v / dy + mu] for mu, v in equation.choices]) / (2 * dy)
    older, last = u, np.inf  # an infinite last step makes the first one implicit Euler
    for h in np.diff(span * np.linspace(0, 1, STEPS + 1) ** 2):
        ratio = h / last
        known = ((1 + ratio) * u - ratio**2 / (1 + ratio) * older) / h
        weight = (1 + 2 * ratio) / (1 + ratio) / h + equation.rate
        older, u, last = u, _implicit_step(stencils, weight, known, u, floor), h
    return u


def _implicit_step(
    stencils: np.ndarray, weight: float, known: np.ndarray, u: np.ndarray, floor: np.ndarray | None
) -> np.ndarray:
    """Solve min(weight·u − max of stencil·u − known, u − floor) = 0 by policy iteration from `u`."""
    for _ in range(MOST_POLICY_ITERATIONS):
        actions = stencils @ np.stack([u[:-2], u[1:-1], u[2:]])
        rows = np.pad(-stencils[actions.argmax(0)].T, ((0, 0), (1, 1)))
        rows[1] += weight
        right = known.copy()
        if floor is not None:
            stop = weight * (u - floor) < weight * u - np.pad(actions.max(0), 1) - known
            rows[:, stop], right[stop] = [[0.0], [weight], [0.0]], weight * floor[stop]
        bands = np.stack([np.roll(rows[2], 1), rows[1], np.roll(rows[0], -1)])
        before, u = u, scipy.linalg.solve_banded((1, 1), bands, right, check_finite=False)
        if (floor is None and len(stencils) == 1) or np.abs(u - before).max() <= SETTLED * np.abs(u).max():
            break
    return u
