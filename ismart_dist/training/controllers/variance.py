"""How the noise of a step is lowered: by whichever way a trial on the present network shows to be worth its cost."""

import math
from dataclasses import replace

from ...paths.stencil import stencil_size
from ...paths.stepping import Stepping
from ..state import Plan
from .batch import MOSTLY_NOISE, resize, stencil_starts
from .controller import Controller, Round, Statistics

FIRST_TRIAL, TRIAL_SPACING = 500, 3
"""The step of the first, and the factor to each later one."""
TRIAL_STEPS = 48
"""Plain steps of a path, or a third as many that are differentiated. A trial is not staged, and so is dear: with longer
paths it waits as much longer, or it would take a third of the run so far."""
LATEST_TRIAL = 0.7
"""A share of the run. Later, the rate is too low to gain from quieter targets."""
DIRECTIONAL_GAIN = 0.6
"""The directional control variate is used if it takes the variance below this share: it costs a third more."""
POINT_COST = 1 / 3
"""Of each point of a stencil, in the work for a plain sample, most of which is the regression's and the optimiser's."""


class VarianceReduction(Controller):
    """A way is taken if it divides the loss by more than it multiplies the work for a sample.

    The loss holds the network's own error too. So none is taken while that, and not the noise, is the limit.
    """

    def after_round(self, plan: Plan, round: Round, statistics: Statistics) -> None:
        step = round.first_step + round.steps
        length = max(1.0, plan.stepping.window * (3 if plan.slope_noise else 1) / TRIAL_STEPS)
        is_due = step >= max(FIRST_TRIAL * length, TRIAL_SPACING * plan.last_trial) and round.progress < LATEST_TRIAL
        if not (is_due and plan.correlation < MOSTLY_NOISE and (costs := self._candidates(plan, step))):
            return
        costs, plan.last_trial = {plan.stepping: 1.0} | costs, step
        losses = self.context.trial_losses(list(costs))
        prices = {stepping: cost * loss for (stepping, cost), loss in zip(costs.items(), losses)}
        plan.stepping = min(prices, key=lambda stepping: prices[stepping] if prices[stepping] >= 0 else math.inf)
        if plan.stepping.stencil:
            resize(self.context, plan, stencil_starts(self.context, plan, step))

    def _candidates(self, plan: Plan, step: int) -> dict[Stepping, float]:
        """With their costs."""
        problem, stepping, costs = self.context.problem, plan.stepping, {}
        if stepping.stencil or problem.diffusion.coefficient.is_zero:
            return {}
        if problem.jumps is None and not stepping.tilted and stencil_starts(self.context, plan, step):
            costs[replace(stepping, stencil=True)] = stencil_size(problem.diffusion.noise_dim) * POINT_COST
        if not stepping.directional:
            costs[replace(stepping, directional=True)] = 1 / DIRECTIONAL_GAIN
        return costs
