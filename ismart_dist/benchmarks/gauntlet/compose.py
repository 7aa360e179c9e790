"""From a seed to a problem: a core, changes of variable and a region, drawn again until the problem is fair."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ismart_dist import Problem

from ..grids import NoConvergence
from . import integrals, lifts, linear, nonlinear
from .changes import change_space, change_time_and_control, change_values
from .dice import Dice
from .formulas import put
from .places import PLACES, ranked_places
from .statement import Solution, Statement

VALUE_DOUBT, GRADIENT_DOUBT = 3e-4, 1e-3
"""A level of a reference is good enough if it differs by less than this from the level before."""
FINEST, MOST_ATTEMPTS = 3, 100
NOT_NEGLIGIBLE = 0.1
"""Over the region at t = 0, u and ∇u are at least this share of what the data and the rest of the cloud suggest."""
NOT_FLAT = 0.03
"""Over one length of each coordinate, u changes by at least this share of itself, or of its mean part 1/√d."""
NOT_HUGE = 100.0
"""u is at most this many times its data, or d. More means a growth that nothing holds in check."""
NOT_RARE = 0.02
"""The least share of the region that carries the norm of ∇u. The points would not measure a smaller one."""
NOT_MAGNIFIED = 2.0
"""The most by which unlike units may raise the relative error of ∇u."""
NUMBERS_AT_ONCE = 2**14


class Core(NamedTuple):
    weight: float
    least_dim: int
    most_dim: int
    make: Callable[[Dice, int], Statement]


CORES = {
    "one dimension": Core(15, 1, 1, lifts.line),
    "index": Core(21, 2, 10_000, lifts.index),
    "radial": Core(8, 2, 10_000, lifts.radial),
    "sum": Core(18, 2, 10_000, lifts.summed),
    "product": Core(6, 2, 20, lifts.product),
    "regulator": Core(10, 2, 250, linear.regulator),
    "ridges": Core(6, 2, 10_000, linear.ridges),
    "extreme": Core(4, 2, 1000, integrals.extreme),
    "mixture": Core(4, 2, 2000, integrals.mixture),
    "tree": Core(3, 2, 300, integrals.tree),
    "flow": Core(3, 2, 1000, nonlinear.flow),
    "manufactured": Core(2, 2, 10_000, nonlinear.manufactured),
}


@dataclass(frozen=True)
class Drawn:
    """A problem, with u and ∇u at t = 0 on points of its region."""

    seed: int
    features: tuple[str, ...]
    statement: Statement
    region: Any
    level: int
    x: Tensor
    u: Tensor
    du: Tensor

    def problem(self) -> Problem:
        return Problem(**self.statement.arguments(), region=self.region)

    def reference(self, t: float, x: Tensor) -> Tensor:
        return self.statement.solution(t, x, self.level)


def core_and_dim(seed: int) -> tuple[str, int]:
    """These are drawn once, so that the kinds that are often unfair are as common as their weights say."""
    dice = Dice(seed)
    core = CORES[name := dice.choose("core", {name: core.weight for name, core in CORES.items()})]
    share = dice.uniform("dim", 0, 1.03) ** 1.4  # low dimensions are the more common, and the highest does occur
    return name, min(core.most_dim, round(core.least_dim * (core.most_dim / core.least_dim) ** share))


def draw(seed: int, kind: tuple[str, int] | None = None) -> Drawn:
    """The problem of a seed, with another core and dimension if `kind` gives them.

    Whether it is fair is judged from its reference alone, never by the solver.
    """
    name, dim = kind or core_and_dim(seed)
    for attempt in range(MOST_ATTEMPTS):
        dice = Dice(seed, attempt)
        dice.note(name)
        with suppress(NoConvergence):
            if found := _attempt(seed, dice, CORES[name].make(dice, dim)):
                return found
    raise RuntimeError(f"The core {name!r} gave no fair problem at d = {dim} in {MOST_ATTEMPTS} attempts.")


def jet(solution: Solution, x: Tensor, level: int) -> tuple[Tensor, Tensor]:
    """u and ∇u at t = 0."""
    parts = []
    with torch.enable_grad():
        for rows in x.split(max(1, NUMBERS_AT_ONCE // x.shape[1])):
            u = solution(0.0, leaf := rows.clone().requires_grad_(), level)
            parts.append((u.detach(), torch.autograd.grad(u.sum(), leaf)[0]))
    values, slopes = zip(*parts)
    return torch.cat(values), torch.cat(slopes)


def _size(values: Tensor) -> float:
    """The root mean square of the norms of the rows."""
    return float(values.norm()) / len(values) ** 0.5


def _is_spread(du: Tensor, unit: Tensor | float) -> bool:
    """Whether the norm of ∇u rests on enough of the points, and on coordinates that u depends on.

    An error of one size in every natural coordinate counts most where the unit is smallest, whatever ∇u is there.
    """
    squares, units = du.square().sum(1), du.new_zeros(du.shape[1]) + unit
    magnified = _size(du * units) * _size(1 / units) / _size(du)
    return bool(squares.mean() ** 2 > NOT_RARE * squares.square().mean()) and magnified < NOT_MAGNIFIED


def _attempt(seed: int, dice: Dice, core: Statement) -> Drawn | None:
    cloud = core.cloud[:64]
    around = core.solution(0.0, cloud, 0)
    data = torch.zeros_like(around) + (0.0 if core.equation.horizon is None else put(core.equation.terminal, x=cloud))
    if not 0 < _size(around) < NOT_HUGE * max(_size(data), core.dim):
        return None
    size, variation = max(_size(around), _size(data)), float(max(around.std(), data.std()))
    moved = change_space(dice, core)
    for kind in ranked_places(dice, moved)[:3]:
        region, x = PLACES[kind](dice, moved.statement)
        u, du = map(_size, jet(core.solution, put(moved.back, x=x), 0))
        if u > NOT_NEGLIGIBLE * size and du > max(NOT_NEGLIGIBLE * variation, NOT_FLAT * u / core.dim**0.5):
            break
    else:
        return None
    dice.note(f"region {kind}")
    statement = change_time_and_control(dice, change_values(dice, moved.statement, around))
    coarse = jet(statement.solution, x, 0)
    if not _is_spread(coarse[1], moved.unit):
        return None
    equation = core.equation
    is_slow = equation.horizon and (equation.jump is not None or equation.event_dates or equation.exercise_dates)
    finest = FINEST - bool(is_slow)  # a draw should take seconds
    for level in range(1, finest + 1):
        fine = jet(statement.solution, x, level)
        doubts = [_size(new - old) / _size(new) for old, new in zip(coarse, fine)]
        excess = max(doubts[0] / VALUE_DOUBT, doubts[1] / GRADIENT_DOUBT)
        if excess < 1:
            return Drawn(seed, tuple(dice.features), statement, region, level, x, *fine)
        if not excess < 4 ** (finest - level):  # no finer level would do, at second order
            break
        coarse = fine
    return None
