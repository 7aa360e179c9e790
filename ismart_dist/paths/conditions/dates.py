"""Events and exercise on dates: a step that ends on a date is worth what u is just before it."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...problem.calendar import Calendar, Rule
from ..field import Field, slopes
from .condition import Condition, Outcome, Segment


@dataclass(frozen=True)
class Dates(Condition):
    calendar: Calendar
    rules: Sequence[Rule]

    def apply(self, segment: Segment, u: Tensor, field: Field | None) -> Outcome:
        assert segment.dated is not None
        followed = u.requires_grad
        with torch.enable_grad():
            after = u if followed else u.detach().requires_grad_()
            before = self.calendar.before(self.calendar.period(segment.start_t), segment.x, after, self.rules)
            (slope,) = slopes(before, after, graph=followed)
        change = (before if followed else before.detach()) - u
        return Outcome(change.where(segment.dated, 0.0), slope.nan_to_num(0, 0, 0).where(segment.dated, 1.0))
