"""References for `hard`: by transforms, quadrature and rational approximation."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import scipy
import torch
from torch import Tensor

from .grids import Curve, spline

POLES_PER_CORNER, DEGREE = 32, 20


def heston_call(
    x: Tensor, pull: float, mean: float, correlation: float, pieces: Sequence[tuple[float, float]]
) -> Tensor:
    """A call with strike 1 at zero interest, at rows (spot, variance), by Lewis's Fourier integral.

    `pieces` holds (length, volatility of variance), from maturity backwards. The transform is exp(C + D·variance).
    """
    step = 0.1
    k = step * (torch.arange(8000, dtype=torch.float64) + 0.5)
    level = slope = torch.zeros_like(k) * 1j
    for span, noise in pieces:
        # dD/dτ = ½noise²(D − stable)(D − unstable), and dC/dτ = pull·mean·D.
        damping = pull - correlation * noise * (0.5 + 1j * k)
        root = (damping**2 + noise**2 * (k**2 + 0.25)).sqrt()
        stable, unstable = (damping - root) / noise**2, (damping + root) / noise**2
        before = (slope - stable) / (slope - unstable)
        after = before * torch.exp(-root * span)
        slope = (stable - unstable * after) / (1 - after)
        level = level + pull * mean * (stable * span - 2 / noise**2 * ((1 - after) / (1 - before)).log())
    spot, variance = x[:, :1], x[:, 1:]
    integrand = torch.exp(1j * k * spot.log() + level + slope * variance).real / (k**2 + 0.25)
    return spot[:, 0] - spot[:, 0].sqrt() * step / math.pi * integrand.sum(-1)


def burgers_sine(y: Tensor, span: float, viscosity: float) -> Tensor:
    """Burgers' equation from −sin πy after `span`. By Cole–Hopf it is a weighted mean of that data."""
    gaps = torch.linspace(-1, 1, 2001, dtype=torch.float64) * (span + 10 * (2 * viscosity * span) ** 0.5)
    angle = math.pi * (y[:, None] + gaps)
    action = angle.cos() / math.pi + gaps.square() / (2 * max(span, 1e-30))
    return -(torch.softmax(-action / (2 * viscosity), -1) * angle.sin()).sum(-1)


def double_no_touch(y: Tensor, width: float, drift: float, variance: float) -> Tensor:
    """The chance that a Brownian path from y stays in (0, width), given its total drift and variance. A sine series."""
    number, tilt = math.pi / width * torch.arange(1, 401, dtype=torch.float64), drift / variance
    weight = 2 / width * number * (1 - torch.cos(number * width) * math.exp(tilt * width)) / (tilt**2 + number**2)
    decay = torch.exp(-(tilt**2 + number**2) * variance / 2)
    return torch.exp(-tilt * y) * (torch.sin(y[:, None] * number) @ (weight * decay))


def mean_exit_time(potential: Callable[[np.ndarray], np.ndarray], variance: float, low: float, high: float) -> Curve:
    """The mean time to reach `high` under dX = −V'(X) dt + σ dB, where paths do not go below `low`.

    It is (2/σ²) ∫_x^high e^(2V/σ²) ∫_low^y e^(−2V/σ²).
    """
    grid = np.linspace(low, high, 20_001)
    density = np.exp(-2 * potential(grid) / variance)
    slope = 2 / variance * scipy.integrate.cumulative_trapezoid(density, grid, initial=0) / density
    return spline(grid, -scipy.integrate.cumulative_trapezoid(slope[::-1], grid[::-1], initial=0)[::-1])


@cache
def torsion(corners: tuple[complex, ...]) -> Callable[[Tensor], Tensor]:
    """Δu = −1 with zero data in a polygon of about unit size, whose corners are right angles in anticlockwise order.

    u + ‖x‖²/4 is harmonic, and is fitted on the boundary by the real part of a rational function whose poles gather at
    the corners. By the maximum principle, the error inside is at most the misfit on the boundary.
    """
    vertices = torch.tensor(corners, dtype=torch.complex128)
    sides = vertices.roll(-1) - vertices
    outward = -1j * (sides.sgn() + sides.roll(1).sgn()).sgn()
    reach = torch.exp(4 * (torch.arange(1, POLES_PER_CORNER + 1).double().sqrt() - POLES_PER_CORNER**0.5))
    poles = (vertices[:, None] + reach * outward[:, None]).flatten()

    def basis(z: Tensor) -> Tensor:
        powers = (z[:, None] / vertices.abs().max()).expand(-1, DEGREE).cumprod(1)
        terms = torch.cat([reach.repeat(len(corners)) / (z[:, None] - poles), powers], 1)
        return torch.cat([terms.real, terms.imag, torch.ones_like(terms.real[:, :1])], 1)

    shares = torch.cat([torch.linspace(-21, 21, 250).double().sigmoid(), torch.linspace(0, 1, 50).double()])
    edge = (vertices[:, None] + shares * sides[:, None]).flatten()
    weights = torch.linalg.lstsq(basis(edge), edge.abs().square()[:, None] / 4, driver="gelsd").solution[:, 0]
    return lambda x: basis(torch.complex(x[:, 0], x[:, 1])) @ weights - x.square().sum(-1) / 4
