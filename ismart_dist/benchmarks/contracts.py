"""Contracts with early exercise, dates or parameters."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..problem import Event, Problem, Stopping
from ..problem.constants import like
from ..problem.regions import Box, Line, Point
from .autocall import autocall
from .case import Case, at_point
from .grids import GridEquation
from .references import black
from .standard import geometric_mean

MAX_CALL_BOUNDS = {5: (26.156, 26.162), 20: (51.571, 51.765), 100: (83.380, 83.787), 500: (116.235, 116.616)}
UNLIKE_MAX_CALL_BOUNDS = {20: (149.587, 149.970), 100: (302.090, 303.441)}
"""By dimension, as published by Becker, Cheridito and Jentzen in "Deep optimal stopping", tables 1 and 2."""
HESTON_PUT_VALUES = {8.0: 2.0, 9.0: 1.10763, 10.0: 0.520038, 11.0: 0.213681, 12.0: 0.082046}
"""By spot, as published by Ikonen and Toivanen."""
PUT_FAMILY_ERROR = 1.1e-3
"""As published with juliusberner/deep_kolmogorov."""


def max_call(dim: int = 5, unlike: int = 0) -> Case:
    """A Bermudan call on the best of independent assets, whose volatilities differ if unlike=1."""
    rank = torch.arange(1, dim + 1, dtype=torch.float64)
    volatility = 0.1 + rank / (2 * dim) if unlike else torch.full_like(rank, 0.2)

    def payoff(x: Tensor) -> Tensor:
        return (x.amax(-1) - 100).relu()

    problem = Problem(
        dim,
        3.0,
        payoff,
        drift=lambda x: (0.05 - 0.1) * x,
        diffusion=lambda x: like(volatility, x) * x,
        source=lambda u: 0.05 * u,
        stopping=Stopping(payoff, dates=[k / 3 for k in range(1, 9)]),
        region=Point(100.0),
    )
    bounds = (UNLIKE_MAX_CALL_BOUNDS if unlike else MAX_CALL_BOUNDS).get(dim)
    point = (torch.full((1, dim), 100.0, dtype=torch.float64), sum(bounds) / 2) if bounds else None
    return Case(problem, point=point, bounds=bounds)


def unit_put(growth: float, variance: float, rate: float, dates: tuple[float, ...] | None = None) -> GridEquation:
    """A one-year put with strike 1 and early exercise, as a function of the logarithm of a lognormal spot."""

    def payoff(y: Tensor) -> Tensor:
        return (-y.expm1()).relu()

    return GridEquation(
        np.linspace(-7, 7, 4001) * variance**0.5,
        1.0,
        payoff,
        lambda t, y, u, du, d2u: growth * du + variance / 2 * (d2u - du) - rate * u,
        obstacle=payoff if dates is None else None,
        dates=[(date, lambda y, u: u.maximum(payoff(y))) for date in dates or ()],
    )


def product_put(dim: int = 10) -> Case:
    """An American put on the product of independent assets, which is itself lognormal."""

    def payoff(x: Tensor) -> Tensor:
        return (1 - x.prod(-1)).relu()

    problem = Problem(
        dim,
        1.0,
        payoff,
        drift=lambda x: 0.05 * x,
        diffusion=lambda x: 0.2 * x,
        source=lambda u: 0.05 * u,
        stopping=Stopping(payoff),
        region=Box(0.95, 1.05),
    )
    reduced = unit_put(0.05 * dim, 0.04 * dim, 0.05)
    return Case(problem, lambda t, x: reduced(t, x.log().sum(-1)))


def _put(strike: float) -> Callable[[Tensor], Tensor]:
    return lambda x: (strike - x[:, 0]).relu()


def heston_put() -> Case:
    """An American put under Heston's model. The coordinates are the spot and its variance."""
    correlation, start = 0.1, 0.0625

    def diffusion(x: Tensor, dw: Tensor) -> Tensor:
        mixed = correlation * dw[:, 0] + (1 - correlation**2) ** 0.5 * dw[:, 1]
        return x[:, 1:].clamp(min=0).sqrt() * torch.stack([x[:, 0] * dw[:, 0], 0.9 * mixed], -1)

    problem = Problem(
        2,
        0.25,
        _put(10.0),
        drift=lambda x: torch.stack([0.1 * x[:, 0], 5 * (0.16 - x[:, 1])], -1),
        diffusion=diffusion,
        source=lambda u: 0.1 * u,
        stopping=Stopping(_put(10.0)),
        region=Line([8.0, start], [12.0, start]),
    )
    points = torch.tensor([[spot, start] for spot in HESTON_PUT_VALUES], dtype=torch.float64)
    return Case(problem, table=(points, points.new_tensor(list(HESTON_PUT_VALUES.values()))))


