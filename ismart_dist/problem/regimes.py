"""Regimes. The solver takes the regime as one more coordinate, a whole number that jumps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import ProblemError
from .constants import constant
from .functions import Coefficient, Composed, quietly, show_point

MOST_REGIMES = 32
"""The network is asked about each of them at every node of a path."""


@dataclass(frozen=True)
class Regimes:
    """A Markov chain that any function may ask for, as `regime`: (B,) whole numbers from 0 to m − 1.

    Entry (i, j) of the `generator` is the rate of going from i to j, and each row sums to zero. It is an (m, m) matrix,
    or a function of `t` and `x` that returns (B, m, m).
    """

    generator: Any


class Chain:
    """`Regimes`, checked at the points (t, x) of the region."""

    def __init__(self, given: Regimes, variables: list[str], usual: Mapping[str, Tensor], t: Tensor, x: Tensor) -> None:
        if not isinstance(given, Regimes):
            raise ProblemError(f"`regimes` must be Regimes(generator), not {given!r}.")
        self.generator = Coefficient("regimes.generator", given.generator, variables, usual)
        rows = 5 if x.shape[1] == 3 else 3
        shape = self.generator.probe(["B,m,m"], x[:rows].float(), t=t[:rows].float())
        with quietly():
            rates = (
                self.generator(x, t=t)
                if callable(given.generator)
                else constant(given.generator, "regimes.generator")[None]
            )
        if rates.ndim != 3 or rates.shape[1] != rates.shape[2] or not 2 <= rates.shape[1] <= MOST_REGIMES:
            raise ProblemError(f"`regimes.generator` has shape {shape}. Give (m, m), for 2 to {MOST_REGIMES} regimes.")
        self.count: int = rates.shape[1]
        off_diagonal = rates * (1 - torch.eye(self.count).to(rates))
        faulty = ((off_diagonal < 0).any(2) | ~(rates.sum(2).abs() <= 1e-5 * off_diagonal.sum(2))).nonzero()
        if len(faulty):
            where = f" at {show_point({'t': t, 'x': x}, int(faulty[0, 0]))}" * callable(given.generator)
            raise ProblemError(
                f"Row {int(faulty[0, 1])} of `regimes.generator` is no row of a generator{where}. Its rates off the "
                "diagonal must be zero or more, and it must sum to zero. It is not a matrix of probabilities."
            )


class Switch(Composed):
    """The rate of going on by `shift` regimes, round the circle of all of them."""

    def __init__(self, chain: Chain, shift: int) -> None:
        self.generator, self.count, self.shift = chain.generator, chain.count, shift
        self.asks_for(["x", "regime", *self.generator.arguments])

    def __call__(self, x: Tensor, regime: Tensor, **others: Any) -> Tensor:
        rates = self.generator.nested(x, **others).reshape(-1, self.count**2).expand(len(x), -1)
        return rates.gather(1, (regime * self.count + (regime + self.shift) % self.count)[:, None])[:, 0]


class Shift(Composed):
    """That jump, in the coordinate `column` of the longer x."""

    def __init__(self, count: int, shift: int, column: int) -> None:
        self.count, self.shift, self.column = count, shift, column
        self.asks_for(["x"])

    def __call__(self, x: Tensor) -> Tensor:
        move = self.shift - self.count * (x[:, self.column] + self.shift > self.count - 0.5).to(x.dtype)
        return move[:, None] * (torch.arange(x.shape[1], device=x.device) == self.column)
