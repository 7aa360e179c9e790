"""The one interface through which every scheme meets walls, dates and obstacles.

A step ends at a point where the solution is u. A condition says that arriving there is worth u + change, and how that
worth depends on u. For a wall it is linear in u, so a scheme that does not know u passes zero and gets the payoff.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..field import Field


class Route(NamedTuple):
    """The way of the state through the events of a date."""

    points: list[Tensor]
    """The state before each of the calendar's events, and after the last."""
    choices: list[Tensor | None]
    """The action that is taken at each, if it is a decision."""
    forgone: Tensor | None
    """If there are decisions: what the best actions would have been worth, less what these are."""


Pick = Callable[[Tensor], Tensor]
"""From the shortfall (actions, B) of each action against the best, the one to take."""


class Segment(NamedTuple):
    """One step of a batch of paths."""

    start_t: Tensor
    start_x: Tensor
    t: Tensor
    free_x: Tensor
    """Where the step would end if there were no walls."""
    x: Tensor
    """Where it ends: `Condition.place` of `free_x`."""
    clearance: tuple[Tensor, Tensor] | None
    """If there are walls: how far inside the start is, and the variance per unit time of its motion towards them."""
    dated: Tensor | None = None
    """If there are dates: which steps end on one."""
    waiting: Tensor | None = None
    """If the holder may stop at any time: the `waiting_cost` of the step."""
    route: Route | None = None
    """If dates move the state, or have decisions."""
    slope: Tensor | None = None
    """∇u where it ends, if the scheme knows that."""

    @property
    def after(self) -> Tensor:
        """Where the path goes on from, after any date."""
        return self.x if self.route is None else self.route.points[-1]


class Outcome(NamedTuple):
    change: Tensor
    weight: Tensor
    """∂(u + change)/∂u: the share of the path that goes on."""
    stays: Tensor | None = None
    """The chance that it is still in the domain, if it can leave."""
    exit: tuple[Tensor, Tensor] | None = None
    """The time and the point at which it left, if it did."""


class Condition(ABC):
    def place(self, x: Tensor) -> Tensor:
        """Where a path goes on from, if its step would end at x."""
        return x

    def routed(self, segment: Segment, field: Field | None, pick: Pick) -> Segment:
        """`segment` with its `route`, if it needs one. Decisions need the `field`."""
        return segment

    @abstractmethod
    def apply(self, segment: Segment, u: Tensor, field: Field | None) -> Outcome:
        """`field` is the present guess of the solution, with which a condition may lower its noise."""

    def land(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """For jumps that end at x: where paths go on from; and if they can leave, which did, and their payoff."""
        return x, None, None


class Conditions(Condition):
    """Several as one. Each acts on the share of a path that those before it have let pass."""

    def __init__(self, walls: Sequence[Condition], breaks: Sequence[Condition] = ()) -> None:
        self.walls, self.breaks, self.parts = walls, breaks, [*walls, *breaks]

    def __bool__(self) -> bool:
        return bool(self.parts)

    def place(self, x: Tensor) -> Tensor:
        for part in self.parts:
            x = part.place(x)
        return x

    def routed(self, segment: Segment, field: Field | None, pick: Pick) -> Segment:
        for part in self.breaks:
            segment = part.routed(segment, field, pick)
        return segment

    def apply(self, segment: Segment, u: Tensor, field: Field | None) -> Outcome:
        if not self.parts:
            return Outcome(torch.zeros_like(u), torch.ones_like(u))
        total, *rest = (part.apply(segment, u, field) for part in self.parts)
        for outcome in rest:
            change = (total.weight * outcome.change).where(total.weight != 0, 0.0)
            total = total._replace(change=total.change + change, weight=total.weight * outcome.weight)
            if total.stays is not None and outcome.stays is not None:
                total = total._replace(stays=total.stays * outcome.stays)
        return total

    def land(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
        outside, data = None, None
        for wall in reversed(self.walls):  # one that absorbs comes first
            x, outside, data = wall.land(t, x)
        return x, outside, data
