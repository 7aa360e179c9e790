"""Five classical equations with solutions in closed form. No default was chosen with a look at them."""

import math
from collections.abc import Callable

import scipy
import torch
from torch import Tensor

from ..problem import Problem, domains
from ..problem.regions import Box, Line
from .case import Case
from .references import black

TERMS = 200
"""Of a series."""


def fisher_wave() -> Case:
    """Ablowitz and Zeppetella's travelling wave of Fisher's equation."""
    horizon = 4.0

    def reference(t: float, x: Tensor) -> Tensor:
        return torch.sigmoid(5 / 6 * (horizon - t) - x[:, 0] / 6**0.5).square()

    problem = Problem(
        1, horizon, lambda x: reference(horizon, x), diffusion=2**0.5, source=lambda u: u * (u - 1), region=Box(-10, 20)
    )
    return Case(problem, reference)


def porous_medium() -> Case:
    """Barenblatt's solution of ∂τ u = (u²)'', whose diffusion vanishes at a moving front."""

    def reference(t: float, x: Tensor) -> Tensor:
        spread = (2 - t) ** (1 / 3)
        return (1 - (x[:, 0] / spread).square() / 12).relu() / spread

    problem = Problem(
        1,
        1.0,
        lambda x: reference(1.0, x),
        diffusion=lambda u: 2 * u.clamp(min=0).sqrt(),
        source=lambda du: -2 * du[:, 0].square(),
        region=Box(-5, 5),
    )
    return Case(problem, reference)


def hot_side() -> Case:
    """Laplace's equation in a square with one side held at one and the others at zero."""

    def reference(t: float, x: Tensor) -> Tensor:
        number, (across, up) = math.pi * torch.arange(1, 20 * TERMS, 2, dtype=x.dtype), x.split(1, 1)
        decay = torch.exp(number * (up - 1)) * torch.expm1(-2 * number * up) / torch.expm1(-2 * number)
        return (4 / number * torch.sin(number * across) * decay).sum(1)

    def boundary(x: Tensor) -> Tensor:
        return (x[:, 1] > 0.5 + (x[:, 0] - 0.5).abs()).to(x.dtype)

    return Case(Problem(2, None, diffusion=1.0, domain=domains.Box(0.0, 1.0), boundary=boundary), reference)


def cooling_disc() -> Case:
    """A disc at temperature one whose rim is held at zero."""
    horizon = 0.1

    def reference(t: float, x: Tensor) -> Tensor:
        roots, radius = scipy.special.jn_zeros(0, TERMS), x.norm(dim=1, keepdim=True).numpy()
        modes = torch.from_numpy(2 * scipy.special.j0(roots * radius) / (roots * scipy.special.j1(roots)))
        return modes @ torch.from_numpy(-(roots**2) * (horizon - t)).exp()

    return Case(Problem(2, horizon, 1.0, diffusion=2**0.5, domain=domains.Ball(1.0), boundary=0.0), reference)


def asian_call() -> Case:
    """A call on a geometric mean over a year. The second coordinate, the integral of ln(S/100), has no noise."""
    rate, volatility = 0.05, 0.3

    def reference(t: float, x: Tensor) -> Tensor:
        left = 1 - t
        mean = x[:, 1] + left * (x[:, 0] / 100).log() + (rate - volatility**2 / 2) * left**2 / 2
        variance = volatility**2 * left**3 / 3
        return math.exp(-rate * left) * black(100 * torch.exp(mean + variance / 2), 100.0, variance)

    problem = Problem(
        2,
        1.0,
        lambda x: (100 * x[:, 1].exp() - 100).relu(),
        drift=lambda x: torch.stack([rate * x[:, 0], (x[:, 0] / 100).log()], 1),
        diffusion=lambda x: torch.stack([volatility * x[:, 0], torch.zeros_like(x[:, 0])], 1),
        source=lambda u: rate * u,
        region=Line([80.0, 0.0], [120.0, 0.0]),
    )
    return Case(problem, reference)


CASES: dict[str, Callable[..., Case]] = {
    make.__name__.replace("_", "-"): make for make in (fisher_wave, porous_medium, hot_side, cooling_disc, asian_call)
}
