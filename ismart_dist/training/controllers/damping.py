"""The damping of Newton's iteration: a trust region on the measured residual."""

import math

from ..state import Plan
from .continuation import STIFF_SHARE
from .controller import Controller, Round, Statistics

WORSE = 2.5
"""A network whose residual is this many times the kept one's is given up. The noise of one round stays below that."""
FORGETTING = 1.05
"""At first the kept residual counts as so much larger with each round. That of a solution which grows, or of an
equation that is brought in gradually, may have to rise."""
RECOVERY, LEAST_TRUST = 1.03, 1 / 64


class Damping(Controller):
    """Keeps the last network that was no worse than those before it, and goes back to it with half the rate.

    The next round measures that network anew, so a residual that was low by chance costs one return and no more.
    The lower the rate already is, the less it can be to blame, and the larger the rise that is let pass. Both kinds of
    leniency end once the equation is whole, so that a run cannot creep away from the best that it has reached.
    """

    def after_round(self, plan: Plan, round: Round, statistics: Statistics) -> None:
        leniency = max(0.0, 1 - round.progress / STIFF_SHARE) ** 0.5
        residual, bar = statistics.residual, FORGETTING**leniency * plan.kept_residual
        if not residual - statistics.doubt <= WORSE * bar / plan.back_off ** (leniency / 2):
            is_lost = plan.back_off <= LEAST_TRUST and not math.isfinite(residual)
            round.outcome = "give up" if is_lost else "go back"
            plan.back_off, plan.kept_residual = max(LEAST_TRUST, plan.back_off / 2), Plan.kept_residual
            plan.retreats += 1
            return
        round.outcome = "keep" if residual - statistics.doubt <= bar else "go on"
        plan.back_off, plan.kept_residual = min(1.0, RECOVERY * plan.back_off), min(residual + statistics.doubt, bar)
        plan.kept_residual += 1e-6 * plan.unit
