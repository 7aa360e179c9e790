"""Problems whose coordinates are coupled. The coefficients are seeded, and autograd follows each reference.

With f = ½‖∇u‖² and σ = 1, u = −ln E exp(−g(x + B_τ)).
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch
from torch import Generator, Tensor

from ..problem import Control, Problem
from ..problem.constants import like
from ..problem.regions import Box, Gaussian, Region, normal
from .case import Case, Reference, draws, seeded, squared
from .references import riccati


def _normals(seed: int) -> Callable[..., Tensor]:
    generator = seeded(seed + 1000)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)


def _positive_matrix(factors: Tensor) -> Tensor:
    """With eigenvalues from 0.1 to about 4, if `factors` is a square matrix of standard normals."""
    return factors @ factors.T / factors.shape[1] + 0.1 * torch.eye(len(factors)).to(factors)


def _half_form(x: Tensor, matrix: Tensor) -> Tensor:
    return (x @ like(matrix, x) * x).sum(-1) / 2


def _riccati_reference(system: Tensor, steering: Tensor, running: Tensor, last: Tensor, noise: Tensor) -> Reference:
    form_and_level = cache(partial(riccati, system, steering, running, last, noise))

    def reference(t: float, x: Tensor) -> Tensor:
        form, level = form_and_level(1 - t)
        return _half_form(x, form) + level

    return reference


def dense_lq(dim: int = 260, actuated: float = 1.0, seed: int = 0) -> Case:
    """Linear-quadratic control with a dense drift and dense costs. A share `actuated` of x is steered."""
    normals, eye = _normals(seed), torch.eye(dim, dtype=torch.float64)
    system, steered = 0.5 * normals(dim, dim) / dim**0.5 - 0.2 * eye, (torch.arange(dim) < actuated * dim).double()
    running, last = (_positive_matrix(normals(dim, dim)) for _ in range(2))
    problem = Problem(
        dim,
        1.0,
        lambda x: _half_form(x, last),
        drift=lambda x: x @ like(system, x).T,
        diffusion=0.5,
        source=lambda x, du: du.square() @ like(steered, x) / 2 - _half_form(x, running),
    )
    return Case(problem, _riccati_reference(system, steered.diag(), running, last, eye / 4))


class CommonFactor(Region):
    """Standard normal coordinates, plus one normal number that they all share."""

    def draw(self, blank: Tensor, generator: Generator | None) -> Tensor:
        return normal(blank, generator) + normal(blank[:, :1], generator)


def herd(dim: int = 2000, running: float = 0.0, seed: int = 0) -> Case:
    """Unlike agents, who pay for their distance from a weighted mean at T, and `running` times that before."""
    draw = draws(seed)
    weight, share = draw(0.2, 2.2, dim), draw(0.1, 1, dim)
    share = share / share.sum()

    def cost(x: Tensor) -> Tensor:
        return (x - (x @ like(share, x))[:, None]).square() @ like(weight, x) / 2

    @cache
    def spectrum() -> tuple[Tensor, Tensor]:
        centring = torch.eye(dim).to(share) - share
        sizes, axes = torch.linalg.eigh(centring.T @ (weight[:, None] * centring))
        return sizes.clamp(min=1e-14), axes

    def reference(t: float, x: Tensor) -> Tensor:
        """Along each axis of the cost, dp/dτ = k² − p² with p = y'/y."""
        sizes, axes = spectrum()
        k = (running * sizes).sqrt().clamp(min=1e-9)
        cosh, sinh = (k * (1 - t)).cosh(), (k * (1 - t)).sinh()
        y = cosh + sizes * sinh / k
        return ((x @ axes).square() @ ((k * sinh + sizes * cosh) / y) + y.log().sum()) / 2

    source = (lambda x, du: squared(du) / 2 - running * cost(x)) if running else lambda du: squared(du) / 2
    return Case(Problem(dim, 1.0, cost, diffusion=1.0, source=source, region=CommonFactor()), reference)


def _mixture(x: Tensor, means: Tensor, variances: Tensor, weights: Tensor) -> Tensor:
    """−ln of the density of a mixture of round Gaussians."""
    means, variances, weights = (like(part, x) for part in (means, variances, weights))
    distances = squared(x)[:, None] - 2 * x @ means.T + squared(means)
    return -(weights.log() - (distances / variances + x.shape[1] * (math.tau * variances).log()) / 2).logsumexp(1)


def many_modes(dim: int = 50, modes: int = 40, seed: int = 0) -> Case:
    """g is −ln of a mixture of Gaussians with unlike means, variances and weights."""
    draw = draws(seed)
    means, variances, weights = 0.7 * _normals(seed)(modes, dim), draw(0.5, 1.5, modes), draw(0.2, 1, modes)
    problem = Problem(
        dim, 1.0, lambda x: _mixture(x, means, variances, weights), diffusion=1.0, source=lambda du: squared(du) / 2
    )
    return Case(problem, lambda t, x: _mixture(x, means, variances + 1 - t, weights))


def sampler(dim: int = 100, seed: int = 0) -> Case:
    """u is −ln of the density of an Ornstein–Uhlenbeck process that starts in five modes, as in a diffusion model."""
    means, horizon = _normals(seed)(5, dim) / 2, 3.0
    weights = torch.tensor([0.4, 0.3, 0.15, 0.1, 0.05], dtype=torch.float64)

    def reference(t: float, x: Tensor) -> Tensor:
        factor = math.exp(t - horizon)
        return _mixture(x, factor * means, torch.full_like(weights, 1 - 0.75 * factor**2), weights)

    problem = Problem(
        dim,
        horizon,
        lambda x: reference(horizon, x),
        drift=lambda x: x,
        diffusion=2**0.5,
        source=lambda du: squared(du) + dim,
    )
    return Case(problem, reference)


