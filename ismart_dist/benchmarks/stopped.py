"""Problems with boundaries or jumps."""

import math

import scipy
import torch
from torch import Generator, Tensor

from ..problem import Jumps, Problem, domains, regions
from .case import Case, at_point, squared
from .references import black
from .standard import geometric_mean


def committor(dim: int = 10) -> Case:
    """The chance of leaving a shell by its outer sphere."""

    def potential(radius: Tensor) -> Tensor:
        return radius.log() if dim == 2 else 1 - radius ** (2 - dim)

    problem = Problem(dim, None, diffusion=2**0.5, domain=domains.Shell(1.0, 2.0), boundary=lambda x: squared(x) > 2.25)
    return Case(problem, lambda t, x: potential(x.norm(dim=-1)) / potential(torch.tensor(2.0).to(x)))


def nonlinear_ball(dim: int = 50) -> Case:
    """A nonlinear elliptic equation in the unit ball."""

    def source(x: Tensor, u: Tensor) -> Tensor:
        square = squared(x)
        return 2 * u * (2 * square + dim) - torch.sin(torch.exp(2 * square) - u.square())

    problem = Problem(dim, None, diffusion=2**0.5, source=source, domain=domains.Ball(1.0), boundary=math.e)
    return Case(problem, lambda t, x: squared(x).exp())


def merton(dim: int = 1) -> Case:
    """A call on the geometric mean of independent assets that jump together."""
    compensation = 0.8 * math.expm1(0.125)

    def displacement(x: Tensor, generator: Generator) -> Tensor:
        return x * torch.expm1(0.5 * torch.randn(len(x), 1, generator=generator))

    problem = Problem(
        dim,
        1.0,
        lambda x: (geometric_mean(x) - 100).clamp(min=0),
        drift=lambda x: (0.1 - compensation) * x,
        diffusion=lambda x: 0.2 * x,
        source=lambda u: 0.1 * u,
        jumps=Jumps(0.8, displacement),
        region=regions.Point(100.0),
    )

    def reference(t: float, x: Tensor) -> Tensor:
        left = 1 - t
        forward = geometric_mean(x) * math.exp((0.1 - compensation - 0.02 + 0.02 / dim) * left)
        prices = [black(forward * math.exp(0.125 * n), 100.0, 0.04 * left / dim + 0.25 * n) for n in range(30)]
        return (
            math.exp(-0.1 * left)
            * torch.stack(prices, 1)
            @ torch.from_numpy(scipy.stats.poisson.pmf(range(30), 0.8 * left))
        )

    return at_point(problem, reference, 100.0)


def barrier() -> Case:
    """A down-and-out call: strike 100, barrier 90."""
    problem = Problem(
        1,
        1.0,
        lambda x: (x[:, 0] - 100).clamp(min=0),
        drift=lambda x: 0.05 * x,
        diffusion=lambda x: 0.2 * x,
        source=lambda u: 0.05 * u,
        domain=domains.Box(90.0, math.inf),
        boundary=0.0,
        region=regions.Box(90.0, 130.0),
    )

    def reference(t: float, x: Tensor) -> Tensor:
        def call(spot: Tensor) -> Tensor:
            return math.exp(-0.05 * (1 - t)) * black(spot * math.exp(0.05 * (1 - t)), 100.0, 0.04 * (1 - t))

        return call(x[:, 0]) - (90 / x[:, 0]) ** 1.5 * call(90**2 / x[:, 0])

    return Case(problem, reference)


CASES = {"committor": committor, "nonlinear-ball": nonlinear_ball, "merton": merton, "barrier": barrier}
