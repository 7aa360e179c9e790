"""The method of characteristics, as a part of the network.

Without noise, u(t, x) is g at the end of the path y' = μ(s, y) from (t, x), carried back by v' = f(s, y, v). A few
steps of the classical Runge–Kutta rule take both with the problem's own μ and f. So the network inherits their
couplings, and its core has to learn only what the noise adds.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from ..problem import Problem
from ..problem.functions import Coefficient, watch_values
from .transport import FiniteGradient

PACE = 0.3
"""Of the learned factors on the steps. They make up for the rule's own error, and can drop what noise undoes."""
LONGEST = 10.0
"""No increment is longer, in sizes of x or of u. Far from the paths the rule may be unstable, and must stay finite."""


def can_follow(problem: Problem) -> bool:
    """Not where the solution steers them, or where a wall, a date or a choice may end them before T."""
    is_steered = problem.has_feedback or problem.population is not None or problem.source.uses("peer_slopes")
    is_cut = problem.horizon is None or problem.absorbing is not None or problem.has_breaks
    return not (is_steered or is_cut) and (moves(problem) or carries(problem))


def moves(problem: Problem) -> bool:
    """Whether characteristics follow the drift. One that is the same everywhere is the `Transport`'s shift."""
    return problem.drift.uses("x") and not problem.drift.uses("u")


def carries(problem: Problem) -> bool:
    """Whether they take in the source. A function of time alone is left to the core."""
    return problem.source.uses("x", "u")


def followed_functions(problem: Problem) -> list[Coefficient]:
    return [problem.drift] * moves(problem) + [problem.source] * carries(problem)


def _runge_kutta(slope: Callable[[float, Tensor], Tensor], y: Tensor, h: Tensor, most: Tensor) -> tuple[Tensor, Tensor]:
    """The middle and the end of one step. `slope` is told the share of it that has been taken."""

    def increment(share: float, at: Tensor) -> Tensor:
        """The slope need not be defined where no path goes."""
        found = FiniteGradient.apply(slope(share, FiniteGradient.apply(at)))
        return (h * found.nan_to_num(0, 0, 0)).clamp(-most, most)

    first = increment(0.0, y)
    second = increment(0.5, y + first / 2)
    third = increment(0.5, y + second / 2)
    last = increment(1.0, y + third)
    inner = second + third
    return y + (5 * first + 4 * inner - last) / 24, y + (first + 2 * inner + last) / 6


class Characteristics(nn.Module):
    """`left` is the share of the horizon that is left at their start."""

    def __init__(self, problem: Problem, steps: int) -> None:
        super().__init__()
        self.steps, self.moves, self.carries = steps, moves(problem), carries(problem)
        self.factors = nn.Parameter(torch.zeros(2, steps * (self.moves + self.carries)))

    def _lengths(self, problem: Problem, left: Tensor) -> tuple[Tensor, ...]:
        """In time, each (B, 1): those of the path's steps, and then those of the value's."""
        factors = 1 + PACE * torch.stack([left, left.square()], 1) @ self.factors
        return (factors * (left * ((problem.horizon or 0.0) / self.steps))[:, None]).split(1, 1)

    def _time(self, problem: Problem, left: Tensor, steps: float) -> Tensor:
        return (problem.horizon or 0.0) * (1 - left * (1 - steps / self.steps))

    @watch_values(False)
    def follow(self, problem: Problem, left: Tensor, x: Tensor, scale: Tensor) -> list[Tensor]:
        """The way from x: its points at every half step."""
        if not self.moves:
            return [x] * (2 * self.steps + 1)

        def drift(step: int, share: float, y: Tensor) -> Tensor:
            return problem.mu(self._time(problem, left, step + share), y)

        way, most = [x], LONGEST * scale
        for step, h in enumerate(self._lengths(problem, left)[: self.steps]):
            way += _runge_kutta(partial(drift, step), way[-1], h, most)
        return way

    @watch_values(False)
    def carry(self, problem: Problem, left: Tensor, way: list[Tensor], value: Tensor, size: Tensor) -> Tensor:
        """`value` (B, m), from the end of the `way` back to its start. It has a column for each component of u."""
        way, known = [FiniteGradient.apply(point) for point in way], dict[float, Tensor]()

        def source(step: int, share: float, u: Tensor) -> Tensor:
            if (place := step - share) not in known or problem.source.uses("u"):
                known[place] = problem.all_sources(self._time(problem, left, place), way[int(2 * place)], u)
            return known[place]

        for step, h in zip(range(self.steps, 0, -1), self._lengths(problem, left)[::-1]):
            value = _runge_kutta(partial(source, step), value, -h, LONGEST * size)[1]
        return value
