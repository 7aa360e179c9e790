"""References by quadrature and by finite differences. None uses Monte Carlo."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import scipy  # its submodules load on first use, which keeps every command quick to start
import torch
from torch import Tensor

KNOTS = 2001
"""More distinct coordinates than this are interpolated between as many integrals."""


def log_hjb(x: Tensor, variance: float, strength: float) -> Tensor:
    """−ln E[a^−λ] / λ for a = (1 + ‖x + √variance·Z‖²) / 2, through a^−λ = ∫ s^(λ−1) e^(−sa) ds / Γ(λ)."""
    dim, square = x.shape[1], x.square().sum(-1, keepdim=True)
    # s = exp(v − e^−v): the integrand then falls doubly exponentially at both ends.
    v = torch.arange(-12, 30, 0.01, dtype=torch.float64)
    log_s = v - torch.exp(-v) - torch.log((1 + square + dim * variance) / 2) - 5
    s = log_s.exp()
    exponent = -s / 2 - dim / 2 * torch.log1p(s * variance) - s * square / (2 + 2 * s * variance)
    total = torch.logsumexp(strength * log_s + exponent + torch.log(0.01 * (1 + torch.exp(-v))), -1)
    return (scipy.special.gammaln(strength) - total) / strength


def separable_hjb(x: Tensor, variance: float, strength: float, profile: Callable[[Tensor], Tensor]) -> Tensor:
    """−ln E[exp(−λ·mean profile(x + √variance·Z))] / λ, a product of integrals in one dimension."""
    z = torch.linspace(-8, 8, 1601, dtype=torch.float64)
    weights, rate = torch.softmax(-z.square() / 2, 0), strength / x.shape[1]

    def term(values: Tensor) -> Tensor:
        parts = [torch.expm1(-rate * profile(part[:, None] + variance**0.5 * z)) for part in values.split(512)]
        return -torch.log1p(torch.cat([part @ weights for part in parts])) / strength

    values, place = x.unique(return_inverse=True)
    if len(values) <= KNOTS:
        return term(values)[place].sum(-1)
    knots = torch.linspace(float(values[0]), float(values[-1]), KNOTS, dtype=torch.float64)
    return torch.from_numpy(scipy.interpolate.CubicSpline(knots.numpy(), term(knots).numpy())(x.numpy())).sum(-1)


@cache
def linear_profile(speed: float, time_left: float) -> "scipy.interpolate.CubicSpline":
    """v(τ, ·) for ∂τ v = speed·tanh(10x)·v' + v''/20, by Crank–Nicolson with fourth-order differences."""
    x, dx = np.linspace(-1, 1, 2 * int(250 * (2 * speed + 5)) + 1, retstep=True)
    x, dx, steps = x * (2 * speed + 5), dx * (2 * speed + 5), max(1, round(time_left * 2000 * speed))
    first = scipy.sparse.diags([1, -8, 8, -1], [-2, -1, 1, 2], (len(x), len(x)), dtype=float) / (12 * dx)
    second = scipy.sparse.diags([-1, 16, -30, 16, -1], range(-2, 3), (len(x), len(x)), dtype=float) / (12 * dx**2)
    operator = (scipy.sparse.diags(speed * np.tanh(10 * x)) @ first + second / 20) * (time_left / steps / 2)
    implicit, explicit = (
        scipy.sparse.linalg.splu((scipy.sparse.identity(len(x)) - operator).tocsc()),
        (scipy.sparse.identity(len(x)) + operator).tocsr(),
    )
    v = np.tanh(x) + np.cos(10 * x)
    for _ in range(steps):
        v = implicit.solve(explicit @ v)
    return scipy.interpolate.CubicSpline(x, v)


def black(forward: Tensor, strike: Tensor | float, variance: Tensor | float) -> Tensor:
    """E(F − K)⁺ for a lognormal F of mean `forward` and log-variance `variance`."""
    root = torch.as_tensor(variance, dtype=forward.dtype).clamp(min=1e-30).sqrt()
    upper = torch.log(forward / strike) / root + root / 2
    return forward * torch.special.ndtr(upper) - strike * torch.special.ndtr(upper - root)


def riccati(
    system: Tensor, steering: Tensor, running: Tensor, last: Tensor, covariance: Tensor, span: float, fineness: int = 1
) -> tuple[Tensor, Tensor]:
    """P and c of u = ½xᵀPx + c, at the time `span` before the horizon, where P is `last`.

    dP/dτ = systemᵀP + P·system − P·steering·P + running is stepped exactly, through its Hamiltonian matrix, and
    dc/dτ = ½Tr(covariance·P) by Simpson's rule.
    """
    dim, steps = len(system), 2 * fineness * math.ceil(8 + span * float(system.abs().sum(1).max()) / 2)
    hamiltonian = torch.cat([torch.cat([-system, steering], 1), torch.cat([running, system.T], 1)])
    flow, form, traces = torch.linalg.matrix_exp(hamiltonian * span / steps), last, [(covariance * last).sum()]
    for _ in range(steps):
        below, above = (flow[:, :dim] + flow[:, dim:] @ form).split(dim)
        form = torch.linalg.solve(below, above, left=False)
        traces.append((covariance * form).sum())
    simpson = sum(traces[:-1:2]) + 4 * sum(traces[1::2]) + sum(traces[2::2])
    return form, torch.as_tensor(simpson * span / steps / 6)
