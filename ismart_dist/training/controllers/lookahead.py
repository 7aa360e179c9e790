"""How far along its path a target looks before it leans on the network."""

from itertools import accumulate

from ...problem import Problem
from ..state import Plan
from .controller import LEAST_DECAY, Controller, Round, Statistics
from .noise import MEMORY, error_share

NEAR = 0.15
"""Newton's step is trusted in full once it is below this share of u − g."""
PEAK = 3.0
"""An error lies in fronts and layers, where it is about so many times its mean."""
GROWTH_POWER = 4
QUIET = 0.015
"""Targets count as quiet if their noise is below this share of u − g."""


def _may_overshoot(problem: Problem) -> bool:
    return problem.has_feedback or problem.source.degree("u", "peers") > 1


def _nearness(step: float, plan: Plan) -> float:
    return 1 / (1 + (step / (NEAR * plan.unit)) ** 2)


class Causality(Controller):
    """An equation is solved from T back. Until it is solved after some time, Newton's step before that means little.

    So each span of time counts by how near the solution all later ones are. Else the large, meaningless errors of the
    early times would keep the network from ever fitting the late ones. That ends with the run, since the answer is
    wanted at t = 0.
    """

    def before_round(self, plan: Plan, round: Round) -> None:
        if plan.errors and _may_overshoot(self.context.problem):
            factor = PEAK * error_share(plan) * (1 - round.progress)
            trust = [_nearness(factor * error, plan) for error in accumulate(plan.errors, max)]
            round.trust = tuple(len(trust) * own / sum(trust) for own in trust)

    def after_round(self, plan: Plan, round: Round, statistics: Statistics) -> None:
        pairs = zip(plan.errors or statistics.errors, statistics.errors)
        plan.errors = tuple(MEMORY * old + (1 - MEMORY) * new for old, new in pairs)


class Lookahead(Controller):
    """While δ is mostly the network's error, lean on the network as little as possible: an error feeds on itself.

    What is left late in a run cannot be fitted, and acts as noise, which a short lookahead keeps small.

    A short lookahead is also what damps Newton's step, as in pseudo-transient continuation. Far from the solution a
    whole step would value a poor feedback for all time, and overshoot by orders of magnitude.
    """

    def before_round(self, plan: Plan, round: Round) -> None:
        nearness = _nearness(plan.noise or plan.unit, plan) if _may_overshoot(self.context.problem) else 1.0
        round.decay = LEAST_DECAY + (1 - LEAST_DECAY) * nearness * error_share(plan) * (1 - round.progress**2)


class FullLookahead(Controller):
    """Where errors grow along a path, a target that leans on the network hands them on enlarged.

    Looking further ahead there enlarges the noise instead, so it is done only while the targets are quiet.
    """

    def before_round(self, plan: Plan, round: Round) -> None:
        quiet = QUIET * plan.unit
        round.growth_power = GROWTH_POWER * (quiet / max(quiet, plan.noise)) ** 2
