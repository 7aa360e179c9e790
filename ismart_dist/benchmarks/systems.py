"""Systems with closed forms. A reference takes the `component` as (B,)."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..problem import Problem
from ..problem.constants import like
from ..problem.regions import Box
from .case import Case, Reference, draws
from .references import black


def _by_component(whole: Callable[[float, Tensor], Tensor]) -> Reference:
    return lambda t, x, component: whole(t, x).gather(1, component.long()[:, None])[:, 0]


def lambda_omega(dim: int = 30, seed: int = 0) -> Case:
    """A plane wave of the λ-ω reaction, with λ = 1 − r² and ω = ω₀ − βr²."""
    draw = draws(seed)
    wave, spin, shear = draw(0.5, 1.5, dim), float(draw(1.5, 2.5)), float(draw(0.3, 1.0))
    wave, square = wave / wave.norm(), 0.5

    def whole(t: float, x: Tensor) -> Tensor:
        phase = x @ like(wave, x) + (spin - shear * square) * (1 - t)
        return square**0.5 * torch.stack([phase.cos(), phase.sin()], 1)

    def source(u: Tensor) -> Tensor:
        size = u.square().sum(1, keepdim=True)
        return -(1 - size) * u - (spin - shear * size) * torch.stack([-u[:, 1], u[:, 0]], 1)

    return Case(
        Problem(dim, 1.0, lambda x: whole(1.0, x), diffusion=1.0, source=source, components=2), _by_component(whole)
    )


def vector_burgers(dim: int = 10, seed: int = 0) -> Case:
    """∂t u − u·∇u + ½Δu = 0, for u = −∇ ln ψ with a ψ that solves the heat equation (Cole and Hopf)."""
    slopes = draws(seed)(-1.5, 1.5, 3, dim) / dim**0.5

    def whole(t: float, x: Tensor) -> Tensor:
        own = like(slopes, x)
        return -(x @ own.T + own.square().sum(1) * (1 - t) / 2).softmax(1) @ own

    problem = Problem(dim, 1.0, lambda x: whole(1.0, x), drift=lambda u: -u, diffusion=1.0, components=dim)
    return Case(problem, _by_component(whole))


def value_adjustment(dim: int = 5, seed: int = 0) -> Case:
    """A call on a geometric mean, and the adjustment for its seller's default, which is a thousand times smaller."""
    volatility, rate, loss = draws(seed)(0.15, 0.4, dim), 0.03, 1e-3
    variance = float(volatility.square().sum()) / dim**2
    growth = rate - float(volatility.square().mean()) / 2 + variance / 2

    def whole(t: float, x: Tensor) -> Tensor:
        span = torch.tensor(1 - t).to(x)
        price = black(x.log().mean(1).exp() * (growth * span).exp(), 100.0, variance * span) * (-rate * span).exp()
        return torch.stack([price, loss * span * price], 1)

    problem = Problem(
        dim,
        1.0,
        lambda x: torch.stack([(x.clamp(min=1e-6).log().mean(1).exp() - 100).relu(), 0 * x[:, 0]], 1),
        drift=lambda x: rate * x,
        diffusion=lambda x: x * like(volatility, x),
        source=lambda u: torch.stack([rate * u[:, 0], rate * u[:, 1] - loss * u[:, 0].relu()], 1),
        region=Box(85.0, 115.0),
        components=2,
    )
    return Case(problem, _by_component(whole))


CASES: dict[str, Callable[..., Case]] = {
    "lambda-omega": lambda_omega,
    "vector-burgers": vector_burgers,
    "value-adjustment": value_adjustment,
}
