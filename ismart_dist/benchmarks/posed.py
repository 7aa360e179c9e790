"""Controls as they are posed: bounds that move, finite choices, rates of jumps, discounts and state constraints."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import scipy
import torch
from torch import Generator, Tensor

from ..problem import Constrained, Control, Jumps, Problem, domains
from ..problem.constants import like
from ..problem.regions import Box, Region, uniform
from .case import Case, draws, squared
from .grids import GridEquation, spline

GRID = np.linspace(-7, 7, 1401)


def moving_bounds(dim: int = 4, seed: int = 0) -> Case:
    """Each coordinate is steered to a goal, but never faster than a limit that depends on t and on where it stands."""
    draw = draws(seed)
    noise, goal, base = (float(draw(*ends)) for ends in ((0.4, 0.8), (0.3, 1.0), (0.2, 0.5)))

    def limit(t: Tensor | float, x: Tensor) -> Tensor:
        return base + (0.3 + 0.5 * t) * x.square() / (1 + x.square())

    def generator(t: float, y: Tensor, u: Tensor, du: Tensor, d2u: Tensor) -> Tensor:
        a = (-du).clamp(-limit(t, y), limit(t, y))
        return noise**2 / 2 * d2u + a * du + a.square() / 2

    grid = GridEquation(GRID, 1.0, lambda y: (y - goal).square(), generator)
    problem = Problem(
        dim,
        1.0,
        lambda x: squared(x - goal),
        drift=lambda a: a,
        diffusion=noise,
        control=Control(
            dim, lambda a: squared(a) / 2, lambda t, x: -limit(t[:, None], x), lambda t, x: limit(t[:, None], x)
        ),
    )
    return Case(problem, lambda t, x: grid(t, x.flatten()).view_as(x).sum(1))


def gears(dim: int = 4, seed: int = 0) -> Case:
    """One of four speeds along a fixed direction, each at its own price."""
    draw = draws(seed)
    noise, axis = float(draw(0.4, 0.8)), torch.nn.functional.normalize(draw(0.5, 1.5, dim), dim=0)
    speeds = torch.tensor([-1.5, -0.5, 0.0, 1.0], dtype=torch.float64) * draw(0.7, 1.3)

    def generator(t: float, y: Tensor, u: Tensor, du: Tensor, d2u: Tensor) -> Tensor:
        return noise**2 / 2 * d2u + (speeds * du[:, None] + speeds.abs() ** 1.5 / 2).amin(1)

    grid = GridEquation(GRID, 1.0, torch.square, generator)
    problem = Problem(
        dim,
        1.0,
        lambda x: (x @ like(axis, x)).square(),
        drift=lambda a: a * like(axis, a),
        diffusion=noise,
        control=Control(1, lambda a: a[:, 0].abs() ** 1.5 / 2, choices=speeds[:, None]),
    )
    return Case(problem, lambda t, x: grid(t, x @ axis))


def repair(dim: int = 4, seed: int = 0) -> Case:
    """An effort `a` ends a running loss at the rate `a`: the control sets the discount."""
    draw = draws(seed)
    noise, price, axis = float(draw(0.4, 0.8)), float(draw(0.5, 2)), draw(0.5, 1.5, dim)
    axis = axis / axis.norm()

    def generator(t: float, y: Tensor, u: Tensor, du: Tensor, d2u: Tensor) -> Tensor:
        a = (u / price).clamp(0, 2)
        return noise**2 / 2 * d2u - y * du + y.square() + price * a.square() / 2 - a * u

    grid = GridEquation(GRID, 1.0, lambda y: 1 + y.sin(), generator)
    problem = Problem(
        dim,
        1.0,
        lambda x: 1 + (x @ like(axis, x)).sin(),
        drift=lambda x: -x,
        diffusion=noise,
        control=Control(1, lambda x, u, a: (x @ like(axis, x)).square() + (price * a[:, 0] / 2 - u) * a[:, 0], 0, 2),
    )
    return Case(problem, lambda t, x: grid(t, x @ axis))


class Inventories(Region):
    """Whole numbers from −`most` to `most`."""

    def __init__(self, most: int) -> None:
        self.most = most

    def draw(self, blank: Tensor, generator: Generator | None) -> Tensor:
        return (uniform(blank, blank.shape[1], generator) * (2 * self.most + 1)).floor().clamp(
            max=2 * self.most
        ) - self.most


def market_making(dim: int = 1, most: int = 5, seed: int = 0) -> Case:
    """Quotes at the distances `a` from the mid price are filled at rates that fall with them.

    The inventories are limited and penalised. exp(k·u) solves a linear system (Guéant, Lehalle and Fernandez-Tapia).
    """
    draw = draws(seed)
    flow, k, running, last = (float(draw(*ends)) for ends in ((5, 12), (1, 2), (0.05, 0.2), (0.05, 0.2)))
    stock, units = torch.arange(-most, most + 1).double(), torch.cat([torch.eye(dim), -torch.eye(dim)]).double()

    def rates(x: Tensor, a: Tensor) -> Tensor:
        return flow * (-k * a).exp() * (torch.cat([x, -x], 1) < most - 0.5)

    def rate(side: int, x: Tensor, a: Tensor) -> Tensor:
        return rates(x, a)[:, side]

    def fill(side: int, x: Tensor) -> Tensor:
        return like(units, x)[side].expand_as(x)

    def reference(t: float, x: Tensor) -> Tensor:
        links = flow / math.e * ((stock - stock[:, None]).abs() == 1) - (k * running * stock.square()).diag()
        values = (torch.linalg.matrix_exp(links * (1 - t)) @ (-k * last * stock.square()).exp()).log() / k
        return values[x.detach().round().long().clamp(-most, most) + most].sum(1)

    problem = Problem(
        dim,
        1.0,
        lambda x: -last * squared(x),
        diffusion=0.0,
        jumps=[Jumps(partial(rate, side), partial(fill, side)) for side in range(2 * dim)],
        control=Control(2 * dim, lambda x, a: (rates(x, a) * a).sum(1) - running * squared(x), maximise=True),
        region=Inventories(most),
    )
    return Case(problem, reference, whole_numbers=dim)


def ramsey(dim: int = 1, seed: int = 0) -> Case:
    """Growth with the utility −1/c, in each of `dim` economies. Capital has a floor, above where it would settle.

    The reference follows Euler's equation back in time from the floor, where all that is produced is consumed.
    """
    draw, share, decay = draws(seed), 0.3, 0.05
    discount = float(draw(0.04, 0.07))
    floor = float(draw(1.1, 1.4)) * (share / (discount + decay)) ** (1 / (1 - share))

    def income(k: Tensor) -> Tensor:
        return k.clamp(min=1e-3) ** share - decay * k

    @cache
    def consumption() -> Callable[[Tensor], Tensor]:
        def backwards(_: float, state: np.ndarray) -> list[float]:
            k, c = state
            return [c - k**share + decay * k, c * (discount + decay - share * k ** (share - 1)) / 2]

        start, times = [floor, floor**share - decay * floor], np.linspace(0, 45, 4001)
        k, c = scipy.integrate.solve_ivp(backwards, times[[0, -1]], start, t_eval=times, rtol=1e-11, atol=1e-13).y
        curve = spline(np.sqrt(k - floor), c)
        return lambda x: curve((x.flatten() - floor).clamp(min=1e-14).sqrt()).view_as(x)

    def reference(t: float, x: Tensor) -> Tensor:
        c = consumption()(x)
        return ((income(x) - c) / c.square() - 1 / c).sum(1) / discount

    problem = Problem(
        dim,
        None,
        drift=lambda x, a: income(x) - a,
        diffusion=0.0,
        source=lambda u: discount * u,
        control=Control(dim, lambda a: -(1 / a).sum(1), low=0.0, maximise=True),
        domain=domains.Box(floor, math.inf),
        boundary=Constrained(),
        region=Box(floor, 2.5 * floor),
    )
    return Case(problem, reference, policy=lambda t, x: consumption()(x))


CASES: dict[str, Callable[..., Case]] = {
    make.__name__.replace("_", "-"): make  # type: ignore[misc]
    for make in (moving_bounds, gears, repair, market_making, ramsey)
}
