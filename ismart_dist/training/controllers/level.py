"""The level of a stationary solution, which a round corrects only by the share of a path's life that it looks ahead."""

from dataclasses import replace

from ..state import Plan
from .controller import Controller, Round, Statistics

GAIN = 0.8
"""Of what the level lacks, in one round at the start of a run. It falls as the learning rate does, to average noise."""


class Level(Controller):
    """Galerkin's correction in the span of the constants.

    An error c in the level makes the mean of δ equal to c·(1 − discount). Where paths leave or stop, the data there
    hold the level, and a constant is no mode of the error. In an ergodic problem, the average takes the level's part.
    """

    def after_round(self, plan: Plan, round: Round, statistics: Statistics) -> None:
        problem, gain = self.context.problem, GAIN * plan.back_off * (1 - round.progress)
        if problem.horizon is None and problem.absorbing is None and problem.obstacle is None:
            round.shift = gain * statistics.lacking_level
        if problem.ergodic:
            plan.stepping = replace(plan.stepping, average=plan.stepping.average + gain * statistics.lacking_average)
