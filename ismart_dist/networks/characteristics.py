"""The method of characteristics, as a part of the network.

Without noise, u(t, x) is g at the end of the path y' = μ(s, y) from (t, x), carried back by v' = f(s, y, v). A few
steps of the midpoint rule take both with the problem's own μ and f. So the network inherits their couplings, and its
core has to learn only what the noise adds.
"""

import torch
from torch import Tensor, nn

from ..problem import Problem
from ..problem.functions import watch_values
from .transport import FiniteGradient

PACE = 0.3
"""Of the learned factors on the increments. They make up for the rule's own error, and can drop what noise undoes."""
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


def _bounded(increment: Tensor, size: Tensor) -> Tensor:
    """A function need not be defined where no path goes."""
    return FiniteGradient.apply(increment).nan_to_num(0, 0, 0).clamp(-LONGEST * size, LONGEST * size)


class Characteristics(nn.Module):
    def __init__(self, problem: Problem, steps: int) -> None:
        super().__init__()
        self.steps, self.moves, self.carries = steps, moves(problem), carries(problem)
        self.factors = nn.Parameter(torch.zeros(2, steps * 2 * (self.moves + self.carries)))

    def _lengths(self, problem: Problem, left: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The learned lengths in time of each half step and whole step: for the path, and for the value."""
        factors = 1 + PACE * torch.stack([left, left.square()], 1) @ self.factors
        lengths = list((factors * (left * ((problem.horizon or 0.0) / self.steps))[:, None]).unbind(1))
        return lengths[: 2 * self.steps], lengths[-2 * self.steps :]

    def _time(self, problem: Problem, left: Tensor, steps: float) -> Tensor:
        return (problem.horizon or 0.0) * (1 - left * (1 - steps / self.steps))

    @watch_values(False)
    def follow(self, problem: Problem, left: Tensor, x: Tensor, scale: Tensor) -> list[Tensor]:
        """The middle of each step from x, and then the end."""
        if not self.moves:
            return [x] * (self.steps + 1)
        lengths, way = self._lengths(problem, left)[0], []
        for k, (half, whole) in enumerate(zip(lengths[::2], lengths[1::2])):
            speed = problem.mu(self._time(problem, left, k), FiniteGradient.apply(x))
            way.append(x + _bounded(speed * (half / 2)[:, None], scale))
            speed = problem.mu(self._time(problem, left, k + 0.5), FiniteGradient.apply(way[-1]))
            x = x + _bounded(speed * whole[:, None], scale)
        return [*way, x]

    @watch_values(False)
    def carry(self, problem: Problem, left: Tensor, way: list[Tensor], value: Tensor, size: Tensor) -> Tensor:
        """`value` (B, m), from the end of the `way` back to its start. It has a column for each component of u."""
        lengths = [length[:, None] for length in self._lengths(problem, left)[1]]

        def source(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
            return problem.all_sources(t, FiniteGradient.apply(x), FiniteGradient.apply(u))

        for k in reversed(range(self.steps)):
            t, middle = self._time(problem, left, k + 0.5), value
            if problem.source.uses("u"):
                middle = value - _bounded(source(t, way[k], value) * (lengths[2 * k] / 2), size)
            value = value - _bounded(source(t, way[k], middle) * lengths[2 * k + 1], size)
        return value
