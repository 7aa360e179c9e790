"""Diffusion with reaction or transport, where one scale is far from another: small boxes, long times, thin layers."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..problem import Problem, Reflecting, domains
from ..problem.constants import like
from ..problem.regions import Box
from .case import Case, draws, squared
from .grids import GridEquation


def box_reaction(dim: int = 10, seed: int = 0) -> Case:
    """Gompertz growth, −u ln u, in a small box without flux. A product of profiles stays a product under it."""
    draw, side, strength = draws(seed), 0.2, 1.0
    height, noise = draw(0.2, 0.6, dim), draw(0.06, 0.12, dim)

    def factor(height: float, noise: float) -> GridEquation:
        return GridEquation(
            np.linspace(0, side, 401),
            1.0,
            lambda y: 1 + height * torch.cos(math.pi / side * y),
            lambda t, y, u, du, d2u: noise**2 / 2 * d2u - strength * u * u.log(),
        )

    factors = [factor(*pair) for pair in zip(height.tolist(), noise.tolist())]
    problem = Problem(
        dim,
        1.0,
        lambda x: (1 + like(height, x) * torch.cos(math.pi / side * x)).prod(-1),
        diffusion=noise,
        source=lambda u: strength * u * u.clamp(min=1e-12).log(),
        domain=domains.Box(0.0, side),
        boundary=Reflecting(),
    )
    return Case(problem, lambda t, x: torch.stack([own(t, y) for own, y in zip(factors, x.T)]).prod(0))


def long_density() -> Case:
    """The Fokker–Planck equation of a damped rotation, until its density has nearly settled."""
    horizon, damping, turning, noise, start, width = 10.0, 0.25, 1.0, 0.7, 2.0, 0.25

    def reference(t: float, x: Tensor) -> Tensor:
        age, settled = horizon - t, noise**2 / (2 * damping)
        mean = start * math.exp(-damping * age) * x.new_tensor([math.cos(turning * age), math.sin(turning * age)])
        variance = settled + (width - settled) * math.exp(-2 * damping * age)
        return torch.exp(-squared(x - mean) / (2 * variance)) / (math.tau * variance)

    problem = Problem(
        2,
        horizon,
        lambda x: torch.exp(-((x[:, 0] - start).square() + x[:, 1].square()) / (2 * width)) / (math.tau * width),
        drift=lambda x: damping * x + turning * torch.stack([x[:, 1], -x[:, 0]], 1),
        diffusion=noise,
        source=lambda u: -2 * damping * u,
        region=Box(-3.0, 3.0),
    )
    return Case(problem, reference)


def far_layer() -> Case:
    """The discounted time until a drifting path leaves a long interval, which has a layer at its upstream end."""
    length, rate = 50.0, 0.1
    steep, gentle = -1 - math.sqrt(1 + 2 * rate), -1 + math.sqrt(1 + 2 * rate)
    far, near = math.exp(steep * length), math.exp(-gentle * length)

    def reference(t: float, x: Tensor) -> Tensor:
        modes = (1 - near) * torch.exp(steep * x[:, 0]) + (1 - far) * torch.exp(gentle * (x[:, 0] - length))
        return (1 - modes / (1 - near * far)) / rate

    problem = Problem(
        1, None, drift=1.0, diffusion=1.0, source=lambda u: rate * u - 1, domain=domains.Box(0.0, length), boundary=0.0
    )
    return Case(problem, reference)


def thin_fronts() -> Case:
    """The Allen–Cahn equation with little diffusion, in which smooth data separate into phases with thin fronts."""
    diffusivity, strength = 1e-4, 5.0

    def start(y: Tensor) -> Tensor:
        return y.square() * torch.cos(math.pi * y)

    problem = Problem(
        1,
        1.0,
        lambda x: start(x[:, 0]),
        diffusion=(2 * diffusivity) ** 0.5,
        source=lambda u: strength * (u**3 - u),
        domain=domains.Box(-1.0, 1.0),
        boundary=Reflecting(),
    )
    grid = GridEquation(
        np.linspace(-1, 1, 8001),
        1.0,
        start,
        lambda t, y, u, du, d2u: diffusivity * d2u + strength * (u - u**3),
        steps=600,
    )
    return Case(problem, lambda t, x: grid(t, x[:, 0]))


CASES: dict[str, Callable[..., Case]] = {
    make.__name__.replace("_", "-"): make for make in (box_reaction, long_density, far_layer, thin_fronts)
}
