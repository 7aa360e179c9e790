"""Ordinary equations that are hard for a method on paths: shocks, corners, layers, rare events and long horizons.

Seed 0 gives the coefficients as they are written here. Other seeds vary them.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..problem import Problem, domains
from ..problem.constants import like
from ..problem.regions import Box, Line, Point
from .case import Case, at_point, draws
from .hard_references import burgers_sine, double_no_touch, heston_call, mean_exit_time, torsion
from .references import black


def _variation(seed: int) -> Callable[..., float]:
    """vary(value, share), which moves a value at random by up to that share of itself, unless the seed is 0."""
    draw = draws(seed)
    return lambda value, share=0.3: value * float(draw(1 - share, 1 + share)) if seed else value


def heston(seed: int = 0) -> Case:
    """A call under Heston's model, with a variance that is often near zero and whose volatility changes at T/2."""
    vary = _variation(seed)
    pull, mean, correlation, early, late = vary(0.5), vary(0.04), vary(0.1, 6.0), vary(1.0), vary(1.1)

    def diffusion(t: Tensor, x: Tensor, dw: Tensor) -> Tensor:
        mixed = correlation * dw[:, 0] + (1 - correlation**2) ** 0.5 * dw[:, 1]
        noise = torch.where(t < 0.5, early * mixed, late * mixed)
        return x[:, 1:].clamp(min=0).sqrt() * torch.stack([x[:, 0] * dw[:, 0], noise], -1)

    def reference(t: float, x: Tensor) -> Tensor:
        return heston_call(x, pull, mean, correlation, [(min(1 - t, 0.5), late), (max(0.5 - t, 0.0), early)])

    problem = Problem(
        2,
        1.0,
        lambda x: (x[:, 0] - 1).relu(),
        drift=lambda x: torch.stack([torch.zeros_like(x[:, 0]), pull * (mean - x[:, 1])], -1),
        diffusion=diffusion,
        region=Line([0.8, mean], [1.2, mean]),
    )
    return Case(problem, reference)


def burgers_shock(seed: int = 0) -> Case:
    """Burgers' equation with little viscosity, in which a sine wave steepens into a shock."""
    viscosity = _variation(seed)(0.01 / math.pi, 0.5)
    problem = Problem(
        1,
        1.0,
        lambda x: -torch.sin(math.pi * x[:, 0]),
        drift=lambda u: -u,
        diffusion=(2 * viscosity) ** 0.5,
        domain=domains.Box(-1.0, 1.0),
        boundary=0.0,
    )
    return Case(problem, lambda t, x: burgers_sine(x[:, 0], 1 - t, viscosity))


def l_shape(seed: int = 0) -> Case:
    """Δu = −1 in a square with one corner cut out, where ∇u is singular."""
    vary = _variation(seed)
    across, up = 1 - vary(1.0), 1 - vary(1.0)

    def distance(x: Tensor) -> Tensor:
        short = torch.stack([across - x[:, 0], up - x[:, 1]], -1)
        from_notch = short.relu().norm(dim=-1) + short.amax(-1).clamp(max=0)
        return torch.maximum(x.abs().amax(-1) - 1, -from_notch)

    domain = domains.SignedDistance(distance, center=-0.35)
    problem = Problem(2, None, diffusion=2**0.5, source=-1.0, domain=domain, boundary=0.0)
    corners = (-1 - 1j, 1 - 1j, complex(1, up), complex(across, up), complex(across, 1), -1 + 1j)
    return Case(problem, lambda t, x: torsion(corners)(x))


def far_call(seed: int = 0) -> Case:
    """A call so far out of the money that about one path in a hundred pays."""
    vary = _variation(seed)
    strike, volatility = vary(160.0, 0.08), vary(0.2, 0.1)
    problem = Problem(
        1, 1.0, lambda x: (x[:, 0] - strike).relu(), diffusion=lambda x: volatility * x, region=Point(100.0)
    )
    return at_point(problem, lambda t, x: black(x[:, 0], strike, volatility**2 * (1 - t)), 100.0)


def one_touch(seed: int = 0) -> Case:
    """Pays 1 after 30 days if the spot has touched either of two distant barriers."""
    vary = _variation(seed)
    low, high, volatility, rate, horizon = vary(80.0, 0.03), vary(125.0, 0.03), vary(0.2, 0.1), 0.02, 30 / 365

    def reference(t: float, x: Tensor) -> Tensor:
        left = max(horizon - t, 1e-5)
        moments = (rate - volatility**2 / 2) * left, volatility**2 * left
        return math.exp(-rate * left) * (1 - double_no_touch((x[:, 0] / low).log(), math.log(high / low), *moments))

    problem = Problem(
        1,
        horizon,
        0.0,
        drift=lambda x: rate * x,
        diffusion=lambda x: volatility * x,
        source=lambda u: rate * u,
        domain=domains.Box(low, high),
        boundary=lambda t: torch.exp(-rate * (horizon - t)),
        region=Point(100.0),
    )
    return at_point(problem, reference, 100.0)


