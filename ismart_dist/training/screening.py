"""Finding the thin parts of a region where the error lies: for the starts of paths, and for the error estimate."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..paths.stepping import Stepping
from ..paths.streams import Key, Streams
from ..paths.walker import Walker
from ..runtime import Fused, World
from ..targets.newton import newton_step

CANDIDATES = 16
"""For each point. With 48 points, a part that holds 1% of the region then has about eight."""
TRIALS = 6
EVEN_SHARE = 0.5
"""Of each choice, which ignores the screening. No weight is then above two."""


def _choose(scores: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """A row of `scores` for each column, and the chance that it had."""
    scores = scores.nan_to_num(0, 0, 0) + torch.finfo(scores.dtype).tiny ** 0.5
    chances = EVEN_SHARE / len(scores) + (1 - EVEN_SHARE) * scores / scores.sum(0)
    chosen = (chances.cumsum(0)[:-1] < uniform).sum(0)
    return chosen, chances.gather(0, chosen[None])[0]


def where_residual_is_large(
    fused: Fused, stepping: Stepping, draw: Callable[[Streams], tuple[Tensor, Tensor]], streams: Streams
) -> tuple[Tensor, Tensor]:
    """Starts, each the choice among CANDIDATES by one trial step. They need no weights: a target is right anywhere."""
    wide = streams.widened(TRIALS)
    t, x = draw(wide)
    walker = Walker(fused.problem, fused.field, stepping, t, x, wide.fork(0), step=fused.step)
    scores = walker.advance()[0].square() / (walker.here.t - t)
    chosen = _choose(scores.view(-1, TRIALS).T, streams.fork(9).uniform(1)[:, 0])[0]
    rows = chosen + TRIALS * torch.arange(len(chosen), device=chosen.device)
    return t[rows], x[rows]


def screened(fused: Fused, stepping: Stepping, t: Tensor, x: Tensor, world: World, key: Key) -> tuple[Tensor, Tensor]:
    """One of the candidates `x` (CANDIDATES, n, d) for each time `t`, and weights that keep a mean unbiased.

    One path from each candidate hints at its error. The chance of being chosen grows with the square of that.
    """
    streams, own = Streams((*key, CANDIDATES), [(0, len(t) * CANDIDATES)], x), torch.arange(len(t))
    hints = newton_step(
        fused.problem, fused.field, stepping, t.repeat(CANDIDATES), x.flatten(0, 1), streams, 1, False, fused.step
    )[0]
    chosen, chances = _choose(
        hints.cpu().double().square().view(CANDIDATES, -1), streams.fork(9).uniform(1)[: len(t), 0].cpu()
    )
    picks, weights = world.broadcast((chosen.tolist(), (1 / (CANDIDATES * chances)).tolist()))
    return x[picks, own], torch.tensor(weights, dtype=torch.float64)
