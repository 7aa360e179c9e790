"""Neumann and Robin data, by mirroring (Leimkuhler, Sharma and Tretyakov, 2023). The weak order is one.

A step that ends at Y, a depth r outside, goes on from the mirror image X. To within r³,

    u(Y) − u(X) = 2r·∂u/∂n = 2r·(flux − rate·(u(X) + u(Y))/2)

and that gives u(Y) in terms of u(X). The same holds along another direction: see problem/oblique.py.
"""

from dataclasses import dataclass

from torch import Tensor

from ...problem import Problem
from ...problem.reflection import Reflection
from ..field import Field
from .condition import Condition, Outcome, Segment


@dataclass(frozen=True)
class Mirror(Condition):
    problem: Problem
    data: Reflection

    def place(self, x: Tensor) -> Tensor:
        return self._unless_absorbed(x, self.data.mirror.mirror(x))

    def _unless_absorbed(self, x: Tensor, moved: Tensor) -> Tensor:
        partition = self.problem.partition
        return (
            moved
            if partition is None or partition.absorbs is None
            else x.where(self.problem.has_left(x)[:, None], moved)
        )

    def apply(self, segment: Segment, u: Tensor, field: Field | None) -> Outcome:
        flux, rate = self.data.flux, self.data.rate
        if flux.is_zero and rate.is_zero:
            return Outcome(0 * u.detach(), 1 + 0 * u.detach())
        depth, point, by_face = self.data.mirror.crossing(segment.free_x)
        inflow, loss = (
            (by_face if part.uses("x") else depth) * part.per_row(point, t=segment.t) for part in (flux, rate)
        )
        share = 1 / (1 + loss.clamp(min=-0.5))  # a long step against a negative rate must not divide by zero
        return Outcome(2 * share * (inflow - loss * u), 2 * share - 1)

    def land(self, t: Tensor, x: Tensor) -> tuple[Tensor, None, None]:
        """A jump that would leave the domain ends at the nearest point of the wall."""
        return self._unless_absorbed(x, self.data.mirror.clamp(x)), None, None
