"""Early exercise."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import ProblemError
from .constants import GAP, constant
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

    def __init__(self, payoff: Coefficient, minimise: bool, terminal: Coefficient, horizon: float) -> None:
        self.payoff, self.minimise, self.terminal, self.horizon = payoff, minimise, terminal, horizon
        self.asks_for(["x"])

    def __call__(self, x: Tensor) -> Tensor:
        """A payoff that is 0/0 at T leaves g as it is. If the two are one graph, tracing leaves just that."""
        g, payoff = self.terminal.nested(x), self.payoff.nested(x, t=x.new_full((len(x),), self.horizon))
        return (torch.fmin if self.minimise else torch.fmax)(*(part.reshape(-1).expand(len(x)) for part in (g, payoff)))


class Obstacle:
    """`Stopping` after its payoff has been probed. The calendar keeps its dates, if it has any."""

    def __init__(
        self, given: Stopping, variables: list[str], usual: Mapping[str, Tensor], t: Tensor, x: Tensor
    ) -> None:
        if not isinstance(given, Stopping):
            raise ProblemError(f"`stopping` must be Stopping(payoff, dates=None), not {given!r}.")
        if given.minimise not in (True, False):
            raise ProblemError(f"`stopping.minimise` must be True or False, not {given.minimise!r}.")
        self.given, self.always = given, given.dates is None
        self.sign = -1 if given.minimise else 1
        self.dates = None if self.always else constant(given.dates, "stopping.dates").unique()
        self.coefficient = Coefficient("stopping.payoff", given.payoff, variables, usual)
        self.coefficient.probe_number(x, t=t)
        self.coefficient.probe_gradient(["x"], x, t=t)
        self.better = Coefficient("stopping.payoff", _Better(self.coefficient, given.minimise), ["t", "x", "u"])
        self.better.probe_number(x, t=t, u=self.payoff(t, x))

    def payoff(self, t: Tensor, x: Tensor) -> Tensor:
        return self.coefficient.per_row(x, t=t)

    def gain(self, t: Tensor, x: Tensor, continuation: Tensor) -> Tensor:
        """By how much stopping beats going on; negative where it does not."""
        return self.sign * (self.payoff(t, x) - continuation)

    def may_stop_at(self, horizon: float) -> bool:
        return self.dates is None or bool((self.dates >= horizon * (1 - GAP)).any())

    def at_horizon(self, terminal: Coefficient, horizon: float, x: Tensor) -> Coefficient:
        """The better of `terminal` and stopping at T. It is probed at the points `x`."""
        better = _BetterAtTheEnd(self.coefficient, self.sign < 0, terminal, horizon)
        coefficient = Coefficient("terminal", better, ["x"])
        coefficient.probe_number(x)
        return coefficient

    def __str__(self) -> str:
        when = "at any time" if self.always else "on dates"
        return f"u {'≥' if self.sign > 0 else '≤'} payoff {when}; payoff {self.coefficient}"
