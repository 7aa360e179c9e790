"""Cores that are integrals over independent coordinates: extremes and, by Cole and Hopf, mixtures and trees."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .dice import Dice
from .formulas import DU, A, Term, U, X
from .parts import Reverting, boxed, draw_horizon
from .statement import Equation, Mixing, Statement

LARGEST_WITH_A_FACTOR = 100
"""A common factor needs a second quadrature."""
TAILS = 7.0
"""Quadratures cover this many standard deviations."""


def extreme(dice: Dice, dim: int) -> Statement:
    """A call or a digital on the largest coordinate, whose law is a product once a common factor is given."""
    horizon, dynamics = draw_horizon(dice, long=0.0), Reverting(dice, dim, may_be_stiff=False)
    assert horizon is not None
    jumps = dice.choose("data", {"kinked data": 3.0, "discontinuous data": 1.0}) != "kinked data"
    rate = dice.uniform("rate", 0.1, 1.0) * dice.has("discount", 0.5)
    mixing, share = Mixing(), torch.zeros(dim, dtype=torch.float64)
    if dim <= LARGEST_WITH_A_FACTOR and not dynamics.pull.any() and dice.has("common factors", 0.8):
        share = dice.uniform("shared variance", 0.1, 0.6, dim)
        mixing = Mixing((1 - share).sqrt(), share.sqrt()[:, None])
    place = boxed(dice, dim, is_dear=True)
    mean, variance = dynamics.after(horizon, place["cloud"])
    ends = (mean + variance.sqrt() * dice.normal("trial", *mean.shape)).amax(1)
    strike = float(ends.quantile(dice.uniform("strike", 0.1, 0.7)))

    def solution(t: float, x: Tensor, level: int) -> Tensor:
        mean, variance = dynamics.after(horizon - t, x)
        factors, chances = map(
            torch.from_numpy, np.polynomial.hermite_e.hermegauss(12 + 6 * level if share.any() else 1)
        )
        mean, spread = mean[:, None] + factors[:, None] * (share * variance).sqrt(), ((1 - share) * variance).sqrt()

        def above(z: Tensor) -> Tensor:
            """The chance that the largest exceeds each z, (B, factors, n)."""
            return 1 - torch.special.ndtr((z[..., None] - mean[:, :, None]) / spread).prod(-1)

        if jumps:
            value = above(torch.full_like(mean[..., :1], strike))[..., 0]
        else:
            low, high = ((mean.detach() + side * TAILS * spread).amax(-1).clamp(min=strike) for side in (-1, 1))
            nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(40 + 16 * level))
            value = (
                low
                - strike
                + above(low[..., None] + (high - low)[..., None] * (nodes + 1) / 2) @ weights * (high - low) / 2
            )
        return math.exp(rate * (t - horizon)) * value @ (chances / chances.sum())

    terminal = X.amax(-1) > strike if jumps else (X.amax(-1) - strike).relu()
    equation = Equation(horizon, terminal, dynamics.drift, dynamics.noise, rate * U)
    return Statement(equation, solution, mixing=mixing, **place)


def _steered(dice: Dice, horizon: float, terminal: Term, dynamics: Reverting) -> Equation:
    """The equation of u = −ln E exp(−g), stated with a `Control` or by its Hamiltonian."""
    equation, noise = Equation(horizon, terminal, dynamics.drift, dynamics.noise), dynamics.noise
    if dice.choose("form", {"free control": 1.0, "Hamiltonian": 1.5}) == "Hamiltonian":
        return replace(equation, source=DU**2 @ (noise**2 / 2))
    return replace(equation, drift=equation.drift + A * noise, cost=(A**2).sum(-1) / 2, controls=len(noise))


def mixture(dice: Dice, dim: int) -> Statement:
    """g is minus the logarithm of a mixture of Gaussians, and so is u at every time."""
    horizon, dynamics, count = draw_horizon(dice, long=0.0), Reverting(dice, dim), dice.count("modes", 2, 40)
    assert horizon is not None
    means = dice.normal("means", count, dim) * dice.decades("distance", 1.5 / dim**0.5, 1.1)
    widths = dice.uniform("widths", 0.2, 1.2, dim) * (dice.uniform("own widths", -1, 1, count, dim) / dim**0.5).exp()
    heights = dice.uniform("heights", -1, 1, count)

    def energy(y: Term, variances: Tensor) -> Term:
        levels = heights - (means**2 / variances + (variances / widths.amin(0)).log()).sum(1) / 2
        return -(y**2 @ (-0.5 / variances).T + y @ (means / variances).T + levels).logsumexp(-1)

    def solution(t: float, x: Tensor, level: int) -> Tensor:
        mean, variance = dynamics.after(horizon - t, x)
        return energy(mean, widths + variance)

    return Statement(_steered(dice, horizon, energy(X, widths), dynamics), solution, **boxed(dice, dim))


def tree(dice: Dice, dim: int) -> Statement:
    """Double wells that are joined by springs along a chain or a random tree. Transfer matrices give u."""
    dice.note("graph")
    horizon, dynamics = draw_horizon(dice, short=0.0, long=0.0), Reverting(dice, dim, may_be_stiff=False)
    assert horizon is not None
    children = torch.arange(1, dim)
    parents = children - 1 if dice.chance("chain", 0.5) else (dice.uniform("parents", 0, 1, dim - 1) * children).long()
    depths, springs = dice.uniform("depths", 0.2, 1.0, dim), dice.uniform("springs", 0.3, 2.0, dim - 1)

    def solution(t: float, x: Tensor, level: int) -> Tensor:
        mean, variance = dynamics.after(horizon - t, x)
        y = torch.linspace(-5, 5, 70 + 30 * level, dtype=x.dtype)
        logs = -((y - mean[..., None]) ** 2) / (2 * variance[:, None]) - depths[:, None] * (y**2 - 1) ** 2
        beliefs = list((logs + torch.log((y[1] - y[0]) / (math.tau * variance[:, None]).sqrt())).unbind(1))
        for child in range(dim - 1, 0, -1):
            top, transfer = (
                beliefs[child].detach().amax(1, True),
                torch.exp(-springs[child - 1] / 2 * (y[:, None] - y) ** 2),
            )
            parent = int(parents[child - 1])
            beliefs[parent] = beliefs[parent] + top + ((beliefs[child] - top).exp() @ transfer).log()
        return -beliefs[0].logsumexp(1) * (1.0 if variance.min().sqrt() > y[1] - y[0] else torch.nan)  # not near T

    terminal = (X**2 - 1) ** 2 @ depths + (X[:, 1:] - X[:, parents]) ** 2 @ (springs / 2)
    return Statement(_steered(dice, horizon, terminal, dynamics), solution, **boxed(dice, dim, is_dear=True))
