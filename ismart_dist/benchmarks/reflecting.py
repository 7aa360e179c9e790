"""Problems with Neumann or Robin data."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..problem import Problem, Reflecting, domains
from ..problem.constants import like
from .case import Case, draws, squared


def neumann(dim: int = 10) -> Case:
    """∂t u + Δu = ‖∇u‖² in the unit cube, with no flux."""
    horizon = 0.1

    def reference(t: float, x: Tensor) -> Tensor:
        return -torch.log1p(math.exp(-(math.pi**2) * (horizon - t)) / 2 * torch.cos(math.pi * x)).sum(-1)

    problem = Problem(
        dim,
        horizon,
        lambda x: reference(horizon, x),
        diffusion=2**0.5,
        source=lambda du: squared(du),
        domain=domains.Box(0.0, 1.0),
        boundary=Reflecting(),
    )
    return Case(problem, reference)


def robin(dim: int = 10) -> Case:
    """The slowest mode of the heat equation in a cube that loses heat through its faces."""
    horizon, number = 0.2, 0.5

    def reference(t: float, x: Tensor) -> Tensor:
        return math.exp(-dim * number**2 * (horizon - t)) * torch.cos(number * x).prod(-1)

    problem = Problem(
        dim,
        horizon,
        lambda x: reference(horizon, x),
        diffusion=2**0.5,
        domain=domains.Box(-1.0, 1.0),
        boundary=Reflecting(rate=number * math.tan(number)),
    )
    return Case(problem, reference)


def reflecting_ball(dim: int = 10, seed: int = 0) -> Case:
    """A discounted stationary equation in the unit ball, with a given flux and unlike coordinates."""
    draw = draws(seed)
    pull, noise = draw(0, 1, dim), draw(0.7, 1.3, dim)
    height, number, phase = draw(0.5, 1.5, dim) / dim**0.5, draw(1, 3, dim), draw(0, math.tau, dim)

    def waves(x: Tensor) -> tuple[Tensor, Tensor]:
        """The term of u − 1 in each coordinate, and its derivative."""
        angle = like(number, x) * x + like(phase, x)
        return like(height, x) * angle.sin(), like(height, x) * like(number, x) * angle.cos()

    def exact(x: Tensor) -> Tensor:
        return 1 + waves(x)[0].sum(-1)

    def source(x: Tensor, u: Tensor) -> Tensor:
        terms, gradient = waves(x)
        generator = -like(pull, x) * x * gradient - (like(noise, x) * like(number, x)).square() * terms / 2
        return u - exact(x) + generator.sum(-1)

    problem = Problem(
        dim,
        None,
        drift=lambda x: -like(pull, x) * x,
        diffusion=noise,
        source=source,
        domain=domains.Ball(1.0),
        boundary=Reflecting(flux=lambda x: (waves(x)[1] * x).sum(-1)),
    )
    return Case(problem, lambda t, x: exact(x))


CASES: dict[str, Callable[..., Case]] = {"neumann": neumann, "robin": robin, "reflecting-ball": reflecting_ball}