def exit_time(variance: float = 0.5, seed: int = 0) -> Case:
    """The mean time to cross from one well of a potential to the other. It grows as exp(2/variance)."""
    vary = _variation(seed)
    depth, wall = vary(1.0), vary(0.5)
    problem = Problem(
        1,
        None,
        drift=lambda x: 4 * depth * x * (1 - x.square()),
        diffusion=variance**0.5,
        source=-1.0,
        domain=domains.Box(-math.inf, wall),
        boundary=0.0,
        region=Box(-1.5, wall),
    )
    lowest = -math.sqrt(1 + math.sqrt(1.25**2 + 20 * variance / depth))  # e^40 times less likely than the region
    curve = mean_exit_time(lambda y: depth * (y**2 - 1) ** 2, variance, lowest, wall)
    return at_point(problem, lambda t, x: curve(x[:, 0]), -1.0)


def offset_kink(seed: int = 0) -> Case:
    """A kink so far from the origin that the noise is only a few roundings of float32."""
    vary = _variation(seed)
    offset, noise = float(round(vary(1e6, 0.9))), vary(0.1)

    def reference(t: float, x: Tensor) -> Tensor:
        spread = noise * max(2 * (1 - t), 1e-30) ** 0.5
        ratio = (x[:, 0] - offset) / spread
        return spread * (ratio * ratio.erf() + torch.exp(-ratio.square()) / math.pi**0.5)

    problem = Problem(1, 1.0, lambda x: (x[:, 0] - offset).abs(), diffusion=noise, region=Point(offset))
    return at_point(problem, reference, offset)


def front(dim: int = 100, seed: int = 0) -> Case:
    """A travelling front of the bistable Nagumo equation, along a random direction."""
    vary = _variation(seed)
    steepness, threshold = vary(3.0), vary(0.4, 0.2)
    direction = torch.nn.functional.normalize(draws(seed)(-1, 1, dim), dim=0)

    def reference(t: float, x: Tensor) -> Tensor:
        return torch.sigmoid(steepness * x @ like(direction, x) + steepness**2 * (0.5 - threshold) * (1 - t))

    def source(u: Tensor) -> Tensor:
        return steepness**2 * u * (1 - u) * (threshold - u)

    return Case(Problem(dim, 1.0, lambda x: reference(1.0, x), diffusion=1.0, source=source), reference)


def torus_cosines(dim: int = 8, seed: int = 0) -> Case:
    """Drift and diffusion on a torus, with a wave of its own in each coordinate."""
    draw = draws(seed)
    height, number, phase = draw(0.5, 1.5, dim), draw(1, 4, dim).floor(), draw(0, math.tau, dim)
    speed, noise = draw(-1, 1, dim), draw(0.3, 0.7, dim)

    def terminal(x: Tensor) -> Tensor:
        return torch.cos(like(number, x) * x + like(phase, x)) @ like(height, x)

    def reference(t: float, x: Tensor) -> Tensor:
        decay = torch.exp(-(number * noise).square() * (1 - t) / 2)
        return torch.cos(number * (x + speed * (1 - t)) + phase) @ (height * decay)

    return Case(Problem(dim, 1.0, terminal, drift=speed, diffusion=noise, domain=domains.Torus(math.tau)), reference)


def square_root(seed: int = 0) -> Case:
    """A ten-year bond under a Cox-Ingersoll-Ross short rate that touches zero."""
    vary = _variation(seed)
    pull, mean, noise, horizon = vary(0.2), vary(0.05), vary(0.3), vary(10.0)

    def reference(t: float, x: Tensor) -> Tensor:
        left, root = horizon - t, math.sqrt(pull**2 + 2 * noise**2)
        denominator = (root + pull) * math.expm1(root * left) + 2 * root
        level = (2 * root * math.exp((root + pull) * left / 2) / denominator) ** (2 * pull * mean / noise**2)
        return level * torch.exp(-2 * math.expm1(root * left) / denominator * x[:, 0])

    problem = Problem(
        1,
        horizon,
        1.0,
        drift=lambda x: pull * (mean - x),
        diffusion=lambda x: noise * x.clamp(min=0).sqrt(),
        source=lambda x, u: x[:, 0] * u,
        region=Box(0.0, 0.15),
    )
    return Case(problem, reference)


