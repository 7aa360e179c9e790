"""Where paths start, if the error lies in a shock, a front or a layer."""

from ..estimate import Survey
from ..state import Plan
from .controller import Controller

CONCENTRATED = 0.75
"""The share of the squared error in the worst fiftieth of the region above which the trial steps pay."""


class StartsByResidual(Controller):
    def after_survey(self, plan: Plan, progress: float, survey: Survey) -> None:
        plan.starts_by_residual = plan.starts_by_residual or (
            survey.concentration > CONCENTRATED and not plan.stepping.tilted
        )
