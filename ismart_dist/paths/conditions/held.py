"""A wall inside which the control holds the state.

A control that is held for a whole step may still carry a path a little beyond it. The path is put back, and what that
changes in u is left out of δ: the equation holds up to the wall, and has no data there.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...problem.domains import Bounded
from ..field import Field, dot
from .condition import Condition, Outcome, Segment


@dataclass(frozen=True)
class Held(Condition):
    walls: Bounded

    def place(self, x: Tensor) -> Tensor:
        return self.walls.clamp(x)

    def apply(self, segment: Segment, u: Tensor, field: Field | None) -> Outcome:
        change = torch.zeros_like(u) if segment.slope is None else dot(segment.slope, segment.free_x - segment.x)
        return Outcome(change, torch.ones_like(u))

    def land(self, t: Tensor, x: Tensor) -> tuple[Tensor, None, None]:
        return self.walls.clamp(x), None, None
