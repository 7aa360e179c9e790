"""Second-order finite differences for any equation in one dimension, with walls, dates, an obstacle and jumps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy
import torch
from torch import Tensor

MOST_ITERATIONS = 400
"""Newton's method needs about three. The jumps of a stationary equation need many, since they lag by one."""
SETTLED = 1e-8
"""The iteration ends when u changes by less than this share of its size."""
SAMPLES_IN_A_CELL = 64
"""Data are averaged over each cell, which keeps second order where they jump or kink between two nodes."""
COARSEST = 100
"""A stationary equation starts from its solution on every second node, down to this many: an iteration moves a free
boundary by one node only."""

Curve = Callable[[Tensor], Tensor]
Timed = Callable[[float, Tensor], Tensor]
"""A function of one time and of positions."""
Generator = Callable[[float, Tensor, Tensor, Tensor, Tensor], Tensor]
"""Of t, y, u, u' and u'', node by node. Autograd must follow it to the last three."""
Rule = Callable[[Tensor, Tensor], Tensor]
"""u just before a date, from y and from u just after it."""


class NoConvergence(ArithmeticError):
    """Newton's method did not settle on this grid."""


def spline(grid: np.ndarray, values: np.ndarray) -> Curve:
    """The cubic spline through the values, as a function that autograd follows."""
    knots, coefficients = torch.from_numpy(grid), torch.from_numpy(scipy.interpolate.CubicSpline(grid, values).c)

    def curve(y: Tensor) -> Tensor:
        cell = (torch.searchsorted(knots, y.detach().contiguous()) - 1).clamp(0, len(knots) - 2)
        (cubic, quadratic, linear, constant), offset = coefficients[:, cell], y - knots[cell]
        return constant + offset * (linear + offset * (quadratic + offset * cubic))

    return curve


@dataclass(frozen=True)
class End:
    """u = value(t, y) at an end of the grid or, without `value`, ∂u/∂n + rate·u = flux(t, y) with n pointing out.

    The default has no flux. It also serves where the grid ends only because paths from the region do not go there.
    """

    value: Timed | None = None
    rate: float = 0.0
    flux: Timed | None = None


@dataclass(frozen=True, eq=False)
class JumpTerm:
    """rate(t, y)·E[u(y + J) − u(y)], where J takes `sizes` with `chances`. Beyond an end, u is that end's `value`."""

    rate: Timed
    sizes: np.ndarray
    chances: np.ndarray


@dataclass(frozen=True, eq=False)
class GridEquation:
    """∂t u + generator(t, y, u, u', u'') + running + jumps = 0, with u ≥ obstacle.

    Without a horizon there is no ∂t u. The grid may be uneven, if its spacing changes smoothly.
    """

    grid: np.ndarray
    horizon: float | None
    terminal: Curve | None
    generator: Generator
    ends: tuple[End, End] | None = (End(), End())
    """None for a circle, on which the last node is the first again."""
    obstacle: Curve | None = None
    dates: Sequence[tuple[float, Rule | None]] = ()
    """A date without a rule marks a step of a coefficient. Rules of one date apply in the order given."""
    jumps: JumpTerm | None = None
    running: Curve | None = None
    """A term of the generator that depends on y alone, given apart so that it may jump."""
    steps: int = 200
    """Time steps over the horizon, if there are no dates. A share s of it between two dates gets √s as many."""

    def __call__(self, t: float, y: Tensor) -> Tensor:
        """u at one time and at the positions y. On a date it is u just after that date."""
        if self.terminal is not None and t == self.horizon:
            return self.terminal(y)
        if self.ends is None:
            y = self.grid[0] + (y - self.grid[0]) % (self.grid[-1] - self.grid[0])
        return _profile(self, 0.0 if self.horizon is None else t)(y)


@lru_cache(maxsize=64)
def _profile(equation: GridEquation, t: float) -> Curve:
    scheme = _Scheme(equation)
    if equation.horizon is None or equation.terminal is None:
        return spline(equation.grid, scheme.closed(scheme.stationary()))
    u, now = equation.terminal(scheme.cells).mean(1).numpy(), equation.horizon
    for date, rule in [*sorted((pair for pair in equation.dates if pair[0] > t), key=lambda pair: -pair[0]), (t, None)]:
        if date < now:
            share = (now - date) / (equation.horizon - t)
            u, now = scheme.march(u, now, date, math.ceil(equation.steps * share**0.5)), date
        if rule is not None:
            after = torch.from_numpy(np.interp(scheme.wrapped(scheme.cells.numpy()), equation.grid, scheme.closed(u)))
            u = u + (rule(scheme.cells, after) - after).mean(1).numpy()
    return spline(equation.grid, scheme.closed(u))


