"""The number of steps in a path."""

import math

from ...paths.stepping import NODES, Stepping
from ...problem.continuity import unproved
from ..estimate import Survey
from ..state import Plan
from .batch import FEW_SOURCES, SPACING
from .controller import Controller, Round, Statistics

MOST_REFINEMENT = 64
"""It bounds the cost of the estimate, which follows whole paths."""
FIRST_HALVING = 900
"""The step by which paths have twice their first nodes, or four times if the bias is of first order."""
ALONG_PATHS = {"drift", "diffusion", "source", "control.cost"}
"""The functions that a step integrates. A jump in g or in an event is met exactly, and leaves the order as it is."""
BIAS_SHARE = 0.4
"""Of the error that the run is expected to end with, which the time step's bias may take."""
LEAST_BIAS = 5e-5
"""A relative bias below this is lost in the rounding of float32."""
STEP_NOISE = 0.5
"""Steps are also halved if that would take this share or more off the variance of a sample. It then costs nothing.

That holds with few sources of noise. With twenty, it made a basket's error four times larger.
"""
ROUNDS_A_NODE = 3
"""That is done only while the run has this many rounds left for each node, since rounds get longer."""


class TimeStep(Controller):
    """Steps are halved as the run goes on, and sooner where a survey shows that it pays.

    A survey alone would not do: its noise hides a bias of the size of the error, and it does not see that of ∇u. An
    optimiser step takes one node of each path, so shorter steps cost little.
    """

    def after_round(self, plan: Plan, round: Round, statistics: Statistics | None) -> None:
        while round.first_step + round.steps >= self._next_halving(plan.stepping):
            if not self._halve(plan):
                break

    def _next_halving(self, stepping: Stepping) -> float:
        """A bias of second order falls fourfold with it. Where it is of first order, it only halves."""
        due = FIRST_HALVING * SPACING ** (2 * math.log2(max(1, stepping.graded / NODES)))
        problem = self.context.problem
        jumps = stepping.pathwise is False and not ALONG_PATHS.isdisjoint(unproved(problem))
        if problem.walls is None and not jumps:
            return due
        return min(due, FIRST_HALVING * SPACING ** math.log2(max(1, stepping.count / NODES) / 2))

    def after_survey(self, plan: Plan, progress: float, survey: Survey) -> None:
        stepping, bias, error = plan.stepping, survey.bias, survey.error.best
        excess = bias.lower / max(BIAS_SHARE * error * (1 - progress), LEAST_BIAS)
        few = self.context.problem.diffusion.noise_dim <= FEW_SOURCES
        noisy = few and survey.step_noise > STEP_NOISE and survey.rounds_left > ROUNDS_A_NODE * stepping.count
        if excess > 1 or noisy:
            self._halve(plan)

    def _halve(self, plan: Plan) -> bool:
        if allowed := self.context.settings.scheme.nodes is None and plan.stepping.refinement < MOST_REFINEMENT:
            plan.stepping = plan.stepping.refined(2)
        return allowed
