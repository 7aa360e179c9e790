"""Running means of a round's statistics, which the other controllers and the loss read."""

from ..state import Plan
from .controller import Controller, Round, Statistics

MEMORY = 0.7
"""Of the noises, from round to round. One round of a small batch gives them to about 20%."""


class Noise(Controller):
    def after_round(self, plan: Plan, round: Round, statistics: Statistics) -> None:
        plan.noise = MEMORY * (plan.noise or statistics.noise) + (1 - MEMORY) * statistics.noise
        if statistics.slope_noise is not None:  # the floor keeps it from zero, which stands for no such targets
            plan.slope_noise = MEMORY * plan.slope_noise + (1 - MEMORY) * statistics.slope_noise + 1e-9 * plan.unit
            plan.slope_along = MEMORY * plan.slope_along + (1 - MEMORY) * statistics.slope_along
        plan.correlation = (plan.correlation + statistics.correlation) / 2


def error_share(plan: Plan) -> float:
    """About how much of δ is the network's error, and not noise."""
    return min(1.0, max(0.0, 1.5 * plan.correlation))
