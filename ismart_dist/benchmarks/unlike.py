"""Problems whose coordinates all differ. T = 1, the coefficients are seeded, and autograd follows each reference."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import scipy
import torch
from torch import Tensor

from ..problem import Problem
from ..problem.constants import like
from ..problem.regions import Box
from .case import Case, draws, squared
from .references import riccati

NORMAL_NODES, NORMAL_WEIGHTS = (torch.from_numpy(part) for part in np.polynomial.hermite_e.hermegauss(40))
NORMAL_WEIGHTS = NORMAL_WEIGHTS / NORMAL_WEIGHTS.sum()


def _integrated(slope: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor, span: float) -> tuple[Tensor, Tensor]:
    """P and c after `span`, for (dP, dc) = slope(P), by the classical Runge–Kutta rule."""
    steps, level = 64, start.new_zeros(())
    h = span / steps
    for _ in range(steps):
        stages = [slope(start)]
        for share in (0.5, 0.5, 1.0):
            stages.append(slope(start + share * h * stages[-1][0]))
        start, level = (old + h / 6 * (a + 2 * b + 2 * c + d) for old, a, b, c, d in zip((start, level), *stages))
    return start, level


def _ornstein_uhlenbeck(pull: Tensor, noise: Tensor, span: float) -> tuple[Tensor, Tensor]:
    """The factor on x, and the variance, after `span` of dX = −pull·X dt + noise·dB."""
    return torch.exp(-pull * span), noise.square() * -torch.expm1(-2 * pull * span) / (2 * pull)


def lq(dim: int = 1000, seed: int = 0) -> Case:
    """Linear-quadratic control, with a drift, a noise and costs of its own in each coordinate."""
    draw = draws(seed)
    a, q, p, s = draw(-1, 0.5, dim), draw(0.2, 2.2, dim), draw(0, 2, dim), draw(0.3, 1, dim)

    def reference(t: float, x: Tensor) -> Tensor:
        riccati, level = _integrated(lambda r: (2 * a * r - r * r + q, s.square() @ r), p, 1 - t)
        return (x.square() @ riccati + level) / 2

    problem = Problem(
        dim,
        1.0,
        lambda x: x.square() @ like(p, x) / 2,
        drift=lambda x: like(a, x) * x,
        diffusion=s,
        source=lambda x, du: (squared(du) - x.square() @ like(q, x)) / 2,
    )
    return Case(problem, reference)


def wells(dim: int = 1000, seed: int = 0) -> Case:
    """Control of a particle in a double well in each coordinate, with barriers of unlike heights."""
    draw = draws(seed)
    depth, cost = draw(1, 5, dim), draw(1, 3, dim)
    grid, dx = np.linspace(-2.5, 2.5, 801, retstep=True)

    @cache
    def profiles(span: float) -> tuple[Tensor, Tensor]:
        """−ln ψ and its slope, for ∂τ ψ = μψ' + ψ''/2, by Crank–Nicolson on all coordinates' grids in a row."""
        mu = -4 * depth.numpy()[:, None] * grid * (grid**2 - 1)
        up, down = ((0.5 / dx**2 + sign * mu / (2 * dx)) for sign in (1, -1))
        up[:, -1] = down[:, 0] = 0.0
        up, down, psi = up.ravel(), down.ravel(), np.exp(-cost.numpy()[:, None] * (grid**2 - 1) ** 2).ravel()
        for h in np.diff(span * np.linspace(0, 1, 151) ** 3) / 2:
            bands = np.stack([-h * np.roll(up, 1), 1 + h * (up + down), -h * np.roll(down, -1)])
            psi = 2 * scipy.linalg.solve_banded((1, 1), bands, psi, check_finite=False) - psi
        values = -np.log(psi.clip(1e-300)).reshape(dim, -1)
        return torch.from_numpy(values), torch.from_numpy(np.gradient(values, dx, axis=1))

    def reference(t: float, x: Tensor) -> Tensor:
        values, slopes = profiles(1 - t)
        place = (x - grid[0]) / dx
        cell, own = place.detach().long().clamp(0, len(grid) - 2), torch.arange(dim)
        share, low, high = place - cell, slopes[own, cell], slopes[own, cell + 1]
        return (values[own, cell] + dx * share * (low + share * (high - low) / 2)).sum(-1)

    problem = Problem(
        dim,
        1.0,
        lambda x: (x.square() - 1).square() @ like(cost, x),
        drift=lambda x: like(depth, x) * x * (4 - 4 * x.square()),
        diffusion=1.0,
        source=lambda du: squared(du) / 2,
        region=Box(-1.5, 1.5),
    )
    return Case(problem, reference)


def _coupled(matrix: Tensor, drift: Callable[[Tensor], Tensor], q: Tensor, p: Tensor, s: Tensor) -> Case:
    """`lq` under the drift x ↦ matrix·x."""
    dim = len(q)

    @cache
    def form_and_level(span: float) -> tuple[Tensor, Tensor]:
        return riccati(matrix, torch.eye(dim).to(q), q.diag(), p.diag(), s.square().diag(), span)

    def reference(t: float, x: Tensor) -> Tensor:
        form, level = form_and_level(1 - t)
        return (x @ form * x).sum(-1) / 2 + level

    def source(x: Tensor, du: Tensor) -> Tensor:
        return (squared(du) - x.square() @ like(q, x)) / 2

    return Case(
        Problem(dim, 1.0, lambda x: x.square() @ like(p, x) / 2, drift=drift, diffusion=s, source=source), reference
    )


def graph(dim: int = 500, seed: int = 0) -> Case:
    """Linear-quadratic control on a random graph: each coordinate is driven by two others."""
    draw = draws(seed)
    a, q, p, s = draw(-1, 0, dim), draw(0.2, 2.2, dim), draw(0, 2, dim), draw(0.3, 1, dim)
    links = [(draw(0, 1, dim).argsort(), draw(-0.6, 0.6, dim)) for _ in range(2)]
    matrix = a.diag()
    for order, weight in links:
        matrix[torch.arange(dim), order] += weight

    def drift(x: Tensor) -> Tensor:
        return sum((like(weight, x) * x.index_select(1, like(order, x)) for order, weight in links), like(a, x) * x)

    return _coupled(matrix, drift, q, p, s)


def plate(side: int = 32, seed: int = 0) -> Case:
    """The controlled heat equation on a square grid with uneven conductivity, held at zero around its edge."""
    draw, dim = draws(seed), side * side
    across, down = draw(0.5, 1.5, side, side + 1), draw(0.5, 1.5, side + 1, side)

    def drift(x: Tensor) -> Tensor:
        heat = torch.nn.functional.pad(x.view(-1, side, side), (1, 1, 1, 1))
        flows = like(across, x) * heat[:, 1:-1].diff(dim=2), like(down, x) * heat[:, :, 1:-1].diff(dim=1)
        return (flows[0].diff(dim=2) + flows[1].diff(dim=1)).flatten(1)

    matrix = drift(torch.eye(dim, dtype=torch.float64)).T
    return _coupled(matrix, drift, draw(0.5, 1.5, dim), draw(0.5, 1.5, dim), draw(0.3, 1, dim))


def waves(dim: int = 5000, seed: int = 0) -> Case:
    """A linear equation, with one wave of its own in each coordinate of g and another in the source."""
    draw = draws(seed)
    pull, noise = draw(0.1, 1, dim), draw(0.3, 1, dim)
    last, running = ((draw(0.5, 1.5, dim) / dim**0.5, draw(0.5, 2, dim), draw(0, 6.3, dim)) for _ in range(2))

    def wave(x: Tensor, height: Tensor, number: Tensor, phase: Tensor) -> Tensor:
        return torch.addcmul(like(phase, x), like(number, x), x).cos() @ like(height, x)

    def mean(x: Tensor, span: float, height: Tensor, number: Tensor, phase: Tensor) -> Tensor:
        factor, variance = _ornstein_uhlenbeck(pull, noise, span)
        return wave(x, height * torch.exp(-number.square() * variance / 2), number * factor, phase)

    def reference(t: float, x: Tensor) -> Tensor:
        nodes = zip(*np.polynomial.legendre.leggauss(6))
        return sum(
            ((1 - t) * w / 2 * mean(x, (1 - t) * (s + 1) / 2, *running) for s, w in nodes), mean(x, 1 - t, *last)
        )

    parts = {"drift": lambda x: -like(pull, x) * x, "diffusion": noise, "source": lambda x: -wave(x, *running)}
    return Case(Problem(dim, 1.0, lambda x: wave(x, *last), **parts), reference)  # type: ignore[arg-type]


def ridges(dim: int = 300, count: int = 40, seed: int = 0) -> Case:
    """A linear equation along dense directions: fronts in g along three in four, and waves in the source."""
    draw = draws(seed)
    pull, noise = draw(0.1, 1, dim), draw(0.3, 1, dim)
    directions = torch.nn.functional.normalize(draw(-1, 1, dim, count), dim=0) * draw(0.7, 1.5, count)
    height, phase, fronts = draw(0.5, 1.5, count), draw(-1, 1, count), count - count // 4

    def part(chosen: slice, shape: Callable[[Tensor], Tensor], x: Tensor, span: float | None = None) -> Tensor:
        along, offset, weight = (like(whole, x)[..., chosen] for whole in (directions, phase, height))
        if span is None:
            return shape(x @ along + offset) @ weight
        factor, variance = _ornstein_uhlenbeck(pull, noise, span)
        spread = (variance @ along.square()).sqrt()[:, None] * NORMAL_NODES
        return shape((x * factor @ along + offset)[..., None] + spread) @ NORMAL_WEIGHTS @ weight

    last, running = (slice(fronts), torch.tanh), (slice(fronts, None), torch.sin)

    def reference(t: float, x: Tensor) -> Tensor:
        nodes = zip(*np.polynomial.legendre.leggauss(6))
        return sum(
            ((1 - t) * w / 2 * part(*running, x, (1 - t) * (s + 1) / 2) for s, w in nodes), part(*last, x, 1 - t)
        )

    parts = {"drift": lambda x: -like(pull, x) * x, "diffusion": noise, "source": lambda x: -part(*running, x)}
    return Case(Problem(dim, 1.0, lambda x: part(*last, x), **parts), reference)  # type: ignore[arg-type]


def kinks(dim: int = 500, seed: int = 0) -> Case:
    """A book of calls with unlike strikes, on coordinates that revert to zero at unlike rates."""
    draw = draws(seed)
    pull, noise, strike, weight = draw(0.1, 1, dim), draw(0.2, 1, dim), draw(-1, 1, dim), draw(0.5, 1.5, dim) / dim

    def reference(t: float, x: Tensor) -> Tensor:
        factor, variance = _ornstein_uhlenbeck(pull, noise, 1 - t)
        spread = variance.sqrt().clamp(min=1e-12)
        ratio = (x * factor - strike) / spread
        return (ratio * torch.special.ndtr(ratio) + torch.exp(-ratio.square() / 2) / math.tau**0.5) @ (spread * weight)

    def terminal(x: Tensor) -> Tensor:
        return (x - like(strike, x)).relu() @ like(weight, x)

    return Case(Problem(dim, 1.0, terminal, drift=lambda x: -like(pull, x) * x, diffusion=noise), reference)


def basket(dim: int = 20, seed: int = 0) -> Case:
    """A call at the money on an arithmetic basket with unlike spots, weights and volatilities, in four sectors."""
    draw, rate = draws(seed), 0.03
    spot, weight, volatility = draw(50, 150, dim), draw(0.5, 1.5, dim), draw(0.15, 0.45, dim)
    weight, sector = 100 * weight / (weight @ spot), torch.arange(dim) % 4
    correlation = 0.25 + 0.35 * (sector[:, None] == sector).double() + 0.4 * torch.eye(dim, dtype=torch.float64)
    root = volatility[:, None] * torch.linalg.cholesky(correlation)

    def reference(t: float, x: Tensor) -> Tensor:
        """By Sobol points, which lead with the principal components of the names' noise."""
        span, (sizes, axes) = 1 - t, torch.linalg.eigh(root @ root.T)
        uniform = torch.quasirandom.SobolEngine(dim, scramble=True, seed=0).draw(2**15, dtype=torch.float64)
        noise = torch.special.ndtri(uniform.clamp(1e-10, 1 - 1e-10)) @ (axes * sizes.sqrt()).flip(1).T
        growth = torch.exp(span**0.5 * noise - volatility.square() * span / 2)
        growth = weight * growth / growth.mean(0)
        return torch.cat([(part @ growth.T - 100 * math.exp(-rate * span)).relu().mean(1) for part in x.split(100)])

    problem = Problem(
        dim,
        1.0,
        lambda x: (x @ like(weight, x) - 100).relu(),
        drift=lambda x: rate * x,
        diffusion=lambda x, dw: x * (dw @ like(root, x).T),
        source=lambda u: rate * u,
        region=Box(0.8 * spot, 1.2 * spot),
    )
    return Case(problem, reference)


def drawn(seed: int = 0) -> Case:
    """For each seed, one of the kinds of problem with unlike coordinates, in a dimension from 20 up to 5,000."""
    rng = np.random.default_rng([seed, 13])
    kinds = [(lq, 5000), (wells, 1000), (graph, 1000), (waves, 5000), (ridges, 1000), (kinks, 5000)]
    make, most = kinds[seed % len(kinds)]
    return make(dim=round(20 * (most / 20) ** rng.random()), seed=seed + 1)  # type: ignore[operator]


CASES: dict[str, Callable[..., Case]] = {
    f"unlike-{make.__name__}": make for make in (lq, wells, graph, waves, ridges, kinks, basket)
}
CASES |= {"plate": plate, "unlike": drawn}
