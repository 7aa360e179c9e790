"""The number of steps in a path."""

from ..estimate import Survey
from ..state import Plan
from .batch import MOST_STENCIL_AXES
from .controller import Controller

MOST_NODES = 192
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
    def after_survey(self, plan: Plan, progress: float, survey: Survey) -> None:
        stepping, bias, error = plan.stepping, survey.bias, survey.error.best
        excess = bias.lower / max(BIAS_SHARE * error * (1 - progress), LEAST_BIAS)
        few = self.context.problem.diffusion.noise_dim <= MOST_STENCIL_AXES
        noisy = few and survey.step_noise > STEP_NOISE and survey.rounds_left > ROUNDS_A_NODE * stepping.count
        if (excess > 1 or noisy) and self.context.settings.scheme.nodes is None and 2 * stepping.graded <= MOST_NODES:
            plan.stepping = stepping.refined(2)
