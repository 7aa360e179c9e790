"""A cheap search for the best control, checked where it is used."""

import torch
from torch import nn

from ..paths.field import value_and_gradient
from ..paths.policy import choice_of, stakes_at, trusted_share
from ..paths.stepping import Stepping
from ..paths.streams import Streams
from ..problem import Problem
from ..problem.control import Stakes
from ..targets.newton import draw_starts, sweep


@torch.no_grad()
def needed_level(problem: Problem, network: nn.Module, stepping: Stepping, key: tuple[int, ...]) -> int:
    """The level that does as well as the highest at nodes of fresh paths under `network`, in the run's own dtype."""
    law = problem.control
    assert law is not None
    streams = Streams(key, [(0, max(2, law.trial_rows // 4))], next(network.parameters()).new_empty(0))
    paths = sweep(problem, network, stepping, *draw_starts(problem, streams), streams)
    t, x = paths.t[paths.alive > 0], paths.x[paths.alive > 0]
    if not len(t):
        return law.level
    rows = torch.linspace(0, len(t) - 1, min(len(t), law.trial_rows)).long().to(t.device)
    t, x = t[rows], x[rows]
    stakes = stakes_at(problem, network, t, x, *value_and_gradient(network, t, x))
    # A control that a path would tame need not be found well. While ∇u is poor, the best one may even be infinite.
    best = choice_of(problem, network, t, x, law.search(None).best(t, x, stakes), stakes)
    step = torch.full_like(t, (problem.horizon or stepping.span) / stepping.graded)
    if not (kept := trusted_share(best, step, stepping.longest_move) == 1).any():
        return law.level
    return law.review(t[kept], x[kept], Stakes._make(None if part is None else part[kept] for part in stakes))
