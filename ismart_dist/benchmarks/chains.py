"""Problems of the DRDM paper, whose solutions couple each coordinate with the next."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..problem import Problem
from ..problem.constants import like
from ..problem.domains import Ball
from ..problem.regions import Line
from .case import Case, seeded, squared


def _angle(y: Tensor) -> Tensor:
    after = y.roll(-1, -1)
    return y + after.cos() + after * y.cos()


def chain(y: Tensor, weights: Tensor) -> Tensor:
    """Σ c_i sin(y_i + cos y_{i+1} + y_{i+1} cos y_i), with cyclic indices."""
    return _angle(y).sin() @ like(weights, y)


class Chain:
    """The chain with its derivatives in closed form. Term i has the angle θ(y_i, y_{i+1})."""

    def __init__(self, y: Tensor, weights: Tensor) -> None:
        sin, cos, after = y.sin(), y.cos(), y.roll(-1, -1)
        cos_after, self._sin = cos.roll(-1, -1), sin
        bend = after * cos
        angle, weights = y + cos_after + bend, like(weights, y)
        self._own, self._next = 1 - after * sin, cos - sin.roll(-1, -1)
        self._own_bend, self._next_bend = bend, cos_after
        self._terms, self._slopes = weights * angle.sin(), weights * angle.cos()
        self.value = self._terms.sum(-1)

    def along(self, v: Tensor | None = None) -> Tensor:
        """v·∇u, with v = (1, …, 1) if absent."""
        turn = self._own + self._next if v is None else self._own * v + self._next * v.roll(-1, -1)
        return (self._slopes * turn).sum(-1)

    def laplacian(self) -> Tensor:
        bends, turns = self._own_bend + self._next_bend, self._own.square() + self._next.square()
        return -(self._slopes * bends + self._terms * turns).sum(-1)

    def hessian(self, v: Tensor, w: Tensor) -> Tensor:
        """v·∇²u·w."""
        v_next, w_next = v.roll(-1, -1), w.roll(-1, -1)
        bends = self._own_bend * v * w + self._next_bend * v_next * w_next + self._sin * (v * w_next + w * v_next)
        turns = (self._own * v + self._next * v_next) * (self._own * w + self._next * w_next)
        return -(self._slopes * bends + self._terms * turns).sum(-1)


def quasilinear(kind: str, published: dict[int, float], dim: int = 10_000) -> Case:
    """A diffusion that depends on the solution."""
    weights = (1.5 - torch.cos(torch.linspace(0, math.pi, dim, dtype=torch.float64))) / dim

    def speed(u: Tensor) -> Tensor:
        return {"1": 0.0, "2a": 1.0, "2b": 1 / dim}[kind] * (u / 2 - 1)

    def reaction(u: Tensor) -> Tensor:
        return u**3 - u if kind == "1" else -u.square()

    def dense(x: Tensor, u: Tensor, dw: Tensor) -> Tensor:  # σ_ij = (cos x_i + u sin x_j) / d
        return x.cos() * dw.mean(-1, keepdim=True) + (u * (x.sin() * dw).mean(-1))[:, None]

    def source(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        exact = Chain(x + (t[:, None] - 0.5), weights)
        star = exact.value
        if kind == "2b":
            sin, cos, one = x.sin(), x.cos(), x.new_ones(1, 1)
            mixed = 2 * star * sin.mean(-1) * exact.hessian(cos, one)
            trace = (exact.hessian(cos, cos) + mixed + star**2 * sin.square().mean(-1) * exact.hessian(one, one)) / dim
        else:
            trace = star.square() * exact.laplacian()
        return reaction(u) - reaction(star) + (1 + speed(star)) * exact.along() + trace / 2

    diffusion: Any = dense if kind == "2b" else lambda u: u
    problem = Problem(
        dim,
        1.0,
        lambda x: chain(x + 0.5, weights),
        drift=None if kind == "1" else speed,
        diffusion=diffusion,
        source=source,
        region=Line(-1.5, 1.5),
    )
    known = (published[dim],) if dim in published else ()
    return Case(problem, lambda t, x: chain(x + t - 0.5, weights), published=known, norm=1)


def elliptic_allen_cahn(dim: int = 100, seed: int = 0) -> Case:
    """Stationary reaction-diffusion in the unit ball."""
    weights = torch.randn(dim, generator=seeded(seed), dtype=torch.float64) * (torch.arange(dim) < dim - 1)

    def source(x: Tensor, u: Tensor) -> Tensor:
        inner, bubble = Chain(x, weights), 1 - squared(x)
        star = bubble * inner.value
        laplacian = bubble * inner.laplacian() - 4 * inner.along(x) - 2 * dim * inner.value
        return laplacian + star - star**3 - u + u**3

    problem = Problem(dim, None, diffusion=2**0.5, source=source, domain=Ball(1.0), boundary=0.0)
    return Case(problem, lambda t, x: (1 - squared(x)) * chain(x, weights), published=(3.1e-3,) * (dim == 10_000))


CASES = {
    "qlp-1": partial(quasilinear, "1", {10_000: 1.98e-2, 100_000: 1.29e-2}),
    "qlp-2a": partial(quasilinear, "2a", {10_000: 2.82e-2, 100_000: 4.06e-2}),
    "qlp-2b": partial(quasilinear, "2b", {10_000: 5.77e-2, 100_000: 5.19e-2}),
    "elliptic-allen-cahn": elliptic_allen_cahn,
}
