"""Cores with a linear drift: Riccati's equation, and Gaussian integrals along many directions."""

import math
from dataclasses import replace
from functools import cache

import scipy
import torch
from torch import Tensor

from ..references import riccati
from .dice import PLAIN, Dice
from .formulas import DU, A, Term, U, X, apply, put
from .parts import FASTEST, LARGEST_DENSE, Reverting, boxed, draw_horizon, draw_mixing, is_long, neighbours, normals
from .statement import Equation, Mixing, Statement

LARGEST_SLOW = 60
"""The largest dimension of a Riccati equation that needs many steps, because it is stiff or long."""


def _system(dice: Dice, dim: int, horizon: float | None, may_be_stiff: bool = True) -> tuple[Term, Tensor]:
    """A drift along a graph, a dense one, or that of masses on springs; and its matrix."""
    kind = dice.choose("dynamics", {PLAIN: 3.0, "stiff": 1.0 * may_be_stiff, "unstable": 1.0})
    rates = -dice.decades("rates", 0.2, FASTEST if kind == "stiff" else 1.5, dim)
    if kind == "unstable":
        rates = rates + dice.uniform("growth", 0, 2, dim) / max(1.0, (horizon or 0.0) ** 0.5)
    coupling = dice.choose("coupling", {"graph": 2.0, "dense form": 2.0, "second order": 1.0 * (dim % 2 == 0)})
    if coupling == "graph":
        links = (X[:, neighbours(dice, name, dim)] * dice.uniform(f"{name} weights", -0.7, 0.7, dim) for name in "ab")
        drift = sum(links, X * rates)
    elif coupling == "dense form":
        axes = dice.orthogonal("axes", dim)
        drift = X @ (axes * rates @ axes.T + 0.5 * dice.normal("turning", dim, dim) / dim**0.5)
    else:
        half = dim // 2
        place, speed = X[:, :half], X[:, half:]
        springs = place[:, neighbours(dice, "springs", half)] - dice.uniform("stiffness", 0.5, 3, half) * place
        drift = apply(lambda *parts: torch.cat(parts, 1), speed, springs + rates[half:] * speed)
    return drift, put(drift, x=torch.eye(dim, dtype=torch.float64)).T


