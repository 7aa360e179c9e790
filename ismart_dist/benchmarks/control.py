"""Control problems, stated by their dynamics and costs."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import scipy
import torch
from torch import Tensor

from ..problem import Control, Operator, Problem
from ..problem.constants import like
from ..problem.regions import Box, Gaussian, Line, Point
from .case import Case, at_point, draws, squared
from .grids import GridEquation
from .paper import log_cost
from .references import log_hjb, separable_hjb
from .vehicles import agents, quadcopter

SINE_COST_LEAST_DIM = 100
"""Below this the expansion in 1/d is not offered as a reference."""
MERTON_FACTORS = {
    "premium": (1.5, 1.1, 2.0, 0.8, 0.5, 1.7, 0.9, 1.0, 0.9),
    "mean": (0.1, 0.2, 0.3, 0.4, 0.25, 0.15, 0.18, 0.08, 0.91),
    "noise": (0.2, 0.15, 0.25, 0.31, 0.4, 0.35, 0.22, 0.4, 0.15),
    "pull": (1.0, 0.8, 1.1, 1.3, 0.95, 0.99, 1.02, 1.06, 1.6),
}
"""λ, θ, γ and κ, as published by Germain, Pham and Warin."""


def _flow(slope: Callable[[Tensor], Tensor], start: Tensor) -> Callable[[float], Tensor]:
    """y as a function of τ, for dy/dτ = slope(y) and y(0) = start."""

    def flat_slope(_: float, y: np.ndarray) -> np.ndarray:
        return slope(torch.from_numpy(y).view_as(start)).flatten().numpy()

    @cache
    def after(span: float) -> Tensor:
        found = scipy.integrate.solve_ivp(
            flat_slope, (0, span), start.flatten().numpy(), "DOP853", rtol=1e-11, atol=1e-13
        )
        return torch.from_numpy(found.y[:, -1].copy()).view_as(start)

    return after


def hjb_2a_control(dim: int = 1000) -> Case:
    """hjb-2a, before its Hamiltonian is minimised."""
    delta = 0.1
    problem = Problem(
        dim,
        1.0,
        log_cost,
        drift=lambda a: 1 + 2 * a,
        diffusion=(2 * delta) ** 0.5,
        control=Control(dim, lambda a: squared(a) / delta**2),
        region=Line(-3.0, 3.0),
    )

    def reference(t: float, x: Tensor) -> Tensor:
        return log_hjb(x + (1 - t), 2 * delta * (1 - t), delta)

    def policy(t: float, x: Tensor) -> Tensor:
        return -(delta**2) * torch.func.grad(lambda x: reference(t, x).sum())(x)

    return Case(problem, reference, policy=policy)


def sine_cost(dim: int = 1000, strength: float = 1.0) -> Case:
    """A cost that is not convex in the control, so that the Hamiltonian has no closed form."""
    delta = 0.2

    def ripple(x: Tensor) -> Tensor:
        return torch.sin(1 / (0.3 / math.pi + (x - 1).square())) - torch.cos(x - 1)

    problem = Problem(
        dim,
        1.0,
        lambda x: ripple(x).mean(-1),
        drift=lambda a: 1 + 2 * a,
        diffusion=2**0.5 * delta,
        control=Control(dim, lambda a: squared(a) / delta**2 + strength * a.sum(-1).sin()),
        region=Point(0.0),
    )
    if dim < SINE_COST_LEAST_DIM:
        return Case(problem)
    # With p = ∇u and s = Σa, the Hamiltonian is Σp − δ²‖p‖² + min over s of {(s + δ²Σp)²/(dδ²) + strength·sin s}.
    # Along paths from the origin Σp is O(d^−½) with mean O(1/d), so it is dropped from the minimum. The rest is
    # solved by Cole–Hopf.
    start, total = torch.zeros(1, dim, dtype=torch.float64), torch.linspace(-math.pi, 0, 10_001, dtype=torch.float64)
    least = (total.square() / (dim * delta**2) + strength * total.sin()).min()
    return Case(problem, point=(start, float(separable_hjb(start + 1, 2 * delta**2, 1.0, ripple) + least)))


def _regulator(horizon: float | None, system: Tensor, inputs: Tensor, noise: Tensor, discount: float = 0.0) -> Case:
    """dX = (system·X + inputs·a) dt + diag(noise) dB at the cost ½‖X‖² + ½‖a‖², with g = ½‖x‖². u = ½xᵀPx + c."""
    dim, size = inputs.shape
    unit, steering = torch.eye(dim, dtype=torch.float64), inputs @ inputs.T

    def riccati(both: Tensor) -> Tensor:
        form = both[:dim, :dim]
        change = system.T @ form + form @ system - form @ steering @ form + unit
        return torch.block_diag(change, noise.square() @ form.diagonal() / 2)

    flow = _flow(riccati, torch.block_diag(unit, unit.new_zeros(())))

    def form_and_level(t: float) -> tuple[Tensor, Tensor]:
        if horizon is not None:
            both = flow(horizon - t)
            return both[:dim, :dim], both[dim, dim]
        damped = (system - discount / 2 * unit).numpy()
        form = torch.from_numpy(scipy.linalg.solve_continuous_are(damped, inputs.numpy(), np.eye(dim), np.eye(size)))
        return form, noise.square() @ form.diagonal() / (2 * discount)

    def reference(t: float, x: Tensor) -> Tensor:
        form, level = form_and_level(t)
        return (x @ form * x).sum(-1) / 2 + level

    problem = Problem(
        dim,
        horizon,
        None if horizon is None else lambda x: squared(x) / 2,
        drift=lambda x, a: x @ like(system, x).T + a @ like(inputs, x).T,
        diffusion=noise,
        source=(lambda u: discount * u) if horizon is None else None,
        control=Control(size, lambda x, a: (squared(x) + squared(a)) / 2),
    )
    return Case(problem, reference, policy=lambda t, x: -x @ form_and_level(t)[0] @ inputs)


def underactuated_lq(pendulums: int = 6, seed: int = 0) -> Case:
    """Inverted pendulums joined by springs, with a motor on every second one and noise in the rates alone."""
    draw, unit = draws(seed), torch.eye(pendulums, dtype=torch.float64)
    stretch, zero = unit.diff(dim=0), torch.zeros_like(unit)
    force = draw(0.5, 1.5, pendulums).diag() - stretch.T @ draw(0.5, 1.5, pendulums - 1).diag() @ stretch
    system = torch.cat([torch.cat([zero, unit], 1), torch.cat([force, -0.1 * unit], 1)])
    noise = torch.cat([zero[0], draw(0.2, 0.5, pendulums)])
    return _regulator(1.5, system, torch.cat([zero, unit])[:, ::2], noise)


def stationary_lq(dim: int = 10, seed: int = 0) -> Case:
    """Discounted linear-quadratic control for ever, with half as many controls as coordinates."""
    draw = draws(seed)
    system = draw(-1, 0, dim).diag() + draw(-1, 1, dim, dim) / dim**0.5
    return _regulator(None, system, draw(-2, 2, dim, (dim + 1) // 2) / dim**0.5, draw(0.3, 0.8, dim), discount=0.5)


def uncertain_spread() -> Case:
    """The highest price of a 90/110 call spread, when the volatility may be anything from 0.1 to 0.2."""
    low, high = 0.1, 0.2
    problem = Problem(
        1,
        1.0,
        lambda x: (x[:, 0] - 90).clamp(0, 20),
        diffusion=lambda x, a: a * x,
        control=Control(1, low=low, high=high, maximise=True),
        region=Box(80.0, 120.0),
    )
    logarithmic = GridEquation(
        math.log(100) + np.linspace(-1.3, 1.3, 4001),
        1.0,
        lambda y: (y.exp() - 90).clamp(0, 20),
        lambda t, y, u, du, d2u: torch.maximum(low**2 * (d2u - du), high**2 * (d2u - du)) / 2,
    )
    return Case(problem, lambda t, x: logarithmic(t, x[:, 0].log()))


def g_heat(dim: int = 100) -> Case:
    """The heat equation with each variance chosen in [½, 1] to maximise u, which depends on Σx/√d alone."""
    low, high, root = 0.5, 1.0, dim**0.5
    problem = Problem(
        dim,
        1.0,
        lambda x: (x.sum(-1) / root).square().sigmoid(),
        diffusion=lambda a: a.sqrt(),
        control=Control(dim, low=low, high=high, maximise=True),
        region=Line(-3 / root, 3 / root),
    )
    reduced = GridEquation(
        np.linspace(-8, 8, 2001),
        1.0,
        lambda y: y.square().sigmoid(),
        lambda t, y, u, du, d2u: torch.maximum(low * d2u, high * d2u) / 2,
    )
    return Case(problem, lambda t, x: reduced(t, x.sum(-1) / root))


def merton_volatility() -> Case:
    """Exponential utility of wealth invested in nine assets, whose prices of risk revert to their means.

    The coordinates are the wealth and the nine factors y. The control is each holding times its volatility.
    """
    premium, mean, noise, pull = (torch.tensor(row, dtype=torch.float64) for row in MERTON_FACTORS.values())
    count, aversion = len(mean), 0.5
    start = torch.cat([mean.new_ones(1), mean])

    def drift(x: Tensor, a: Tensor) -> Tensor:
        gain = (a * like(premium, x) * x[:, 1:]).sum(-1, keepdim=True)
        return torch.cat([gain, like(pull, x) * (like(mean, x) - x[:, 1:])], -1)

    def diffusion(a: Tensor, dw: Tensor) -> Tensor:
        return torch.cat([(a * dw[:, :count]).sum(-1, keepdim=True), like(noise, dw) * dw[:, count:]], -1)

    def riccati(coefficients: Tensor) -> Tensor:
        """For u = −exp(−aversion·wealth − Σ(½φy² + ψy + χ))."""
        phi, psi, _ = coefficients
        return torch.stack(
            [
                premium**2 - 2 * pull * phi - (noise * phi) ** 2,
                pull * (mean * phi - psi) - noise**2 * phi * psi,
                pull * mean * psi + noise**2 * (phi - psi**2) / 2,
            ]
        )

    flow = _flow(riccati, mean.new_zeros(3, count))

    def reference(t: float, x: Tensor) -> Tensor:
        (phi, psi, chi), y = flow(1 - t), x[:, 1:]
        return -torch.exp(-aversion * x[:, 0] - y.square() @ phi / 2 - y @ psi - chi.sum())

    problem = Problem(
        1 + count,
        1.0,
        lambda x: -torch.exp(-aversion * x[:, 0]),
        drift=drift,
        diffusion=Operator(diffusion, 2 * count),
        control=Control(count, maximise=True),
        region=Gaussian(start, 0.1),
    )
    return replace(at_point(problem, reference, start), policy=lambda t, x: premium * x[:, 1:] / aversion)


CASES: dict[str, Callable[..., Case]] = {
    "hjb-2a-control": hjb_2a_control,
    "sine-cost": sine_cost,
    "quadcopter": quadcopter,
    "agents": agents,
    "underactuated-lq": underactuated_lq,
    "stationary-lq": stationary_lq,
    "uncertain-spread": uncertain_spread,
    "g-heat": g_heat,
    "merton-volatility": merton_volatility,
}
