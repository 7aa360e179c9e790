"""The fixed point of a mean field: each round moves the statistics part of the way to what its population showed."""

from ..state import Plan
from .controller import Controller, Round, Statistics

GAIN = 0.5
"""At the start of a cycle. It falls as the cube of what is left, to the two over the number of rounds at which the
noise of all the rounds is averaged. When the run goes back, it falls with the learning rate."""


class Population(Controller):
    def after_round(self, plan: Plan, round: Round, statistics: Statistics) -> None:
        averaging = 2 * round.steps / (round.first_step + round.steps)
        round.flow_gain = plan.back_off * min(GAIN, GAIN * (1 - round.progress) ** 3 + averaging)