class _Scheme:
    """Central differences. Row k of a stencil weighs the node k − 1 places on, and a mirrored node closes each end."""

    def __init__(self, equation: GridEquation) -> None:
        self.equation, self.is_circle = equation, equation.ends is None
        gaps = np.diff(equation.grid)
        left, right = (np.roll(gaps, 1), gaps) if self.is_circle else (np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])
        self.y, self.width = torch.from_numpy(equation.grid[: len(left)]), (left + right) / 2
        shares = (np.arange(SAMPLES_IN_A_CELL) + 0.5) / SAMPLES_IN_A_CELL - 0.5
        self.cells = self.y[:, None] + torch.from_numpy(self.width[:, None] * shares)
        self.first = np.stack([-right / left, right / left - left / right, left / right]) / (left + right)
        self.second = np.stack([1 / left, -1 / left - 1 / right, 1 / right]) / self.width
        self.ends = [] if equation.ends is None else list(zip((0, -1), (-1, 1), equation.ends))
        for node, outward, end in self.ends:
            h = self.width[node]
            self.first[:, node] = 0, -outward * end.rate, 0
            self.second[:, node] = np.array([0, -2 / h**2 - 2 * end.rate / h, 2 / h**2])[::-outward]
        self.floor = None if equation.obstacle is None else equation.obstacle(self.y).numpy()
        self.running = 0.0 if equation.running is None else equation.running(self.cells).mean(1).numpy()
        self.landings = None if equation.jumps is None else _Landings(self, equation.jumps)

    def closed(self, u: np.ndarray) -> np.ndarray:
        """With a value for every node of the grid."""
        return np.r_[u, u[0]] if self.is_circle else u

    def wrapped(self, y: np.ndarray) -> np.ndarray:
        low, high = self.equation.grid[[0, -1]]
        return low + (y - low) % (high - low) if self.is_circle else y

    def march(self, u: np.ndarray, start: float, end: float, steps: int) -> np.ndarray:
        """Back from `start` to `end`, by BDF2 on steps that grow linearly, which keeps second order after a kink."""
        times = end + (start - end) * (1 - np.linspace(0, 1, steps + 1) ** 2)
        older, last = u, np.inf  # an infinite last step makes the first one implicit Euler
        for t, h in zip(times[1:], -np.diff(times)):
            ratio = h / last
            known = ((1 + ratio) * u - ratio**2 / (1 + ratio) * older) / h
            weight, within = (1 + 2 * ratio) / (1 + ratio) / h, t + 1e-6 * h  # a coefficient may step at `end`
            older, u, last = u, self.solve(within, weight, known, u + ratio * (u - older)), h
        return u

    def stationary(self) -> np.ndarray:
        grid, guess = self.equation.grid, np.zeros(len(self.y))
        if len(grid) > 2 * COARSEST:
            coarse = _Scheme(replace(self.equation, grid=np.r_[grid[:-1:2], grid[-1]]))
            guess = np.interp(self.y.numpy(), coarse.equation.grid, coarse.closed(coarse.stationary()))
        return self.solve(0.0, 0.0, np.zeros_like(guess), guess)

    def solve(self, t: float, weight: float, known: np.ndarray, u: np.ndarray) -> np.ndarray:
        """min(weight·u − known − generator − jumps, u − obstacle) = 0, by Newton's method from `u`.

        For a control or an obstacle, that is policy iteration.
        """
        viscosity, jumps, landings = np.zeros_like(u), self.equation.jumps, self.landings
        rate, beyond = (jumps.rate(t, self.y).numpy(), landings.beyond(t)) if jumps and landings else (0.0, 0.0)
        held = [(node, float(end.value(t, self.y[[node]]))) for node, _, end in self.ends if end.value is not None]
        for _ in range(MOST_ITERATIONS):
            du, d2u = self._derivatives(t, u)
            value, by_u, by_du, by_d2u = self._linearised(t, u, du, d2u)
            # Where a cell is too wide for its drift, just enough viscosity keeps the scheme monotone.
            viscosity = np.maximum(viscosity, np.abs(by_du) * self.width / 2 - by_d2u)
            landed = u if landings is None else landings.within @ u + beyond
            residual = weight * u - known - value - self.running - viscosity * d2u - rate * (landed - u)
            rows = -by_du * self.first - (by_d2u + viscosity) * self.second
            rows[1] += weight - by_u + rate
            rows, residual = rows / np.abs(rows[1]), residual / np.abs(rows[1])
            if self.floor is not None:
                stop = u - self.floor < residual
                rows[:, stop], residual[stop] = [[0.0], [1.0], [0.0]], (u - self.floor)[stop]
            for node, data in held:
                rows[:, node], residual[node] = (0, 1, 0), u[node] - data
            change = _solve_cyclic(rows, residual)
            u = u - change
            if not np.isfinite(u).all():
                break
            if (np.abs(change) <= SETTLED * (np.abs(u) + np.abs(u).mean())).all():
                return u
        raise NoConvergence(f"The grid of {len(u)} nodes did not settle at t = {t:g}.")

    def _derivatives(self, t: float, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        near = np.stack([np.roll(u, 1), u, np.roll(u, -1)])
        du, d2u = (self.first * near).sum(0), (self.second * near).sum(0)
        for node, outward, end in self.ends:
            if end.flux is not None:
                flux = float(end.flux(t, self.y[[node]]))
                du[node] += outward * flux
                d2u[node] += 2 * flux / self.width[node]
        return du, d2u

    @torch.enable_grad()
    def _linearised(self, t: float, *jet: np.ndarray) -> list[np.ndarray]:
        """The generator, and its derivatives in u, u' and u''."""
        leaves = [torch.from_numpy(part).requires_grad_() for part in jet]
        value = self.equation.generator(t, self.y, *leaves)
        slopes = torch.autograd.grad(value.sum(), leaves, materialize_grads=True)
        return [part.detach().numpy() for part in (value, *slopes)]


class _Landings:
    """The mean of u where jumps land: `within @ u + beyond(t)`, with u linear between nodes."""

    def __init__(self, scheme: _Scheme, jumps: JumpTerm) -> None:
        grid, size = scheme.equation.grid, len(scheme.y)
        places = scheme.wrapped(scheme.y.numpy() + jumps.sizes[:, None])
        chances, starts = np.tile(jumps.chances[:, None], size), np.tile(np.arange(size), (len(places), 1))
        self.size, self.outside = size, []
        for node, outward, end in scheme.ends:
            if end.value is not None:
                out = outward * (places - grid[node]) > 0
                self.outside.append((end.value, torch.from_numpy(places[out]), starts[out], chances[out]))
                chances[out] = 0
        cells, shares = np.divmod(np.interp(places, grid, np.arange(len(grid))), 1)
        weights, nodes = np.stack([1 - shares, shares]) * chances, np.stack([cells, cells + 1]).astype(int) % size
        entries = weights.ravel(), (np.stack([starts, starts]).ravel(), nodes.ravel())
        self.within = scipy.sparse.csr_array(entries, (size, size))

    def beyond(self, t: float) -> np.ndarray | float:
        return sum(np.bincount(i, chance * value(t, y).numpy(), self.size) for value, y, i, chance in self.outside)


def _solve_cyclic(rows: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A tridiagonal system whose first and last rows may wrap around, by Woodbury's formula for those two entries."""
    bands = np.stack([np.roll(rows[2], 1), rows[1], np.roll(rows[0], -1)])
    if not (rows[0, 0] or rows[2, -1]):
        return scipy.linalg.solve_banded((1, 1), bands, right, check_finite=False)
    sides = np.zeros((len(right), 3))
    sides[:, 0], sides[0, 1], sides[-1, 2] = right, rows[0, 0], rows[2, -1]
    solved = scipy.linalg.solve_banded((1, 1), bands, sides, check_finite=False)
    corners = solved[[-1, 0]]
    return solved[:, 0] - solved[:, 1:] @ np.linalg.solve(np.eye(2) + corners[:, 1:], corners[:, 0])
