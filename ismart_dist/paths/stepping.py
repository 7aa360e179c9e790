"""How long the steps of the default scheme are."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

NODES = 12
"""Steps in a path, at first."""
MOST_SUBSTEPS = 16
"""These cost about as much as the network does. Beyond them, more nodes are the better buy."""
GRADING = 0.6
"""A path's first and last steps are shorter than its mean step by this share, and its middle ones as much longer."""
MOST_STEPS_A_ROUND, MOST_KNOTS_A_ROUND = 192, 24
"""With more, a path is carried on from round to round, so that an optimiser step costs as much as with few."""
MOST_CROWDING = 2.0
"""The last step is then a thousandth of the horizon."""


@dataclass(frozen=True)
class Stepping:
    """Everything here is measured from the problem; see training/step_choice.py."""

    nodes: int
    """Steps in a path, each with one evaluation of the network."""
    substeps: int = 1
    """Runge–Kutta steps within each, for a stiff drift or a quickly changing σ that need no network."""
    span: float = 0.0
    """The lookahead of a stationary problem."""
    longest_move: float = 1e30
    """How far the network may steer a path in one step."""
    wall_speed: float = 0.0
    """How fast drift and curvature carry a path towards the boundary."""
    wall_gap: float = 0.0
    """Steps stop shrinking this close to a wall that reflects, and at a share of this from one that absorbs."""
    value_scale: float = 1.0
    refinement: int = 1
    """Divides every step, the adaptive limits included."""
    stiff: bool = False
    """Whether a path's first step assumes the stiffest feedback, having measured none yet."""
    continuation: float = 1.0
    """The share of ∇u that the drift and the source see, and the weight of a held control's regret."""
    stencil: bool = False
    """Whether δ is averaged over each step's noise; see stencil.py."""
    directional: bool = False
    """Whether the control variate covers the curvature along σᵀ∇u; see bend.py."""
    tilted: bool = False
    """Whether paths are spread towards a rare event, and weighted for it; see tilt.py."""
    pathwise: bool | None = None
    """Whether a path can be differentiated for an unbiased gradient; None if that has not been measured."""
    knots: tuple[float, ...] = ()
    """Times at which every path stops, in addition to its own nodes; see problem/timeline.py."""
    crowding: float = 1.0
    """The share of a path's time that is left at each node is raised to this power, which moves the nodes towards T."""
    search: int = 0
    """The level of the search for the best control that the paths have needed; see problem/control.py."""
    rest: tuple[float, ...] = ()
    """The control of a path that is not steered, unless that is the centre of its bounds; see training/rest.py."""
    average: float = 0.0
    """Of an ergodic problem, as far as it is known."""
    mixing: float = 3.0
    """The lookaheads after which paths of an ergodic problem have forgotten their start."""
    four_stages: bool = False
    """Whether the drift is integrated by the classical rule, and not by Heun's, under which every oscillation grows."""

    def __post_init__(self) -> None:
        for name in ("knots", "rest"):  # JSON gives lists
            object.__setattr__(self, name, tuple(getattr(self, name)))

    @property
    def count(self) -> int:
        return (self.nodes + len(self.knots)) * self.refinement

    @property
    def window(self) -> int:
        """The steps of a round."""
        return min(MOST_STEPS_A_ROUND, (self.nodes + min(len(self.knots), MOST_KNOTS_A_ROUND)) * self.refinement)

    @property
    def graded(self) -> int:
        """The steps of a path that meets no knot."""
        return self.nodes * self.refinement

    def refined(self, factor: int) -> "Stepping":
        return replace(self, refinement=self.refinement * factor)

    def coarsened(self) -> "Stepping":
        """With steps of twice the length."""
        return (
            replace(self, nodes=self.nodes // 2)
            if self.refinement == 1
            else replace(self, refinement=self.refinement // 2)
        )

    def through_layer(self, stiffness: float) -> "Stepping":
        """With a last step of half the drift's time scale, which is 1/`stiffness` of the horizon.

        u relaxes from g on that scale. Substeps follow the drift there, but the source is seen only at the nodes.
        """
        power = math.log(max(2 * stiffness, 1.0)) / math.log(NODES / (1 - GRADING))
        return replace(self, crowding=min(MOST_CROWDING, max(1.0, power)))

    @property
    def longest_share(self) -> float:
        """About the longest step, in mean steps."""
        return 1 + GRADING + (self.crowding - 1) / 2

    def share(self, step: int) -> float:
        """The part of the time left to T that `step` takes, if there are no knots."""

        def left(step: int) -> float:
            s = step / self.count
            return (1 - s + GRADING * math.sin(2 * math.pi * s) / (2 * math.pi)) ** self.crowding

        return 1.0 if step >= self.count - 1 else 1 - left(step + 1) / left(step)

    def shares(self, horizon: float, t: Tensor, knots: Tensor, shift: Tensor) -> Tensor:
        """`share` as (count, B), for paths from the times `t` that also stop on `knots`.

        Each path's inner nodes are moved by its `shift`, in (−1, 1) steps. `refinement` cuts every step evenly.
        """
        t, knots = t.double(), knots.double()[:, None]
        index = torch.arange(self.nodes + 1, dtype=t.dtype, device=t.device)[:, None]
        s = (index + shift * (index % self.nodes > 0)) / self.nodes
        graded = (1 - s + GRADING * torch.sin(2 * math.pi * s) / (2 * math.pi)) * (s < 1)
        graded = (horizon - t) * graded.abs() ** self.crowding
        left = torch.cat([graded, (horizon - knots) * (knots > t)]).sort(0, descending=True).values
        parts = torch.arange(self.refinement, dtype=t.dtype, device=t.device)[:, None]
        step = -left.diff(dim=0)[:, None] / self.refinement
        return (step / (left[:-1, None] - parts * step)).nan_to_num(1.0).flatten(0, 1).to(shift.dtype)
