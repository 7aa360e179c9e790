"""Mean fields. The references are closed forms, ordinary differential equations, and a grid in the plane."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ..problem import Control, Population, Problem
from ..problem.constants import like
from ..problem.regions import Gaussian
from .case import Case, draws, squared


def mckean_vlasov(dim: int = 5, seed: int = 0) -> Case:
    """A forward-backward system without a control, whose drift and source depend on the means of X and of u.

    It is made so that u = sin(t + w·x), and X is normal with the mean 0.5 + sin t in each coordinate.
    """
    wave = draws(seed)(0.5, 1.5, dim)
    wave = wave / wave.norm()

    def statistics(t: Tensor) -> Tensor:
        centre = 0.5 + t.sin()
        return torch.stack([centre, (t + centre * float(wave.sum())).sin() * (-(0.25 + t) / 2).exp()], 1)

    def drift(t: Tensor, x: Tensor, u: Tensor, m: Tensor) -> Tensor:
        return t.cos() + (u - (t + x @ like(wave, x)).sin()) / 2 + (m - statistics(t)).sum(1).sin()

    def source(t: Tensor, x: Tensor, u: Tensor, m: Tensor) -> Tensor:
        slope = (t + x @ like(wave, x)).cos()
        return slope * (1 + t.cos() * float(wave.sum())) - u / 2 + m[:, 1] - statistics(t)[:, 1]

    problem = Problem(
        dim,
        1.0,
        lambda x: (1 + x @ like(wave, x)).sin(),
        drift=drift,
        diffusion=1.0,
        source=source,
        population=Population(Gaussian(0.5, 0.5), lambda x, u: torch.stack([x.mean(1), u], 1)),
    )
    return Case(problem, lambda t, x: (t + x @ wave).sin(), statistics=statistics)


def _linear_quadratic(
    herding: Tensor, cross: float, running: Tensor, last: Tensor, share: Tensor, noise: float, cooperative: bool
) -> Case:
    """dX = (herding·(m − X) + a)dt + noise·dB, at the cost ½a² − cross·a·y + ½running·y² and ½last·y² at T.

    There y = share·m − X, and each coordinate has its own numbers. u = ½p·x² + q·x + c in each.
    """
    dim, start = len(herding), 1.0
    k, e, g, s = (part.numpy()[:, None] for part in (herding, running, last, share))

    def slopes(t: Any, state: np.ndarray) -> np.ndarray:
        p, q, c, m = state.reshape(4, dim, -1)
        b, w, y = p + cross, q - cross * s * m, (s - 1) * m  # a = −b·x − w
        a = -b * m - w
        price = cooperative * (k * (p * m + q) + s * (e * y - cross * a))
        dq = k * q - k * p * m + b * w + e * s * m - price
        dc = w**2 / 2 - k * m * q - e * (s * m) ** 2 / 2 - noise**2 * p / 2
        return np.concatenate([2 * k * p + b**2 - e, dq, dc, a])

    def ends(first: np.ndarray, final: np.ndarray) -> np.ndarray:
        p, q, c, m = final.reshape(4, dim, 1)
        price = cooperative * g * s * (s - 1) * m
        return np.concatenate([p - g, q + g * s * m - price, c - g * (s * m) ** 2 / 2, first[-dim:, None] - start])[
            :, 0
        ]

    @cache
    def course() -> Callable[[Any], np.ndarray]:
        return scipy.integrate.solve_bvp(slopes, ends, np.linspace(0, 1, 21), np.ones((4 * dim, 21)), tol=1e-5).sol

    def at(t: float) -> Tensor:
        return torch.from_numpy(course()(t)).view(4, dim)

    def gap(x: Tensor, m: Tensor) -> Tensor:
        return like(share, x) * m - x

    def cost(x: Tensor, a: Tensor, m: Tensor) -> Tensor:
        return squared(a) / 2 - cross * (a * gap(x, m)).sum(1) + gap(x, m).square() @ like(running, x) / 2

    problem = Problem(
        dim,
        1.0,
        lambda x, m: gap(x, m).square() @ like(last, x) / 2,
        drift=lambda x, a, m: like(herding, x) * (m - x) + a,
        diffusion=noise,
        control=Control(dim, cost),
        population=Population(Gaussian(start, 0.5), lambda x: x, cooperative),
    )
    return Case(
        problem,
        lambda t, x: x.square() @ at(t)[0] / 2 + x @ at(t)[1] + at(t)[2].sum(),
        policy=lambda t, x: cross * gap(x, at(t)[3]) - at(t)[0] * x - at(t)[1],
        statistics=lambda t: torch.from_numpy(course()(t.numpy())[-dim:].T),
    )


def systemic_risk(cooperative: int = 0, share: float = 0.6) -> Case:
    """Banks that borrow and lend to stay near a `share` of their mean reserve, after Carmona, Fouque and Sun.

    In their model the share is one. The mean then never moves, and a planner does as the banks do.
    """
    one = torch.ones(1, dtype=torch.float64)
    return _linear_quadratic(one, 0.5, 2 * one, one, share * one, 0.5, bool(cooperative))


def lq_game(dim: int = 50, cooperative: int = 0, seed: int = 0) -> Case:
    """A linear-quadratic mean field with unlike coordinates."""
    draw = draws(seed)
    return _linear_quadratic(
        draw(0, 1, dim), 0.0, draw(0.5, 2, dim), draw(0.5, 2, dim), draw(-0.5, 0.8, dim), 0.5, bool(cooperative)
    )


def crowd(dim: int = 100, congestion: float = 2.0) -> Case:
    """Agents cross a plane to a goal, round a hill, and dislike being near each other. The other coordinates are plain.

    The statistics are bumps on a grid, so congestion is a smoothed density. The reference alternates between the value
    and the density in the plane, both by Hopf and Cole's transform with split steps.
    """
    noise, steps, start = 0.6, 48, torch.tensor([-1.0, 0.0], dtype=torch.float64)
    line, marks = torch.linspace(-3.5, 3.5, 141, dtype=torch.float64), torch.linspace(-1.5, 1.5, 7, dtype=torch.float64)
    centres, plane = torch.cartesian_prod(marks, marks), torch.cartesian_prod(line, line)

    def bumps(x: Tensor) -> Tensor:
        return torch.exp(-squared(x[:, None, :2] - like(centres, x)) / (2 * 0.4**2))

    def running(x: Tensor, m: Tensor) -> Tensor:
        return 2 * torch.exp(-2 * squared(x[:, :2])) + congestion / 2 * (bumps(x) * m).sum(1)

    def terminal(x: Tensor) -> Tensor:
        return (squared(x[:, :2] + like(start, x)) + squared(x[:, 2:]) / dim) / 2

    @cache
    def course() -> tuple[list[Tensor], Tensor]:
        """exp(−u/σ²) in the plane and the statistics, at each step."""
        kernel, seen = (-(line[:, None] - line).square() * steps / (2 * noise**2)).softmax(1), bumps(plane)
        m, first = seen.new_zeros(steps + 1, len(centres)), (-squared(plane - start) / (2 * 0.3**2)).softmax(0)

        def step(values: Tensor, before: Tensor, after: Tensor) -> Tensor:
            return (kernel @ (values * before).view(len(line), -1) @ kernel.T).flatten() * after

        for _ in range(40):
            costs = running(plane, 0 * m[0]) + congestion / 2 * m @ seen.T
            half, ahead = torch.exp(-costs / (2 * steps * noise**2)), [torch.exp(-terminal(plane) / noise**2)]
            for k in reversed(range(steps)):
                ahead.insert(0, step(ahead[0], half[k + 1], half[k]))
            behind = [first / ahead[0]]
            for k in range(steps):
                behind.append(step(behind[-1], half[k], half[k + 1]))
            m = (m + (torch.stack(ahead) * torch.stack(behind)) @ seen) / 2
        return ahead, m

    def reference(t: float, x: Tensor) -> Tensor:
        table = -(noise**2) * course()[0][round(t * steps)].log().view(len(line), -1)
        surface, at = scipy.interpolate.RectBivariateSpline(line, line, table), x[:, :2].detach().numpy().T
        value, *slopes = (torch.from_numpy(surface.ev(*at, *order)) for order in ((0, 0), (1, 0), (0, 1)))
        value = value + (torch.stack(slopes, 1) * (x - x.detach())[:, :2]).sum(1)  # so that autograd finds ∇u
        return value + squared(x[:, 2:]) / (2 * (dim + 1 - t)) + (dim - 2) * noise**2 / 2 * np.log1p((1 - t) / dim)

    problem = Problem(
        dim,
        1.0,
        terminal,
        drift=lambda a: a,
        diffusion=noise,
        control=Control(dim, lambda x, a, m: squared(a) / 2 + running(x, m)),
        population=Population(Gaussian(torch.cat([start, start.new_zeros(dim - 2)]), 0.3), bumps),
    )
    return Case(problem, reference, statistics=lambda t: _in_time(course()[1], t))


def _in_time(table: Tensor, t: Tensor) -> Tensor:
    return torch.from_numpy(scipy.interpolate.CubicSpline(np.linspace(0, 1, len(table)), table.numpy())(t.numpy()))


CASES: dict[str, Callable[..., Case]] = {
    "mckean-vlasov": mckean_vlasov,
    "systemic-risk": systemic_risk,
    "lq-game": lq_game,
    "crowd": crowd,
}