def perpetual_put() -> Case:
    """An American put that never expires."""
    strike, rate, volatility = 100.0, 0.08, 0.25
    power = 2 * rate / volatility**2
    threshold = strike * power / (1 + power)

    def reference(t: float, x: Tensor) -> Tensor:
        spot = x[:, 0]
        return torch.where(spot > threshold, (strike - threshold) * (threshold / spot) ** power, strike - spot)

    problem = Problem(
        1,
        None,
        drift=lambda x: rate * x,
        diffusion=lambda x: volatility * x,
        source=lambda u: rate * u,
        stopping=Stopping(_put(strike)),
        region=Box(60.0, 140.0),
    )
    return at_point(problem, reference, strike)


def bermudan_put() -> Case:
    """A one-year put that may also be exercised on four earlier dates."""
    strike, rate, volatility, dates = 100.0, 0.06, 0.25, (0.2, 0.4, 0.6, 0.8)
    problem = Problem(
        1,
        1.0,
        _put(strike),
        drift=lambda x: rate * x,
        diffusion=lambda x: volatility * x,
        source=lambda u: rate * u,
        stopping=Stopping(_put(strike), dates=dates),
        region=Box(70.0, 130.0),
    )
    scaled = unit_put(rate, volatility**2, rate, dates)
    return Case(problem, lambda t, x: strike * scaled(t, (x[:, 0] / strike).log()))


def discrete_barrier() -> Case:
    """A one-year down-and-out call, whose barrier is watched every four weeks."""
    strike, barrier, rate, variance, periods = 100.0, 90.0, 0.05, 0.04, 13
    dates = [k / periods for k in range(1, periods)]
    # Gauss–Legendre nodes in ln S, from the barrier upwards. The integrands are smooth there.
    nodes, weights = (torch.from_numpy(part) for part in np.polynomial.legendre.leggauss(300))
    nodes = math.log(barrier) + nodes + 1

    def after(t: float, y: Tensor) -> Tensor:
        """u(t) at ln S = y, as an integral of u on the next date."""
        date = next((date for date in dates if date > t), 1.0)
        span = date - t
        if date == 1.0:
            return math.exp(-rate * span) * black(torch.exp(y + rate * span), strike, variance * span)
        gaps = nodes - y[:, None] - (rate - variance / 2) * span
        density = torch.exp(-gaps.square() / (2 * variance * span)) / math.sqrt(math.tau * variance * span)
        return math.exp(-rate * span) * density @ (weights * after(date, nodes))

    problem = Problem(
        1,
        1.0,
        lambda x: (x[:, 0] - strike).relu(),
        drift=lambda x: rate * x,
        diffusion=lambda x: variance**0.5 * x,
        source=lambda u: rate * u,
        events=[Event(dates, lambda x, u: u * (x[:, 0] > barrier))],
        region=Box(85.0, 120.0),
    )
    return Case(problem, lambda t, x: after(t, x[:, 0].log()))


def put_family() -> Case:
    """Black-Scholes puts at zero interest, over a range of strikes and volatilities."""
    problem = Problem(
        1,
        1.0,
        lambda x, strike: (strike - x[:, 0]).relu(),
        diffusion=lambda x, vol: vol[:, None] * x,
        parameters={"strike": (10.0, 12.0), "vol": (0.1, 0.6)},
        region=Box(9.0, 10.0),
    )

    def reference(t: float, x: Tensor, strike: Tensor, vol: Tensor) -> Tensor:
        return black(x[:, 0], strike, vol**2 * (1 - t)) + strike - x[:, 0]

    return Case(problem, reference, published_mean_error=PUT_FAMILY_ERROR)


def basket_family(dim: int = 20) -> Case:
    """Calls on the geometric mean of correlated assets, over a range of strikes and volatilities."""
    rate, correlation = 0.05, 0.3
    own = (1 - correlation) ** 0.5
    shared = ((1 - correlation + correlation * dim) ** 0.5 - own) / dim  # the symmetric root of the correlations
    problem = Problem(
        dim,
        1.0,
        lambda x, strike: (geometric_mean(x) - strike).relu(),
        drift=lambda x: rate * x,
        diffusion=lambda x, dw, vol: vol[:, None] * x * (own * dw + shared * dw.sum(-1, keepdim=True)),
        source=lambda u: rate * u,
        parameters={"strike": (80.0, 120.0), "vol": (0.1, 0.5)},
        region=Box(90.0, 110.0),
    )

    def reference(t: float, x: Tensor, strike: Tensor, vol: Tensor) -> Tensor:
        left, variance = 1 - t, vol**2 * (correlation + (1 - correlation) / dim)
        forward = geometric_mean(x) * math.e ** ((rate - vol**2 / 2 + variance / 2) * left)
        return math.exp(-rate * left) * black(forward, strike, variance * left)

    return Case(problem, reference)


CASES: dict[str, Callable[..., Case]] = {
    "max-call": max_call,
    "product-put": product_put,
    "heston-put": heston_put,
    "perpetual-put": perpetual_put,
    "bermudan-put": bermudan_put,
    "autocall": autocall,
    "discrete-barrier": discrete_barrier,
    "put-family": put_family,
    "basket-family": basket_family,
}
