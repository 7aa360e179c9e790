"""Bringing in the nonlinearity gradually, where Newton's method would start too far off."""

from ..state import Plan
from .controller import Controller, Round

STIFF_SHARE = 0.55
"""Of a run, over which a stiff dependence on ∇u comes in."""
CONTROL_SHARE = 0.25
"""Likewise for a control. Until then the targets value a policy that can be run, and cannot run away."""


class Continuation(Controller):
    def before_round(self, plan: Plan, round: Round) -> None:
        share = STIFF_SHARE if self.context.problem.control is None else CONTROL_SHARE
        plan.continuation = min(1.0, max(plan.continuation, round.progress / share))
