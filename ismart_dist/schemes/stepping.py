"""How long the steps of the default scheme are."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Stepping:
    """Everything here is measured from the problem; see training/pilot.py."""

    nodes: int
    """Steps in a path, each with one evaluation of the network."""
    substeps: int = 1
    """Heun steps within each, for a stiff drift that needs no network."""
    span: float = 0.0
    """The lookahead of a stationary problem."""
    longest_move: float = 1e30
    """How far the network may steer a path in one step."""
    wall_speed: float = 0.0
    """How fast drift and curvature carry a path towards the boundary."""
    wall_gap: float = 0.0
    """Steps stop shrinking this close to the boundary."""
    value_scale: float = 1.0
    refinement: int = 1
    """Divides every step, the adaptive limits included."""
    stiff: bool = False
    """Whether a path's first step assumes the stiffest steering, having measured none yet."""
    easing: float = 1.0
    """The share of ∇u that the drift and the source see."""
    stencil: bool = False
    """Whether δ is averaged over each step's noise; see stencil.py."""

    @property
    def count(self) -> int:
        return self.nodes * self.refinement

    def refined(self, factor: int) -> "Stepping":
        return replace(self, refinement=self.refinement * factor)

    def share(self, step: int) -> float:
        """The part of the time left to T that `step` takes. Steps are shortest at both ends of a path."""

        def done(step: int) -> float:
            s = step / self.count
            return s - 0.6 * math.sin(2 * math.pi * s) / (2 * math.pi)

        return 1.0 if step >= self.count - 1 else (done(step + 1) - done(step)) / (1 - done(step))