def _noise(dice: Dice, dim: int) -> tuple[Tensor, Mixing, Tensor]:
    """The factors on the rows of σ, its mixing, and σσᵀ. Masses on springs have noise in their speeds alone."""
    noise, mixing = dice.uniform("noise", 0.3, 1.0, dim), draw_mixing(dice, dim)
    if "second order" in dice.features:
        dice.note("degenerate noise")
        noise[: dim // 2] = 0
    sigma = noise[:, None] * mixing.matrix(dim)
    return noise, mixing, sigma @ sigma.T


def regulator(dice: Dice, dim: int) -> Statement:
    """Linear-quadratic control, stated with a `Control` or by its Hamiltonian. u = ½xᵀPx + c."""
    horizon = draw_horizon(dice, 0.5, 1.5 * (dim <= LARGEST_SLOW), 2.0)
    drift, system = _system(dice, dim, horizon, dim <= LARGEST_SLOW or horizon is None)
    noise, mixing, covariance = (0.0, Mixing(), 0 * system) if dice.has("no noise", 0.12) else _noise(dice, dim)
    inputs, push, slope = torch.eye(dim, dtype=torch.float64), A, DU
    if "second order" in dice.features or dice.chance("few controls", 0.3):
        dice.note("few controls")
        inputs = inputs[:, dim // 2 :] if "second order" in dice.features else dice.orthogonal("inputs", dim)[:, ::2]
        push, slope = A @ inputs.T, DU @ inputs
    running, last = dice.uniform("running", 0.3, 2, dim), dice.uniform("last", 0, 2, dim)
    price = dice.decades("price", 0.2, 2.0)
    rate = dice.uniform("rate", 0.3, 1.0) if horizon is None else 0.0
    equation = Equation(horizon, None if horizon is None else X**2 @ (last / 2), drift, noise, rate * U)
    cost = X**2 @ (running / 2)
    if dice.choose("form", {"free control": 2.0, "Hamiltonian": 1.0}) == "Hamiltonian":
        equation = replace(equation, source=equation.source + (slope**2).sum(-1) / (2 * price) - cost)
    else:
        cost = cost + price / 2 * (A**2).sum(-1)
        equation = replace(equation, drift=drift + push, cost=cost, controls=inputs.shape[1])
    if dice.has("jumps", 0.15):  # of mean zero, so that they act on a quadratic as noise does
        often, sizes = dice.decades("jump rate", 0.3, 3.0), dice.uniform("jump sizes", 0.1, 0.6, dim)
        equation = replace(equation, jump=sizes * normals(dim), jump_rate=often)
        covariance = covariance + often * sizes.square().diag()

    @cache
    def form(t: float, level: int) -> tuple[Tensor, Tensor]:
        if horizon is None:
            parts = (system - rate / 2 * torch.eye(dim), inputs, running.diag(), price * torch.eye(inputs.shape[1]))
            found = torch.from_numpy(scipy.linalg.solve_continuous_are(*(part.double().numpy() for part in parts)))
            return found, (covariance * found).sum() / (2 * rate)
        steering = inputs @ inputs.T / price
        return riccati(system, steering, running.diag(), last.diag(), covariance, horizon - t, 1 + level)

    def solution(t: float, x: Tensor, level: int) -> Tensor:
        matrix, constant = form(t, level if horizon else 0)
        return (x @ matrix * x).sum(-1) / 2 + constant

    return Statement(equation, solution, mixing=mixing, **boxed(dice, dim))


def _transition(system: Tensor, covariance: Tensor, span: float) -> tuple[Tensor, Tensor]:
    """The factor on x and the covariance after `span`. Van Loan's formula gives a short step, which is then doubled."""
    dim, doublings = len(system), math.ceil(math.log2(1 + span * float(system.abs().sum(1).max())))
    blocks = torch.cat([torch.cat([-system, covariance], 1), torch.cat([0 * system, system.T], 1)])
    flow = torch.linalg.matrix_exp(blocks * span / 2**doublings)
    factor = flow[dim:, dim:].T
    spread = factor @ flow[:dim, dim:]
    for _ in range(doublings):
        factor, spread = factor @ factor, spread + factor @ spread @ factor.T
    return factor, spread


def _smoothed(kind: str, mean: Tensor, variance: Tensor) -> Tensor:
    """The mean of a wave, a hinge or a step at a normal variable."""
    if kind == "smooth data":
        return mean.cos() * torch.exp(-variance / 2)
    spread = variance.clamp(min=1e-24).sqrt()
    above = torch.special.ndtr(mean / spread)
    density = torch.exp(-((mean / spread) ** 2) / 2) / math.tau**0.5
    return mean * above + spread * density if kind == "kinked data" else above


def ridges(dice: Dice, dim: int) -> Statement:
    """A linear equation whose g is a sum of waves, hinges or steps, along the edges of a graph or dense directions."""
    horizon = draw_horizon(dice, long=0.0)
    assert horizon is not None and not is_long(horizon)
    kind = dice.choose("data", {"smooth data": 3.0, "kinked data": 2.0, "discontinuous data": 1.5})
    on_edges = dice.choose("directions", {"graph": 2.0, "dense direction": 1.0}) == "graph"
    count = dim if on_edges else dice.count("directions", 2, 40)
    if on_edges:
        other, (near, far) = neighbours(dice, "edges", dim), dice.uniform("edge weights", 0.5, 1.2, 2, dim)
        along = X * near - X[:, other] * far
    else:
        directions = dice.normal("dense directions", dim, count) * (1.3 / dim**0.5)
        along = X @ directions
    shifts, heights = dice.uniform("shifts", -1, 1, count), dice.uniform("heights", 0.5, 1.5, count) / count
    rate = dice.uniform("rate", 0.1, 1.0) * dice.has("discount", 0.4)

    if dim <= LARGEST_DENSE and dice.chance("coupled", 0.6):
        (drift, system), (noise, mixing, covariance) = _system(dice, dim, horizon), _noise(dice, dim)
        directions = put(along, x=torch.eye(dim, dtype=torch.float64))

        def moments(span: float, x: Tensor) -> tuple[Tensor, Tensor]:
            factor, spread = _transition(system, covariance, span)
            return x @ (factor.T @ directions), (spread @ directions * directions).sum(0)

    else:
        dynamics, mixing = Reverting(dice, dim), Mixing()
        drift, noise = dynamics.drift, dynamics.noise

        def moments(span: float, x: Tensor) -> tuple[Tensor, Tensor]:
            mean, spread = dynamics.after(span, x)
            variance = spread * near**2 + spread[other] * far**2 if on_edges else spread @ directions**2
            return put(along, x=mean), variance

    def solution(t: float, x: Tensor, level: int) -> Tensor:
        mean, variance = moments(horizon - t, x)
        return math.exp(rate * (t - horizon)) * _smoothed(kind, mean + shifts, variance) @ heights

    y = along + shifts
    terminal = {"smooth data": y.cos(), "kinked data": y.relu(), "discontinuous data": y > 0}[kind] @ heights
    return Statement(Equation(horizon, terminal, drift, noise, rate * U), solution, mixing=mixing, **boxed(dice, dim))
