"""How far a target may lie from the network, so that one wild path cannot throw it."""

from ..state import Plan
from .controller import Controller, Round, Statistics

MOST_UNITS = 20
"""The limit is at most this many times the first size of the error."""
MOST_NOISES = 25
"""A normal law never comes near this, so only a heavy tail is cut."""
RELEASE_POWER = 8
"""Clipping biases a target, so it ends before the run does: the limit grows as this power of 1/(1 − progress).

That is 256 times at half time. What a wild target can do falls with the rate meanwhile.
"""
SLOPE_NOISES, SLOPE_STEPS = 3.0, 500
"""The limit for ∇u at first, and the step from which it grows as the root of the steps.

The derivative of a path may have no variance, so that one sample outweighs a whole run. A limit that grows as the root
of the number of samples keeps both the bias and the noise of their mean falling, as in Catoni's estimator.
"""


class Clipping(Controller):
    def before_round(self, plan: Plan, round: Round) -> None:
        round.release = max(1 - round.progress, 0.05) ** -RELEASE_POWER
        round.slope_limit = SLOPE_NOISES * max(1.0, round.first_step / SLOPE_STEPS) ** 0.5

    def after_round(self, plan: Plan, round: Round, statistics: Statistics) -> None:
        limit = min(MOST_NOISES * statistics.noise, MOST_UNITS * plan.unit)
        plan.error_limit = 0.8 * plan.error_limit + 0.2 * limit + 1e-6 * plan.unit
