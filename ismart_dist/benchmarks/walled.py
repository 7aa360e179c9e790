"""Walls in parts, and oblique reflection. The references are series and closed forms."""

import math
from collections.abc import Callable

import numpy as np
import scipy
import torch
from torch import Tensor

from ..problem import Problem, Reflecting, domains
from ..problem.constants import like
from ..problem.regions import Box
from .case import Case, draws

EDGE = 1e-4


def _robin_roots(rate: float, length: float, count: int) -> Tensor:
    """The first k with k·tan(k·length) = rate."""

    def mismatch(k: float) -> float:
        return k * math.sin(k * length) - rate * math.cos(k * length)

    starts = np.arange(count) * math.pi / length
    return torch.tensor(
        [scipy.optimize.brentq(mismatch, k, k + math.pi / 2 / length) for k in starts], dtype=torch.float64
    )


def cooled_plate() -> Case:
    """NAFEMS T4: a plate that is held hot on one edge, insulated on another, and cooled on the other two."""
    width, rate = 0.6, 750 / 52
    k = _robin_roots(rate, width, 400)
    weights = 4 * (k * width).sin() / (2 * k * width + (2 * k * width).sin())
    echo = (k - rate) / (k + rate)

    def reference(t: float, x: Tensor) -> Tensor:
        across, up = x[:, :1], x[:, 1:]
        return ((k * across).cos() * ((-k * up).exp() + echo * (k * (up - 2)).exp())) @ (
            weights / (1 + echo * (-2 * k).exp())
        )

    problem = Problem(
        2,
        None,
        diffusion=2**0.5,
        domain=domains.Box(0.0, [width, 1.0]),
        boundary=[
            (lambda x: x[:, 1] < EDGE, 1.0),
            (lambda x: x[:, 0] < EDGE, Reflecting()),
            (None, Reflecting(rate=rate)),
        ],
    )
    point = torch.tensor([[width, 0.2]], dtype=torch.float64)
    return Case(problem, reference, (point, float(reference(0.0, point))))


def split_face() -> Case:
    """Half of one face absorbs, the other half reflects, and u has a root between them."""

    def reference(t: float, x: Tensor) -> Tensor:
        return 1 + ((x.norm(dim=1) - x[:, 0]) / 2 + 1e-12).sqrt()

    problem = Problem(
        2,
        None,
        diffusion=1.0,
        domain=domains.Box([-1.0, 0.0], 1.0),
        boundary=[(lambda x: (x[:, 1] < EDGE) & (x[:, 0] < 0), Reflecting()), (None, lambda x: reference(0.0, x))],
    )
    return Case(problem, reference)


def mixed_box(dim: int = 8, seed: int = 0) -> Case:
    """Laplace's equation in the unit box. One face has data, its opposite and the lower ones are insulated, and the
    other upper ones are cooled."""
    rate = float(draws(seed)(1, 4)) / dim
    k = float(_robin_roots(rate, 1.0, 1))
    steepness = k * (dim - 1) ** 0.5

    def profile(x: Tensor) -> Tensor:
        return (k * x[:, 1:]).cos().log().sum(1).exp()

    problem = Problem(
        dim,
        None,
        diffusion=2**0.5,
        domain=domains.Box(0.0, 1.0),
        boundary=[
            (lambda x: x[:, 0] < EDGE, profile),
            (lambda x: x[:, 1:].amax(1) > 1 - EDGE, Reflecting(rate=rate)),
            (None, Reflecting()),
        ],
    )
    return Case(problem, lambda t, x: profile(x) * (steepness * (1 - x[:, 0])).cosh() / math.cosh(steepness))


def oblique_orthant(dim: int = 4, seed: int = 0) -> Case:
    """Queues that route to each other, with a discounted cost for each push. u is a sum of decaying exponentials."""
    draw, discount = draws(seed), 1.0
    routes = draw(0, 1, dim, dim).fill_diagonal_(0)
    matrix = torch.eye(dim).double() - (0.7 * routes / routes.sum(1, keepdim=True).clamp(min=1e-9)).T
    drift, prices = -draw(0.2, 1.0, dim), draw(0.5, 1.5, dim)
    decay = drift + (drift.square() + 2 * discount).sqrt()

    def reference(t: float, x: Tensor) -> Tensor:
        return (-like(decay, x) * x).exp() @ like(prices, x)

    def flux(x: Tensor) -> Tensor:
        pushes = (like(prices * decay, x) * (-like(decay, x) * x).exp()) @ like(matrix, x)
        return pushes.gather(1, x.argmin(1, keepdim=True))[:, 0]

    problem = Problem(
        dim,
        None,
        drift=drift,
        diffusion=1.0,
        source=lambda u: discount * u,
        domain=domains.Box(0.0, math.inf),
        boundary=Reflecting(flux, direction=matrix),
        region=Box(0.0, 2.0),
    )
    return Case(problem, reference)


CASES: dict[str, Callable[..., Case]] = {
    "cooled-plate": cooled_plate,
    "split-face": split_face,
    "mixed-box": mixed_box,
    "oblique-orthant": oblique_orthant,
}
