"""How far along its path a target looks before it leans on the network."""

from ..state import Plan
from .controller import LEAST_DECAY, Controller, Round
from .noise import error_share

NEAR = 0.15
"""Newton's step is trusted in full once it is below this share of u − g."""
GROWTH_POWER = 4
QUIET = 0.015
"""Targets count as quiet if their noise is below this share of u − g."""


class Lookahead(Controller):
    """While δ is mostly the network's error, lean on the network as little as possible: an error feeds on itself.

    What is left late in a run cannot be fitted, and acts as noise, which a short lookahead keeps small.

    A short lookahead is also what damps Newton's step, as in pseudo-transient continuation. Far from the solution a
    whole step would value a poor feedback for all time, and overshoot by orders of magnitude.
    """

    def before_round(self, plan: Plan, round: Round) -> None:
        problem, step = self.context.problem, (plan.noise or plan.unit) / plan.unit
        may_overshoot = problem.has_feedback or problem.source.degree("u", "peers") > 1
        nearness = 1 / (1 + (step / NEAR) ** 2) if may_overshoot else 1.0
        round.decay = LEAST_DECAY + (1 - LEAST_DECAY) * nearness * error_share(plan) * (1 - round.progress**2)


class FullLookahead(Controller):
    """Where errors grow along a path, a target that leans on the network hands them on enlarged.

    Looking further ahead there enlarges the noise instead, so it is done only while the targets are quiet.
    """

    def before_round(self, plan: Plan, round: Round) -> None:
        quiet = QUIET * plan.unit
        round.growth_power = GROWTH_POWER * (quiet / max(quiet, plan.noise)) ** 2
