"""Contracts as a trading desk has them: a cash dividend, unlike names, and hundreds of dates."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..problem import Event, Problem, Stopping
from ..problem.constants import like
from ..problem.regions import Box, Line, Point
from .case import Case, draws
from .contracts import unit_put
from .grids import GridEquation
from .references import black

RATE = 0.05


def dividend_call() -> Case:
    """An American call whose cash dividend, on the day before expiry, is a pulse of drift that lasts for an hour."""
    strike, spot, volatility, dividend, horizon = 2800.0, 2900.0, 0.2, 40.0, 28 / 365
    start, end = 27 / 365, (27 + 1 / 24) / 365
    speed = dividend / (end - start)

    def payoff(x: Tensor) -> Tensor:
        return (x - strike).relu()

    problem = Problem(
        1,
        horizon,
        lambda x: payoff(x[:, 0]),
        drift=lambda t: -speed * ((t >= start) & (t < end)).to(t.dtype),
        diffusion=lambda x: volatility * x,
        stopping=Stopping(lambda x: payoff(x[:, 0])),
        region=Point(spot),
    )
    grid = GridEquation(
        np.linspace(1900, 4300, 4801),
        horizon,
        payoff,
        lambda t, y, u, du, d2u: (volatility * y).square() / 2 * d2u - speed * (start <= t < end) * du,
        obstacle=payoff,
        dates=[(start, None), (end, None)],
        steps=400,
    )
    return Case(problem, lambda t, x: grid(t, x[:, 0]))


class _Names:
    """Unlike, correlated assets, and their weighted geometric mean, which is lognormal and starts at 100."""

    def __init__(self, dim: int, seed: int) -> None:
        draw = draws(seed)
        self.spots, weights, volatilities = draw(50, 150, dim), draw(0.5, 1.5, dim), draw(0.15, 0.45, dim)
        loadings = torch.cat([draw(0.3, 0.7, dim, 1), draw(-0.4, 0.4, dim, 2)], 1)
        self.root = volatilities[:, None] * torch.linalg.cholesky((loadings @ loadings.T).fill_diagonal_(1.0))
        self.weights = weights / weights.sum()
        self.variance = float((self.weights @ self.root).square().sum())
        self.growth = RATE - float(self.weights @ volatilities.square()) / 2 + self.variance / 2

    def log_mean(self, x: Tensor) -> Tensor:
        """ln(mean/100)."""
        return (x.clamp(min=1e-6) / like(self.spots, x)).log() @ like(self.weights, x)

    def problem(self, payoff: Callable[[Tensor], Tensor], region: Box | Line, is_american: bool) -> Problem:
        return Problem(
            len(self.spots),
            1.0,
            payoff,
            drift=lambda x: RATE * x,
            diffusion=lambda x, dw: x * (dw @ like(self.root, x).T),
            source=lambda u: RATE * u,
            stopping=Stopping(payoff) if is_american else None,
            region=region,
        )


def unlike_put(dim: int = 12, seed: int = 0) -> Case:
    """An American put on a weighted geometric mean of unlike, correlated names."""
    names = _Names(dim, seed)
    region, reduced = Box(0.8 * names.spots, 1.2 * names.spots), unit_put(names.growth, names.variance, RATE)
    problem = names.problem(lambda x: (100 - 100 * names.log_mean(x).exp()).relu(), region, is_american=True)
    return Case(problem, lambda t, x: 100 * reduced(t, names.log_mean(x)))


def line_deltas(dim: int = 10, seed: int = 0) -> Case:
    """A call on such a mean, along a line of spots that move together. Most of its deltas point off that line."""
    names = _Names(dim, seed)
    region = Line(0.8 * names.spots, 1.2 * names.spots)

    def reference(t: float, x: Tensor) -> Tensor:
        forward = 100 * torch.exp(names.log_mean(x) + names.growth * (1 - t))
        return math.exp(-RATE * (1 - t)) * black(forward, 100.0, names.variance * (1 - t))

    problem = names.problem(lambda x: (100 * names.log_mean(x).exp() - 100).relu(), region, is_american=False)
    return Case(problem, reference)


def daily_put() -> Case:
    """A one-year put that may be exercised at the close of each of 251 trading days."""
    strike, volatility, dates = 100.0, 0.2, tuple(day / 252 for day in range(1, 252))

    def payoff(x: Tensor) -> Tensor:
        return (strike - x[:, 0]).relu()

    problem = Problem(
        1,
        1.0,
        payoff,
        drift=lambda x: RATE * x,
        diffusion=lambda x: volatility * x,
        source=lambda u: RATE * u,
        stopping=Stopping(payoff, dates),
        region=Box(80.0, 120.0),
    )
    scaled = unit_put(RATE, volatility**2, RATE, dates)
    return Case(problem, lambda t, x: strike * scaled(t, (x[:, 0] / strike).log()))


def monthly_note() -> Case:
    """A ten-year note with 119 events: each month it pays a coupon of its own if the spot is above a rising barrier."""
    horizon, volatility, notional = 10.0, 0.2, 100.0
    terms = [(month / 12, 0.4 + month / 300, 80 + month / 6) for month in range(1, 120)]

    def event(date: float, coupon: float, barrier: float) -> Event:
        return Event([date], lambda x, u: u + coupon * (x[:, 0] > barrier))

    def reference(t: float, x: Tensor) -> Tensor:
        spot, left = x[:, 0], horizon - t
        value = spot - black(spot, notional * math.exp(-RATE * left), volatility**2 * left)
        for span, coupon, barrier in ((date - t, coupon, barrier) for date, coupon, barrier in terms if date > t):
            lead = (spot / barrier).log() + (RATE - volatility**2 / 2) * span
            value = value + coupon * math.exp(-RATE * span) * torch.special.ndtr(lead / (volatility * span**0.5))
        return value

    problem = Problem(
        1,
        horizon,
        lambda x: x[:, 0].clamp(max=notional),
        drift=lambda x: RATE * x,
        diffusion=lambda x: volatility * x,
        source=lambda u: RATE * u,
        events=[event(*term) for term in terms],
        region=Box(70.0, 130.0),
    )
    return Case(problem, reference)


CASES: dict[str, Callable[..., Case]] = {
    make.__name__.replace("_", "-"): make for make in (dividend_call, unlike_put, line_deltas, daily_put, monthly_note)
}
