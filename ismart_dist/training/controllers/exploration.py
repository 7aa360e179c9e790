"""When some paths are sent beyond the cloud of the others; see scouts.py."""

from ..state import Plan
from .continuation import STIFF_SHARE
from .controller import Controller, Round


class Exploration(Controller):
    """Only a feedback can keep paths from where they should go. The rest of the run is for accuracy where they do."""

    def before_round(self, plan: Plan, round: Round) -> None:
        round.explores = self.context.problem.has_feedback and round.progress < STIFF_SHARE
