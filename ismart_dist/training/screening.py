"""Finding the thin parts of a region where the error lies: for the starts of paths, and for the error estimate."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..paths.staged import Staged
from ..paths.stepping import Stepping
from ..paths.streams import Key, Streams
from ..paths.walker import Walker
from ..runtime import World
from ..targets.newton import newton_step

CANDIDATES = 16
"""For each point of an estimate. With 48 points, a part that holds 1% of the region then has about eight."""
TRIALS = 6
"""For each start of a path. They cost about as much as eight of its nodes."""
EVEN_SHARE = 0.5
"""Of each choice, which ignores the scores. No part of the region then loses more than half its points."""
WORST_SHARE = 0.02


class Screened(NamedTuple):
    x: Tensor
    weights: Tensor
    """They keep a mean over the points unbiased."""
    concentration: float = 0.0
    """The share of all candidates' squared errors that the WORST_SHARE of them hold."""


def _choose(scores: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """A row of `scores` for each column, and the chance that it had."""
    scores = scores.nan_to_num(0, 0, 0) + torch.finfo(scores.dtype).tiny ** 0.5
    chances = EVEN_SHARE / len(scores) + (1 - EVEN_SHARE) * scores / scores.sum(0)
    chosen = (chances.cumsum(0)[:-1] < uniform).sum(0)
    return chosen, chances.gather(0, chosen[None])[0]


def where_residual_is_large(
    staged: Staged, stepping: Stepping, draw: Callable[[Streams], tuple[Tensor, Tensor]], streams: Streams
) -> tuple[Tensor, Tensor]:
    """Starts, each chosen among TRIALS by one step from each. They need no weights: a target is right anywhere."""
    wide = streams.widened(TRIALS)
    t, x = draw(wide)
    walker = Walker(staged.problem, staged.field, stepping, t, x, wide.fork(0), step=staged.step)
    scores = walker.advance()[0].square() / (walker.here.t - t)
    chosen = _choose(scores.view(-1, TRIALS).T, streams.fork(9).uniform(1)[:, 0])[0]
    rows = chosen + TRIALS * torch.arange(len(chosen), device=chosen.device)
    return t[rows], x[rows]


def screened(staged: Staged, stepping: Stepping, t: Tensor, x: Tensor, world: World, key: Key) -> Screened:
    """One of the candidates `x` (CANDIDATES, n, d) for each time `t`, the same on all ranks.

    One path from each candidate hints at its error. The chance of being chosen grows with the square of that.
    """
    starts = t.repeat(CANDIDATES), x.flatten(0, 1)
    streams = Streams((*key, CANDIDATES), [(0, len(starts[0]))], x)
    hints = newton_step(staged.problem, staged.field, stepping, *starts, streams, jitter=False, step=staged.step)[0]
    squares = hints.cpu().double().nan_to_num(0, 0, 0).square()
    chosen, chances = _choose(squares.view(CANDIDATES, -1), streams.fork(9).uniform(1)[: len(t), 0].cpu())
    share = float(squares.topk(int(WORST_SHARE * len(squares))).values.sum() / (squares.sum() + 1e-300))
    picks, weights, share = world.broadcast((chosen.tolist(), (1 / (CANDIDATES * chances)).tolist(), share))
    return Screened(x[picks, range(len(t))], torch.tensor(weights, dtype=torch.float64), share)
