"""The ten problems of the iSMART paper. The region of each is its test line."""

import math
from functools import partial

import torch
from torch import Tensor

from ..problem import Problem
from ..problem.regions import Line
from .case import Case, squared
from .references import linear_profile, log_hjb, separable_hjb


def linear(speed: float, dim: int = 200) -> Case:
    """A drift that splits at zero, and oscillating data."""
    problem = Problem(
        dim,
        2.0,
        lambda x: (torch.tanh(x) + torch.cos(10 * x)).mean(-1),
        drift=lambda x: speed * torch.tanh(10 * x),
        diffusion=0.1**0.5,
        region=Line(-1.0, 1.0),
    )

    def reference(t: float, x: Tensor) -> Tensor:
        return torch.from_numpy(linear_profile(speed, 2.0 - t)(x.numpy())).mean(-1)

    return Case(problem, reference, published=(5e-2, 5e-2) if dim == 200 else ())


def burgers(reach: float, published: dict[int, tuple[tuple[float, float], ...]], dim: int) -> Case:
    """Burgers' equation with a manufactured source. `published` has the errors of Methods I and II, by dimension."""

    def source(t: Tensor, x: Tensor) -> Tensor:
        mean, growth = x.mean(-1), torch.exp(1 - t)
        return -mean.sin() * growth * (1 + 1 / (2 * dim) - mean.cos() * growth)

    problem = Problem(
        dim,
        1.0,
        lambda x: x.mean(-1).sin(),
        drift=lambda u: u,
        diffusion=1.0,
        source=source,
        region=Line(-reach, reach),
    )
    first, second = published.get(dim, ((), ()))
    return Case(
        problem, lambda t, x: x.mean(-1).sin() * math.exp(1 - t), published=first, published_by_method={"II": second}
    )


def log_cost(x: Tensor) -> Tensor:
    return torch.log((1 + squared(x)) / 2)


def _ripple(x: Tensor) -> Tensor:
    y = x - 1
    return torch.sin(1 / (0.1 * math.pi + y.square())) - torch.cos(y)


def hjb(rippled: bool, drift: float, delta: float, published: tuple[float, float], dim: int = 1000) -> Case:
    """Optimal control with a quadratic cost."""
    problem = Problem(
        dim,
        1.0,
        (lambda x: _ripple(x).mean(-1)) if rippled else log_cost,
        drift=drift,
        diffusion=(2 * delta) ** 0.5,
        source=lambda du: delta**2 * squared(du),
        region=Line(-3.0, 3.0),
    )
    exact = partial(separable_hjb, profile=_ripple) if rippled else log_hjb
    known = published if dim == 1000 else ()
    return Case(problem, lambda t, x: exact(x + drift * (1 - t), 2 * delta * (1 - t), delta), published=known)


CASES = {
    "linear-c1": partial(linear, 1.0),
    "linear-c5": partial(linear, 5.0),
    "burgers-1d": partial(burgers, math.pi, {1: ((2.98e-3, 1.75e-3), (3.75e-3, 3.33e-3))}, dim=1),
    "burgers-200d": partial(burgers, 1.0, {200: ((2.77e-2, 9.55e-3), (2.95e-2, 9.88e-3))}, dim=200),
    "hjb-1": partial(hjb, False, 0.0, 1.0, (3.67e-3, 3.32e-3)),
    "hjb-2a": partial(hjb, False, 1.0, 0.1, (1.62e-3, 1.50e-3)),
    "hjb-2b": partial(hjb, False, 1.0, 0.01, (1.73e-3, 1.20e-3)),
    "hjb-3": partial(hjb, True, 1.0, 1.0, (3.24e-2, 2.05e-2)),
    "hjb-3a": partial(hjb, True, 1.0, 0.1, (2.88e-2, 3.50e-2)),
    "hjb-3b": partial(hjb, True, 1.0, 0.01, (3.31e-2, 1.78e-2)),
}
