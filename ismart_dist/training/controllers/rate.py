"""The learning rate: a peak, a warm-up, a decay over the cycle, and a rule that adapts it."""

from ..state import Plan
from .controller import Context, Controller, Round
from .noise import error_share

VALUE_RATE = 4e-3
GRADIENT_RATE = 1e-2
"""SOAP's peak rates: on values alone, and with targets for ∇u, which give every weight a signal."""
ADAM_RATE = 3e-3
WARM_UP = 40
"""Steps, while the optimiser's moments are still rough."""
DECAY_POWER, LAST_SHARE = 1.2, 1e-3
BOOST = 3.0


def learning_rate(
    context: Context, plan: Plan, round: Round, gradients: bool, progress: float, warm_steps: int
) -> float:
    settings = context.settings
    peak = GRADIENT_RATE if gradients else VALUE_RATE * round.boost
    peak = settings.optimizer.rate or (peak if settings.optimizer_name == "soap" else min(peak, ADAM_RATE))
    return peak * plan.back_off * ((1 - progress) ** DECAY_POWER + LAST_SHARE) * min(1.0, (warm_steps + 1) / WARM_UP)


class Boost(Controller):
    """While the targets have little noise, a pooled network takes up to 1 + BOOST times the rate.

    Weights that belong to one coordinate see too little signal: they would keep the jitter of a high rate. A stiff
    feedback or a choice to stop would feed on that jitter.
    """

    def before_round(self, plan: Plan, round: Round) -> None:
        if self.context.spec.get("pooled") and not plan.stepping.stiff and self.context.problem.obstacle is None:
            round.boost = 1 + BOOST * error_share(plan)
