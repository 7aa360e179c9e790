"""Exercise at any time. The network holds the value C of going on for one more step, and u = max(C, payoff).

Taking that maximum at the end of each step would give a Bermudan option, whose error is of first order in the step h.
Instead C is mirrored in the payoff: arriving is worth payoff + |C − payoff|. Near a smooth free boundary, at a distance
z in units of the noise and for a unit cost of waiting, u − payoff is z² on one side and zero on the other. For that
problem the maximum falls short of z² by h/4 at every z far from the boundary, and the mirror image by nothing.
"""

from dataclasses import dataclass

from torch import Tensor

from ...problem.stopping import Obstacle
from ..field import Field
from .condition import Condition, Outcome, Segment


@dataclass(frozen=True)
class Exercise(Condition):
    obstacle: Obstacle

    def apply(self, segment: Segment, u: Tensor, field: Field | None) -> Outcome:
        gain = self.obstacle.gain(segment.t, segment.x, u)
        stops = ((gain > 0) & (segment.t > segment.start_t)).to(u.dtype)
        return Outcome(2 * self.obstacle.sign * gain * stops, 1 - 2 * stops)
