"""Dates that move the state, and decisions on dates. The references are dynamic programmes on a grid."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Generator, Tensor

from ..problem import Action, Decision, Event, Problem, Stopping
from ..problem.constants import like
from ..problem.regions import Box, Point, Region, normal, uniform
from .case import Case, at_point, draws
from .grids import spline
from .references import black

NORMALS = torch.linspace(-7, 7, 1401, dtype=torch.float64)
CHANCES = (-NORMALS.square() / 2).softmax(0)
DATE_ROUNDING = 1e-9


def cash_dividend() -> Case:
    """An American call on a share that pays a cash dividend on the day before expiry.

    With no interest, the holder stops just before the dividend or not at all.
    """
    strike, volatility, dividend, horizon, date = 2800.0, 0.2, 40.0, 28 / 365, 27 / 365

    def payoff(x: Tensor) -> Tensor:
        return (x[:, 0] - strike).relu()

    def reference(t: float, x: Tensor) -> Tensor:
        if t >= date - DATE_ROUNDING:
            return black(x[:, 0], strike, volatility**2 * (horizon - t))
        spread = volatility * (date - t) ** 0.5
        spot = x * (spread * NORMALS - spread**2 / 2).exp()
        return black(spot - dividend, strike, volatility**2 * (horizon - date)).maximum(spot - strike) @ CHANCES

    problem = Problem(
        1,
        horizon,
        payoff,
        diffusion=lambda x: volatility * x,
        events=Event([date], move=lambda x: x - dividend),
        stopping=Stopping(payoff),
        region=Point(2900.0),
    )
    return at_point(problem, reference, 2900.0)


def fixings(count: int = 12, volatility: float = 0.25, rate: float = 0.05) -> Case:
    """A call struck at the mean of `count` fixings, the last of them at T. The second coordinate sums them."""
    dates, ratios = np.arange(1, count) / count, np.linspace(0, 4, 1601)

    @cache
    def by_ratio(t: float) -> Callable[[Tensor], Tensor]:
        """u/S as a function of A/S, which is a martingale under the measure of the share."""
        end, ratio = min([*dates[dates > t + DATE_ROUNDING], 1.0]), torch.from_numpy(ratios)
        spread = volatility * (end - t) ** 0.5
        if end == 1:
            return spline(
                ratios,
                black(0 * ratio + 1 - 1 / count, (ratio + 1e-12) * math.exp(-rate * (end - t)), spread**2).numpy(),
            )
        later = ratio[:, None] / (rate * (end - t) + spread**2 / 2 + spread * NORMALS[::10]).exp() + 1 / count
        values = by_ratio(end)(later.clamp(max=4).flatten()).view_as(later)
        return spline(ratios, (values @ CHANCES[::10] / CHANCES[::10].sum()).numpy())

    problem = Problem(
        2,
        1.0,
        lambda x: (x[:, 0] * (1 - 1 / count) - x[:, 1]).relu(),
        drift=lambda x: x * x.new_tensor([rate, 0.0]),
        diffusion=lambda x: x * x.new_tensor([volatility, 0.0]),
        source=lambda u: rate * u,
        events=Event(dates, move=lambda x: torch.stack([x[:, 0], x[:, 1] + x[:, 0] / count], 1)),
        region=Box([90.0, 0.0], [110.0, 0.0]),
    )
    return Case(problem, lambda t, x: x[:, 0] * by_ratio(t)(x[:, 1] / x[:, 0]))


class Stocked(Region):
    """Normal coordinates, and a last one that is a whole number from 0 to `most`."""

    def __init__(self, std: float, most: int) -> None:
        self.std, self.most = std, most

    def draw(self, blank: Tensor, generator: Generator | None) -> Tensor:
        stock = (uniform(blank, 1, generator) * (self.most + 1)).floor().clamp(max=self.most)
        return torch.cat([self.std * normal(blank[:, 1:], generator), stock], 1)


def _trading(factors: int, dates: int, most: int, seed: int, gains: dict[int, Callable[[Tensor], Tensor]]) -> Case:
    """On each date the stock may change by a key of `gains`, for that function of the price.

    The logarithm of the price is a weighted sum of `factors` processes that revert alike, and so is one itself.
    """
    draw, times = draws(seed), np.arange(1, dates + 1) / (dates + 1)
    speed, volatility, weights = float(draw(1, 3)), float(draw(0.4, 0.7)), draw(0.5, 1.5, factors)
    weights, is_factor = weights / weights.norm(), (torch.arange(factors + 1) < factors).double()
    grid = np.linspace(-3, 3, 1201)
    levels = torch.from_numpy(grid)

    def action(change: int) -> Action:
        def value(x: Tensor, u: Tensor) -> Tensor:
            allowed = (x[:, -1] + change - most / 2).abs() < most / 2 + 0.5
            return torch.where(allowed, u + gains[change]((x[:, :-1] @ like(weights, x)).exp()), -torch.inf)

        return Action(value, lambda x: x + change * (1 - like(is_factor, x)))

    @cache
    def table(t: float) -> Tensor:
        """(stock, level)."""
        if not len(later := times[times > t + DATE_ROUNDING]):
            return levels.new_zeros(most + 1, len(grid))
        best = (after := table(later[0])).clone()
        for change, gain in gains.items():
            own = slice(max(0, -change), most + 1 - max(0, change))
            best[own] = best[own].maximum(after.roll(-change, 0)[own] + gain(levels.exp()))
        fading = math.exp(-speed * (later[0] - t))
        variance = volatility**2 * (1 - fading**2) / (2 * speed)
        return best @ (-(levels[:, None] - fading * levels).square() / (2 * variance)).softmax(0)

    def reference(t: float, x: Tensor) -> Tensor:
        values = torch.stack([spline(grid, row.numpy())(x[:, :-1] @ weights) for row in table(t)])
        return values.gather(0, x[:, -1].detach().round().long().clamp(0, len(values) - 1)[None])[0]

    problem = Problem(
        factors + 1,
        1.0,
        0.0,
        drift=lambda x: -speed * x * like(is_factor, x),
        diffusion=volatility * is_factor,
        events=Decision(times, [Action(), *map(action, gains)]),
        region=Stocked(0.3, most),
    )
    return Case(problem, reference, whole_numbers=1)


def swing(factors: int = 1, dates: int = 10, rights: int = 4, seed: int = 0) -> Case:
    """The right to buy at a strike of one, on up to so many of the dates."""
    return _trading(factors, dates, rights, seed, {-1: lambda price: price - 1})


def storage(factors: int = 1, dates: int = 10, capacity: int = 3, seed: int = 0) -> Case:
    """A store that may buy or sell one unit on each date, for a fee."""
    return _trading(factors, dates, capacity, seed, {-1: lambda price: price - 0.02, 1: lambda price: -price - 0.02})


CASES: dict[str, Callable[..., Case]] = {
    "cash-dividend": cash_dividend,
    "fixings": fixings,
    "swing": swing,
    "storage": storage,
}
