"""Early exercise."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import ProblemError
from .functions import Coefficient, Composed


@dataclass(frozen=True)
class Stopping:
    """The holder may stop and take `payoff(t, x)`: at any time, or only on `dates`.

    So u ≥ payoff there. With `minimise`, whoever stops pays, and u ≤ payoff.
    """

    payoff: Any
    dates: Any = None
    minimise: bool = False


class _Better(Composed):
    """The better of stopping and going on, as one function, so that a network can round its kinks."""

    def __init__(self, payoff: Coefficient, minimise: bool) -> None:
        self.payoff, self.minimise = payoff, minimise
        self.asks_for(["t", "x", "u"])

    def __call__(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        payoff = self.payoff.nested(x, t=t).reshape(-1).expand(len(x))
        return torch.minimum(payoff, u) if self.minimise else torch.maximum(payoff, u)


class _BetterAtTheEnd(Composed):
    """The terminal data of a holder who may still stop at T."""

    def __init__(self, better: _Better, terminal: Coefficient, horizon: float) -> None:
        self.better, self.terminal, self.horizon = better, terminal, horizon
        self.asks_for(["x"])

    def __call__(self, x: Tensor) -> Tensor:
        return self.better(x.new_full((len(x),), self.horizon), x, self.terminal.nested(x).reshape(-1).expand(len(x)))


class Obstacle:
    """`Stopping` after its payoff has been probed. The calendar keeps its dates, if it has any."""

    def __init__(
        self, given: Stopping, variables: list[str], usual: Mapping[str, Tensor], t: Tensor, x: Tensor
    ) -> None:
        if not isinstance(given, Stopping):
            raise ProblemError(f"`stopping` must be Stopping(payoff, dates=None), not {given!r}.")
        self.given, self.always = given, given.dates is None
        self.sign = -1 if given.minimise else 1
        self.coefficient = Coefficient("stopping.payoff", given.payoff, variables, usual)
        self.coefficient.probe_number(x, t=t)
        self.coefficient.probe_gradient(["x"], x, t=t)
        self._better = _Better(self.coefficient, given.minimise)
        self.better = Coefficient("stopping.payoff", self._better, ["t", "x", "u"])

    def payoff(self, t: Tensor, x: Tensor) -> Tensor:
        return self.coefficient.per_row(x, t=t)

    def gain(self, t: Tensor, x: Tensor, continuation: Tensor) -> Tensor:
        """By how much stopping beats going on; negative where it does not."""
        return self.sign * (self.payoff(t, x) - continuation)

    def at_horizon(self, terminal: Coefficient, horizon: float, x: Tensor) -> Coefficient:
        """`terminal` itself, unless stopping at T beats it at one of the points `x`."""
        g = terminal.per_row(x)
        if not (self.gain(x.new_full((len(x),), horizon), x, g) > 1e-6 * g.nan_to_num(0, 0, 0).abs().mean()).any():
            return terminal
        return Coefficient("terminal", _BetterAtTheEnd(self._better, terminal, horizon), ["x"])

    def __str__(self) -> str:
        when = "at any time" if self.always else "on dates"
        return f"u {'≥' if self.sign > 0 else '≤'} payoff {when}; payoff {self.coefficient}"
