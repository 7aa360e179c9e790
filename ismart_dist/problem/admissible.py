"""The controls that may be taken: those between bounds, which may depend on t and x, or a finite set."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import ProblemError
from .constants import constant, like
from .functions import Coefficient, quietly, show_point
from .minimise import Limits, Minimiser, Objective

MOST_CHOICES = 4096
"""Each is tried at every node of every path."""


@dataclass(frozen=True)
class Control:
    """∂t u + min over a of {μ·∇u + ½Tr(σσᵀ∇²u) + cost − f} = 0, for `a` (B, size) between `low` and `high`.

    The drift, the diffusion, the source, the rate of jumps and `cost` may ask for `a`, and `cost` for `u`. A bound may
    be a function of `t` and `x`. With `choices` (n, size), `a` is one of its rows. With `maximise`, the cost is a
    reward.
    """

    size: int
    cost: Any = None
    low: Any = None
    high: Any = None
    maximise: bool = False
    choices: Any = None


def size_of(control: Control) -> int:
    if not isinstance(control, Control):
        raise ProblemError(f"`control` must be Control(size, cost, low, high), not {control!r}.")
    if not isinstance(control.size, numbers.Integral) or isinstance(control.size, bool) or control.size < 1:
        raise ProblemError(f"`control.size` must be a whole number of 1 or more, not {control.size!r}.")
    return int(control.size)


class Admissible:
    """The bounds and the choices of a `Control`, checked at the points (t, x) of the region."""

    def __init__(
        self, control: Control, variables: list[str], usual: Mapping[str, Tensor], t: Tensor, x: Tensor
    ) -> None:
        self.size: int = size_of(control)
        if control.maximise not in (True, False):
            raise ProblemError(f"`control.maximise` must be True or False, not {control.maximise!r}.")
        self.low: Coefficient | Tensor = self._bound(
            "low", -torch.inf if control.low is None else control.low, variables, usual, t, x
        )
        self.high: Coefficient | Tensor = self._bound(
            "high", torch.inf if control.high is None else control.high, variables, usual, t, x
        )
        self.varies: bool = isinstance(self.low, Coefficient) or isinstance(self.high, Coefficient)
        self.choices: Tensor | None = None if control.choices is None else self._read_choices(control.choices)
        with quietly():
            low, high = (self._at(bound, t, x) for bound in (self.low, self.high))
        self._check(low, high, t, x)
        pinned = low.amin(0) == high.amax(0)  # wherever it was seen, but perhaps not in another regime
        self._hull: Limits = low.amin(0) - pinned.double(), high.amax(0) + pinned.double()

    def _bound(
        self, side: str, given: Any, variables: list[str], usual: Mapping[str, Tensor], t: Tensor, x: Tensor
    ) -> Coefficient | Tensor:
        name = f"control.{side}"
        if callable(given):
            bound = Coefficient(name, given, variables, usual)
            rows = min({3, 5, 7} - {x.shape[1], self.size})  # so that a wrong shape shows
            bound.may_be_infinite = True
            shape = bound.probe(["B", "B,size"], x[:rows].float(), t=t[:rows].float())
            if len(shape) == 2 and shape[1] not in (1, self.size):
                raise ProblemError(f"`{name}` returned {shape[1]} columns. Return one, or one for each of {self.size}.")
            return bound
        try:
            return torch.as_tensor(given, dtype=torch.float64, device="cpu").detach().expand(self.size).clone()
        except (TypeError, ValueError, RuntimeError) as error:
            raise ProblemError(f"`{name}` must be one number, or {self.size} numbers, or a function.") from error

    def _read_choices(self, given: Any) -> Tensor:
        choices = constant(given, "control.choices")
        choices = choices[:, None] if choices.ndim == 1 and self.size == 1 else choices
        if choices.ndim != 2 or choices.shape[1] != self.size or not 2 <= len(choices) <= MOST_CHOICES:
            raise ProblemError(
                f"`control.choices` has shape {tuple(choices.shape)}. Give one row for each choice, from 2 to "
                f"{MOST_CHOICES:,} of them: (n, {self.size})."
            )
        return choices

    def _check(self, low: Tensor, high: Tensor, t: Tensor, x: Tensor) -> None:
        def where(faulty: Tensor) -> str:
            return f" at {show_point({'t': t, 'x': x}, int(faulty.nonzero()[0]))}" if self.varies else ""

        if (crossed := ~(low <= high).all(1)).any() or not (self.varies or (low < high).all()):
            raise ProblemError(
                f"`control.low` must be below `control.high` in every entry, and is "
                f"not{where(crossed | ~crossed.any())}. Swap them, or widen them."
            )
        if self.choices is not None and (none := ~self.allows(low, high).any(0)).any():
            raise ProblemError(f"None of `control.choices` lies between `low` and `high`{where(none)}. Widen them.")

    def _at(self, bound: Coefficient | Tensor, t: Tensor, x: Tensor) -> Tensor:
        value = like(bound, x) if isinstance(bound, Tensor) else bound(x, t=t)
        return (value[:, None] if isinstance(bound, Coefficient) and value.ndim == 1 else value).expand(
            len(x), self.size
        )

    def limits(self, t: Tensor, x: Tensor) -> Limits | None:
        """The bounds at each point, unless they are the search's own. Outside the region they may cross: `low` wins."""
        if not self.varies and self.choices is None:
            return None
        low = self._at(self.low, t, x)
        return low, self._at(self.high, t, x).maximum(low)

    def allows(self, low: Tensor, high: Tensor) -> Tensor:
        """(choices, B)."""
        assert self.choices is not None
        choices = like(self.choices, low)[:, None]
        return ((choices >= low) & (choices <= high)).all(2)

    @torch.no_grad()
    def best_choice(self, objective: Objective, limits: Limits) -> Tensor:
        assert self.choices is not None
        choices, rows = like(self.choices, limits[0]), len(limits[0])
        values = objective(choices[:, None].expand(-1, rows, -1).flatten(0, 1)).view(-1, rows)
        return choices[values.nan_to_num(torch.inf).where(self.allows(*limits), torch.inf).argmin(0)]

    def rest(self, minimiser: Minimiser, t: Tensor, x: Tensor) -> Tensor:
        """A control that is allowed at each point, near the centre of `minimiser`."""
        limits, centre = self.limits(t, x), like(minimiser.centre, x)
        if self.choices is None or limits is None:
            return minimiser.box(x, limits)[2]
        return self.best_choice(lambda a: (a - centre).square().sum(1), limits)

    def minimiser(self) -> Minimiser:
        """For the box that holds all bounds that were seen, or all choices."""
        if self.choices is None:
            return Minimiser(*self._hull)
        low, high = self.choices.amin(0), self.choices.amax(0)
        middle = self.choices[(self.choices - self.choices.mean(0)).norm(dim=1).argmin()]
        return Minimiser(low, high, middle, (high - low) / 2)
