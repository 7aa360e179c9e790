"""Regimes. A reference takes the `regime` as (B,)."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import scipy
import torch
from torch import Tensor

from ..problem import Constrained, Control, Problem, Regimes, Stopping, domains
from ..problem.constants import like
from ..problem.regions import Box
from .case import Case, draws
from .grids import spline


def _on_grid(grid: np.ndarray, table: np.ndarray, y: Tensor, regime: Tensor) -> Tensor:
    return torch.stack([spline(grid, row)(y) for row in table]).gather(0, regime.long()[None])[0]


def _neighbours(up: np.ndarray, down: np.ndarray) -> "scipy.sparse.sparray":
    """The generator of a walk on each row of a grid (regimes, n), from its rates. It stays at the ends."""
    up[:, -1], down[:, 0] = 0, 0
    return scipy.sparse.diags([up.ravel()[:-1], -(up + down).ravel(), down.ravel()[1:]], [1, 0, -1])


def regime_put() -> Case:
    """An American put whose volatility and interest switch. The reference has implicit steps, extrapolated."""
    strike, generator = 9.0, np.array([[-6.0, 6.0], [9.0, -9.0]])
    volatility, rate = torch.tensor([[0.8, 0.3], [0.1, 0.05]], dtype=torch.float64)
    grid = math.log(strike) + np.linspace(-4, 4, 1601)

    @cache
    def table(t: float, steps: int) -> np.ndarray:
        h, half = grid[1] - grid[0], (volatility.numpy() ** 2 / 2)[:, None] * np.ones_like(grid)
        drift, floor = rate.numpy()[:, None] - half, np.tile(np.maximum(strike - np.exp(grid), 0), 2)
        matrix = _neighbours(half / h**2 + drift / (2 * h), half / h**2 - drift / (2 * h))
        matrix += scipy.sparse.kron(generator - np.diag(rate.numpy()), scipy.sparse.identity(len(grid)))
        solve, u = (
            scipy.sparse.linalg.factorized((scipy.sparse.identity(len(floor)) - (1 - t) / steps * matrix).tocsc()),
            floor,
        )
        for _ in range(steps):
            u = np.maximum(solve(u), floor)
        return u.reshape(2, -1)

    def payoff(x: Tensor) -> Tensor:
        return (strike - x[:, 0]).relu()

    problem = Problem(
        1,
        1.0,
        payoff,
        drift=lambda x, regime: like(rate, x)[regime] * x[:, 0],
        diffusion=lambda x, regime: like(volatility, x)[regime] * x[:, 0],
        source=lambda u, regime: like(rate, u)[regime] * u,
        stopping=Stopping(payoff),
        regimes=Regimes(generator),
        region=Box(6.0, 12.0),
    )
    return Case(
        problem, lambda t, x, regime: _on_grid(grid, 2 * table(t, 2000) - table(t, 1000), x[:, 0].log(), regime)
    )


def three_regimes(dim: int = 20, speed: float = 2.0, seed: int = 0) -> Case:
    """The mean of a quadratic cost, under a pull and a noise that switch at rates of about `speed`."""
    draw = draws(seed)
    pull, noise, costs, rates = (
        draw(0, 1.5, 3, dim),
        draw(0.3, 1.2, 3),
        draw(0.2, 2, 3, dim),
        speed * draw(0.2, 1, 3, 3),
    )
    generator = rates - rates.sum(1).diag()

    def reference(t: float, x: Tensor, regime: Tensor) -> Tensor:
        """Each coordinate adds p·x² + c, where (p, c) over the regimes solve a linear system."""
        matrix = torch.block_diag(generator, generator).repeat(dim, 1, 1)
        matrix[:, :3, :3] -= 2 * pull.T.diag_embed()
        matrix[:, 3:, :3] = noise.square().diag()
        found = (torch.linalg.matrix_exp(matrix * (1 - t))[:, :, :3] @ costs.T[:, :, None])[:, :, 0].T
        return (found[regime.long()] * x.square()).sum(1) + found[3:].sum(1)[regime.long()]

    problem = Problem(
        dim,
        1.0,
        lambda x, regime: (like(costs, x)[regime] * x.square()).sum(1),
        drift=lambda x, regime: -like(pull, x)[regime] * x,
        diffusion=lambda x, regime: like(noise, x)[regime],
        regimes=Regimes(generator),
    )
    return Case(problem, reference)


def huggett() -> Case:
    """Saving out of an income that switches, with no borrowing. The reference is by upwind differences."""
    discount, interest, income = 0.05, 0.03, torch.tensor([0.5, 1.5], dtype=torch.float64)
    generator, grid = np.array([[-0.4, 0.4], [0.4, -0.4]]), 40 * np.linspace(0, 1, 20_001) ** 2

    @cache
    def tables() -> tuple[np.ndarray, np.ndarray]:
        cash, gaps = income.numpy()[:, None] + interest * grid, np.diff(grid)
        u, switches = -1 / cash / discount, scipy.sparse.kron(generator, scipy.sparse.identity(len(grid)))
        for _ in range(60):  # Howard's iteration
            wanted = np.maximum(np.diff(u) / gaps, 1e-12) ** -0.5
            ahead, behind = np.c_[wanted, cash[:, -1]], np.c_[cash[:, 0], wanted]
            c = np.where(ahead < cash, ahead, np.where(behind > cash, behind, cash))
            walk = _neighbours(np.maximum(cash - c, 0) / np.r_[gaps, 1], np.maximum(c - cash, 0) / np.r_[1, gaps])
            matrix = (discount + 0.01) * scipy.sparse.identity(u.size) - walk - switches
            u = scipy.sparse.linalg.spsolve(matrix.tocsc(), (0.01 * u - 1 / c).ravel()).reshape(2, -1)
        return u, c

    problem = Problem(
        1,
        None,
        drift=lambda x, a, regime: like(income, x)[regime, None] + interest * x - a,
        diffusion=0.0,
        source=lambda u: discount * u,
        control=Control(1, lambda a: -1 / a[:, 0], low=0.0, maximise=True),
        domain=domains.Box(0.0, math.inf),
        boundary=Constrained(),
        regimes=Regimes(generator),
        region=Box(0.0, 6.0),
    )
    return Case(
        problem,
        lambda t, x, regime: _on_grid(grid, tables()[0], x[:, 0], regime),
        policy=lambda t, x, regime: _on_grid(grid, tables()[1], x[:, 0], regime)[:, None],
    )


CASES: dict[str, Callable[..., Case]] = {"regime-put": regime_put, "three-regimes": three_regimes, "huggett": huggett}