def boundary_layer(seed: int = 0) -> Case:
    """εu'' + u' = −1 on [0, 1] with zero data, which has a layer of width ε at 0."""
    width = _variation(seed)(0.01, 0.6)
    problem = Problem(
        1, None, drift=1.0, diffusion=(2 * width) ** 0.5, source=-1.0, domain=domains.Box(0.0, 1.0), boundary=0.0
    )
    return Case(problem, lambda t, x: torch.expm1(-x[:, 0] / width) / math.expm1(-1 / width) - x[:, 0])


def balance(seed: int = 0) -> Case:
    """Growth that makes up for the loss through two walls, over a long horizon."""
    vary = _variation(seed)
    growth, horizon = vary(0.5, 0.1), vary(10.0)

    def reference(t: float, x: Tensor) -> Tensor:
        modes = [math.exp((growth - k**2 / 2) * (horizon - t)) * torch.sin(k * x[:, 0]) / k for k in (1, 2)]
        return modes[0] + modes[1]

    problem = Problem(
        1,
        horizon,
        lambda x: reference(horizon, x),
        diffusion=1.0,
        source=lambda u: -growth * u,
        domain=domains.Box(0.0, math.pi),
        boundary=0.0,
    )
    return Case(problem, reference)


def short_forcing(seed: int = 0) -> Case:
    """The heat equation with a smooth pulse of heat that lasts for about a hundredth of the horizon."""
    vary = _variation(seed)
    centre, width = vary(0.3), vary(0.005)

    def source(t: Tensor, x: Tensor) -> Tensor:
        return -x[:, 0].cos() * torch.exp(-((t - centre) / width).square() / 2) / (width * math.tau**0.5)

    def reference(t: float, x: Tensor) -> Tensor:
        ahead = math.erfc((t - centre + width**2 / 2) / (width * 2**0.5)) / 2
        pulse = ahead * math.exp((t - centre) / 2 + width**2 / 8)
        return math.exp((t - 1) / 2) * x[:, 0].sin() + pulse * x[:, 0].cos()

    return Case(Problem(1, 1.0, lambda x: x[:, 0].sin(), diffusion=1.0, source=source, region=Box(-2, 2)), reference)


def no_noise(seed: int = 0) -> Case:
    """Pure transport of a bump by a vortex that turns faster near its centre."""
    vary = _variation(seed)
    swirl, centre, width = vary(2 * math.pi), vary(0.5), vary(0.4, 0.2)

    def turning_rate(x: Tensor) -> Tensor:
        return swirl / (1 + x.square().sum(-1, keepdim=True))

    def across(x: Tensor) -> Tensor:
        return torch.stack([-x[:, 1], x[:, 0]], -1)

    def bump(x: Tensor) -> Tensor:
        return torch.exp(-((x[:, 0] - centre).square() + x[:, 1].square()) / (2 * width**2))

    def reference(t: float, x: Tensor) -> Tensor:
        angle = turning_rate(x) * (1 - t)
        return bump(angle.cos() * x + angle.sin() * across(x))

    problem = Problem(2, 1.0, bump, drift=lambda x: turning_rate(x) * across(x), diffusion=0.0, region=Box(-1, 1))
    return Case(problem, reference)


def digital(seed: int = 0) -> Case:
    """A cash-or-nothing call, whose terminal data jump."""
    vary = _variation(seed)
    strike, volatility, rate, horizon = vary(100.0, 0.1), vary(0.2), 0.05, vary(0.25)

    def reference(t: float, x: Tensor) -> Tensor:
        left = max(horizon - t, 1e-30)
        lead = (x[:, 0] / strike).log() + (rate - volatility**2 / 2) * left
        return math.exp(-rate * left) * torch.special.ndtr(lead / (volatility * left**0.5))

    problem = Problem(
        1,
        horizon,
        lambda x: (x[:, 0] > strike).to(x.dtype),
        drift=lambda x: rate * x,
        diffusion=lambda x: volatility * x,
        source=lambda u: rate * u,
        region=Box(80.0, 120.0),
    )
    return Case(problem, reference)


CASES: dict[str, Callable[..., Case]] = {
    "heston": heston,
    "burgers-shock": burgers_shock,
    "l-shape": l_shape,
    "far-call": far_call,
    "one-touch": one_touch,
    "exit-time": exit_time,
    "offset-kink": offset_kink,
    "front": front,
    "torus-cosines": torus_cosines,
    "square-root": square_root,
    "boundary-layer": boundary_layer,
    "balance": balance,
    "short-forcing": short_forcing,
    "no-noise": no_noise,
    "digital": digital,
}
