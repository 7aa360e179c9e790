"""The problems on which the field's solvers are usually compared."""

import math

import torch
from torch import Tensor

from ..problem import Problem
from ..problem.constants import like
from ..problem.regions import Gaussian, Point
from .case import Case, at_point, seeded, squared
from .paper import log_cost
from .references import black, log_hjb


def hjb_lq(dim: int = 100, strength: float = 1.0) -> Case:
    """Linear-quadratic control, f = strength·‖∇u‖²."""
    problem = Problem(dim, 1.0, log_cost, diffusion=2**0.5, source=lambda du: strength * squared(du), region=Point(0.0))
    return at_point(problem, lambda t, x: log_hjb(x, 2 * (1 - t), strength), 0.0)


def allen_cahn(dim: int = 100) -> Case:
    """Reaction-diffusion with a double well."""
    problem = Problem(
        dim, 0.3, lambda x: 1 / (2 + 0.4 * squared(x)), diffusion=2**0.5, source=lambda u: u**3 - u, region=Point(0.0)
    )
    return Case(problem, point=(torch.zeros(1, dim), 0.052802) if dim == 100 else None)


def default_risk(dim: int = 100) -> Case:
    """A claim on the worst of many assets, whose issuer may default."""
    problem = Problem(
        dim,
        1.0,
        lambda x: x.amin(-1),
        drift=lambda x: 0.02 * x,
        diffusion=lambda x: 0.2 * x,
        source=lambda u: ((0.2 - 0.009 * (u - 50)).clamp(0.02, 0.2) / 3 + 0.02) * u,
        region=Point(100.0),
    )
    return Case(problem, point=(torch.full((1, dim), 100.0), 57.3) if dim == 100 else None)


def barenblatt(dim: int = 100) -> Case:
    """Black-Scholes-Barenblatt."""
    start = torch.tensor([1.0, 0.5]).repeat(dim)[:dim]
    problem = Problem(
        dim,
        1.0,
        squared,
        diffusion=lambda x: 0.4 * x,
        source=lambda x, u, du: 0.05 * (u - (x * du).sum(-1)),
        region=Point(start),
    )
    return at_point(problem, lambda t, x: math.exp(0.21 * (1 - t)) * squared(x), start)


def geometric_mean(x: Tensor) -> Tensor:
    return x.clamp(min=1e-12).log().mean(-1).exp()


def basket(dim: int = 100) -> Case:
    """A call on the geometric mean of correlated assets."""
    shared = ((0.7 + 0.3 * dim) ** 0.5 - 0.7**0.5) / dim  # the symmetric root of the correlation matrix
    problem = Problem(
        dim,
        1.0,
        lambda x: (geometric_mean(x) - 100).clamp(min=0),
        drift=lambda x: 0.05 * x,
        diffusion=lambda x, dw: 0.2 * x * (0.7**0.5 * dw + shared * dw.sum(-1, keepdim=True)),
        source=lambda u: 0.05 * u,
        region=Point(100.0),
    )

    def reference(t: float, x: Tensor) -> Tensor:
        left, variance = 1 - t, 0.04 * (0.3 + 0.7 / dim)
        forward = geometric_mean(x) * math.exp((0.05 - 0.02 + variance / 2) * left)
        return math.exp(-0.05 * left) * black(forward, 100.0, variance * left)

    return at_point(problem, reference, 100.0)


def hjb_mixture(dim: int = 100, seed: int = 0) -> Case:
    """The log-density of a Gaussian mixture under an Ornstein-Uhlenbeck flow."""
    generator = seeded(seed)
    means = 2 * torch.rand(5, dim, generator=generator, dtype=torch.float64) - 1
    weights = torch.rand(5, generator=generator, dtype=torch.float64) + 0.2
    log_weights = (weights / weights.sum()).log()

    def energy(x: Tensor, left: float) -> Tensor:
        centers, variance = like(means, x) * math.exp(-left), 0.5 + 1.5 * math.exp(-2 * left)
        logits = (x @ centers.T - squared(centers) / 2) / variance + like(log_weights, x)
        return squared(x) / (2 * variance) + dim / 2 * math.log(2 * math.pi * variance) - logits.logsumexp(-1)

    problem = Problem(
        dim,
        1.0,
        lambda x: energy(x, 0.0),
        drift=lambda x: x,
        diffusion=1.0,
        source=lambda du: squared(du) / 2 + dim,
        region=Gaussian(0.0, 2.0),
    )
    return Case(problem, lambda t, x: energy(x, 1 - t))


def sigmoid_wave(dim: int = 100) -> Case:
    """A wave of Burgers' type along the diagonal. Deep Picard Iteration is tested on it at d = 100."""
    slope = 5 / dim**0.5

    def reference(t: float, x: Tensor) -> Tensor:
        return torch.sigmoid(t + slope * x.sum(-1))

    problem = Problem(
        dim,
        1.0,
        lambda x: reference(1.0, x),
        drift=lambda u: slope * (u - 0.5) - 1 / (slope * dim),
        diffusion=1.0,
        region=Gaussian(0.0, 0.5**0.5),
    )
    return Case(problem, reference)


CASES = {
    "hjb-lq": hjb_lq,
    "allen-cahn": allen_cahn,
    "default-risk": default_risk,
    "barenblatt": barenblatt,
    "basket": basket,
    "hjb-mixture": hjb_mixture,
    "sigmoid-wave": sigmoid_wave,
}
