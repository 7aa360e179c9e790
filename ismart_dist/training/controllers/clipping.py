"""How far a target may lie from the network, so that one wild path cannot throw it."""

from ..state import Plan
from .controller import Controller, Round, Statistics

MOST_UNITS = 20
"""The limit is at most this many times the first size of the error."""
MOST_NOISES = 25
"""A normal law never comes near this, so only a heavy tail is cut."""


class Clipping(Controller):
    def after_round(self, plan: Plan, round: Round, statistics: Statistics) -> None:
        limit = min(MOST_NOISES * statistics.noise, MOST_UNITS * plan.unit)
        plan.error_limit = 0.8 * plan.error_limit + 0.2 * limit + 1e-6 * plan.unit
