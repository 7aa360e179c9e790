"""The level of a stationary solution, which a round corrects only by the share of a path's life that it looks ahead."""

from dataclasses import replace

from ..state import Plan
from .controller import Controller, Round, Statistics

GAIN = 0.8
"""Of what the level lacks, in one round at the start of a run. It falls as the learning rate does, to average noise."""


class Level(Controller):
    """Galerkin's correction in the span of the constants.

    An error c in the level makes the mean of δ equal to c·(1 − discount), where a path that leaves or stops has no
    discount left. Near a wall the shift is too large, but the targets there mend that within a round. In an ergodic
    problem, the average takes the level's part.

    With no discount, a poor policy that never ends its paths has an infinite value. There the step is not taken.
    """

    def after_round(self, plan: Plan, round: Round, statistics: Statistics) -> None:
        problem, gain = self.context.problem, GAIN * plan.back_off * (1 - round.progress)
        may_never_end = problem.obstacle is not None or (problem.absorbing is not None and problem.has_feedback)
        if problem.horizon is None and (problem.source.uses("u") or not may_never_end):
            round.shift = gain * statistics.lacking_level
        if problem.ergodic:
            plan.stepping = replace(plan.stepping, average=plan.stepping.average + gain * statistics.lacking_average)