def worst_of(dim: int = 50, seed: int = 0) -> Case:
    """A put on the worst of names with unlike volatilities, and unlike loadings on one common factor."""
    draw, rate = draws(seed), 0.03
    volatility, loading = draw(0.15, 0.4, dim), draw(0.3, 0.8, dim)
    own = (1 - loading.square()).sqrt()
    root = volatility[:, None] * torch.linalg.cholesky(loading[:, None] * loading + own.square().diag())

    def reference(t: float, x: Tensor) -> Tensor:
        """∫ P(the worst ends below k) dk up to the strike. Given the factor, the names are independent."""
        span, total = 1 - t, torch.zeros(len(x), dtype=x.dtype)
        levels, widths = (torch.from_numpy(part) / 2 for part in np.polynomial.legendre.leggauss(40))
        gaps = (levels[:, None] + 0.5).log() - x.log()[:, None] - (rate - volatility.square() / 2) * span
        for factor, chance in zip(*np.polynomial.hermite_e.hermegauss(16)):
            above = torch.special.log_ndtr((loading * factor - gaps / (volatility * span**0.5)) / own).sum(-1)
            total = total - chance / math.tau**0.5 * above.expm1() @ widths
        return total * math.exp(-rate * span)

    problem = Problem(
        dim,
        1.0,
        lambda x: (1 - x.amin(-1)).relu(),
        drift=lambda x: rate * x,
        diffusion=lambda x, dw: x * (dw @ like(root, x).T),
        source=lambda u: rate * u,
        region=Box(0.8, 1.2),
    )
    return Case(problem, reference)


def field_chain(dim: int = 100, seed: int = 0) -> Case:
    """A chain of double wells of unlike depths, joined by unlike springs."""
    draw = draws(seed)
    depth, spring = draw(0.5, 1.5, dim), draw(0.5, 1.5, dim - 1)
    grid = torch.linspace(-2.8, 2.8, 113, dtype=torch.float64)

    def terminal(x: Tensor) -> Tensor:
        return (x.square() - 1).square() @ like(depth, x) + x.diff(dim=1).square() @ like(spring, x) / 2

    def reference(t: float, x: Tensor) -> Tensor:
        """By a transfer matrix along the chain."""
        span, message, total = 1 - t, torch.ones_like(grid), torch.zeros(len(x), dtype=x.dtype)
        for index, column in enumerate(x.unbind(1)):
            own = (grid - column[:, None]).square() / (2 * span) + depth[index] * (grid.square() - 1).square()
            message = message * torch.exp(-own) * (grid[1] - grid[0]) / (math.tau * span) ** 0.5
            mass = message.sum(1, keepdim=True)
            total, message = total - mass[:, 0].log(), message / mass
            if index < dim - 1:
                message = message @ torch.exp(-spring[index] * (grid - grid[:, None]).square() / 2)
        return total

    return Case(Problem(dim, 1.0, terminal, diffusion=1.0, source=lambda du: squared(du) / 2), reference)


def execution(assets: int = 100, signals: int = 10, seed: int = 0) -> Case:
    """Selling a book under dense cross impact and dense risk. Signals forecast returns, and holdings have no noise."""
    normals, dim = _normals(seed), assets + signals
    eye = torch.eye(assets, dtype=torch.float64)
    impact, risk = (
        0.4 * eye + 0.5 * _positive_matrix(normals(assets, assets)),
        _positive_matrix(normals(assets, assets)),
    )
    forecast, fading = 0.3 * normals(assets, signals) / signals**0.5, draws(seed)(0.5, 3, signals)
    running = torch.block_diag(risk, torch.zeros(signals, signals).to(risk))
    running[:assets, assets:], running[assets:, :assets] = -forecast, -forecast.T
    noise, last = (torch.arange(dim) >= assets).double(), torch.block_diag(4 * eye, 0 * fading.diag())

    def drift(x: Tensor, a: Tensor) -> Tensor:
        return torch.cat([-a, -like(fading, x) * x[:, assets:]], 1)

    problem = Problem(
        dim,
        1.0,
        lambda x: 2 * squared(x[:, :assets]),
        drift=drift,
        diffusion=noise,
        control=Control(assets, lambda x, a: _half_form(a, impact) + _half_form(x, running)),
        region=Gaussian(1 - noise, 0.5),
    )
    system, steering = torch.block_diag(0 * eye, -fading.diag()), torch.block_diag(impact.inverse(), 0 * fading.diag())
    reference = _riccati_reference(system, steering, running, last, noise.diag())

    def policy(t: float, x: Tensor) -> Tensor:
        (slope,) = torch.autograd.grad(reference(t, leaf := x.clone().requires_grad_()).sum(), leaf)
        return (slope @ steering)[:, :assets]

    return Case(problem, reference, policy=policy)


CASES: dict[str, Callable[..., Case]] = {
    make.__name__.replace("_", "-"): make  # type: ignore[misc]
    for make in (dense_lq, herd, many_modes, worst_of, field_chain, execution, sampler)
}
