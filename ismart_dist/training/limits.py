"""What limits a run's error, from what was measured of it."""

from typing import Any

import torch
from torch import nn

from ..problem import Problem
from ..problem.couplings import find_couplings
from ..solution.value import Value
from ..solution.verify import SMALL_REMAINDER
from .estimate import Survey

STEP_SHARE = 0.6
"""The time step limits an error of which its bias is this share: halving it would then gain more than anything else."""
STALLED = 1.2
"""An error that fell by less than this factor over the second half of training has stalled."""
FEWEST_ROUNDS = 30
"""In a shorter cycle the learning rate has hardly risen, so a stall says nothing."""
OWN_SHARE = 0.01
"""Below this share of the network's own error in the mean square of its targets, it is fitting their noise."""
POOR_GRADIENT = 0.05


def find_limit(
    survey: Survey, estimate: dict[str, Any], halfway: nn.Module | None, rounds: float, own_steps: bool
) -> dict[str, Any]:
    """`limit`, with the figures that it rests on. With `own_steps`, training took the steps that were surveyed."""
    problem, relative, fall, share = survey.tally.problem, estimate["relative"], None, None
    has_stalled = False
    if halfway is not None and (square := survey.error.best**2):
        earlier = survey.compared(Value(problem, halfway))
        fall = max(0.0, 1 + earlier.excess / square) ** 0.5
        has_stalled = 1 + (earlier.excess + earlier.noise) / square < STALLED**2
    if survey.chosen.sample_size:
        share = min(1.0, (relative * survey.scale / survey.chosen.sample_size) ** 2)
    is_noisy = share is not None and share < OWN_SHARE
    has_stalled &= survey.error.lower > 0 or not is_noisy  # an error that is lost in the noise shows no fall
    lacks_term = (estimate["gradient"] or relative) > POOR_GRADIENT and _lacks_dense_term(problem, survey)
    if estimate["unfollowed"] > relative / 2 + SMALL_REMAINDER:
        limit = "paths"
    elif estimate["steep"] or estimate["remainder"] > relative / 2 + SMALL_REMAINDER:  # Newton's method is not done
        limit = "budget"
    elif own_steps and estimate["time_step_bias"] > STEP_SHARE * relative:
        limit = "time step"
    elif rounds >= FEWEST_ROUNDS and (lacks_term or has_stalled):
        limit = "network"
    elif rounds >= FEWEST_ROUNDS and is_noisy:
        limit = "noise"
    else:
        limit = "budget"
    return {"limit": limit, "fall": fall, "own_share": share, "lacks_dense_term": lacks_term}


def _lacks_dense_term(problem: Problem, survey: Survey) -> bool:
    spec: dict[str, Any] = survey.tally.network.spec  # type: ignore[assignment]
    pairs = (spec.get("coordinates") or {}).get("pairs") or [0, 0]
    has_one = pairs[1] == problem.dim or getattr(survey.tally.network, "quadratic", None) is not None
    if has_one or spec.get("kind") != "default" or spec.get("pooled"):
        return False
    chosen = survey.chosen
    with torch.device("cpu"):
        return find_couplings(problem, chosen.t, chosen.x, chosen.u, 1).is_full
