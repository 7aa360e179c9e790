"""Finding the thin parts of a region where the error lies: for the starts of paths, and for the error estimate."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..paths.field import value_and_gradient
from ..paths.staged import Staged
from ..paths.stepping import Stepping
from ..paths.streams import Key, Streams
from ..paths.walker import Walker
from ..problem.probing import fixed_normals
from ..runtime import Grid, World
from ..solution.sizing import rows_at_once
from ..solution.value import Value, sizes_of
from ..targets.newton import Patience, newton_step

TRIALS = 6
"""For each start of a path. They cost about as much as eight of its nodes."""
EVEN_SHARE = 0.5
"""Of each choice, which ignores the scores. No part of the region then loses more than half its points."""
WORST_SHARE = 0.02
LATER_EVERY, LATEST = 4, 0.9
"""One point of an estimate in so many lies after t = 0, up to this share of the horizon."""
CANDIDATES, CANDIDATE_NUMBERS = 4, 2**22
"""For each point that gets a path, so many are shown to the network; but with no more coordinates than this in all."""
VANISHING = 1e-6
"""Of the size of the data: what stands for that of a network which is zero on the region. Its error is all of u."""
GOLDEN = (5**0.5 - 1) / 2


class Norms(NamedTuple):
    """Root mean squares over all candidates."""

    first: float
    """Of u at t = 0."""
    everywhere: float
    """Of u at t = 0 and later, in equal parts."""
    spread: float
    """Of u less its mean, at t = 0."""
    slope: float
    """Of ∇u at t = 0."""


class Chosen(NamedTuple):
    """The points of an estimate. All but `t` and `x` are on the CPU."""

    t: Tensor
    x: Tensor
    u: Tensor
    later: Tensor
    weights: Tensor
    """They keep a mean over the points at t = 0, or over the later ones, unbiased."""
    owner: Tensor
    """For each point, the first that equals it."""
    sizes: Norms
    concentration: float = 0.0
    """The share of the squared hints that the WORST_SHARE of the region holds."""
    sample_size: float | None = None
    """The root mean square of the hints at t = 0: one sample of the error, with the noise of a target."""
    left: float = 0.0
    """The mean weight of the hints' paths that reached no end."""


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


def chosen_points(
    staged: Staged, stepping: Stepping, count: int, hints: int, world: World, key: Key, patience: Patience
) -> Chosen:
    """`count` points by importance sampling, the same on all ranks, so that an error in a thin part is seen.

    Candidates are first favoured by the size of u and of ∇u. Then so many of them, if `hints` is not zero, get one path
    each, and are favoured by the square of the error that it hints at, or may hide if it does not end.
    """
    problem, template = staged.problem, next(staged.network.parameters())
    total = max(count, hints, min(CANDIDATES * max(hints, 4 * count), CANDIDATE_NUMBERS // problem.dim))
    x = problem.region.sample(total, problem.dim, key[-1], template.dtype).to(template.device)
    later = _later(total, problem.horizon)
    t = ((torch.arange(total) // LATER_EVERY + 1) * GOLDEN % 1 * later * LATEST * (problem.horizon or 0.0)).to(x)
    rows, value, found = rows_at_once(problem, staged.network), Value(problem, staged.network), []
    for batch in zip(t.split(rows), x.split(rows)):
        u, du = value_and_gradient(value, *batch)
        place = batch[1].double() @ fixed_normals(0, problem.dim).to(x.device) + batch[0]
        found.append(torch.stack([u.double(), du[:, : problem.moving].norm(dim=1).double(), place]).cpu())
    u, slope, place = torch.cat(found, 1)
    first = u[~later].square().mean()
    norms = (
        first,
        (first + u[later].square().mean()) / 2 if later.any() else first,
        u[~later].var(),
        slope[~later].square().mean(),
    )
    sizes = Norms(*(float(norm.sqrt()) for norm in norms))
    least = VANISHING * stepping.value_scale
    sizes = sizes._replace(first=sizes.first or least, everywhere=sizes.everywhere or least)

    index, weights = torch.arange(total), torch.ones(total, dtype=torch.float64)
    facts: tuple[float, float | None, float] = 0.0, None, 0.0
    if total > (hints or count):
        scores = (_shares(u.square(), weights, later) + _shares(slope.square(), weights, later)) / 2
        index, weights = _drawn(scores, weights, later, place, hints or count, problem.horizon)
    if hints:
        squares, left = _hints(staged, stepping, t[index], x[index], world, key, patience)
        facts = (
            _concentration(squares, weights),
            float((weights * squares)[~later[index]].mean().sqrt()),
            float(left.mean()),
        )
        scores = _shares(squares, weights, later[index])
        picks, weights = _drawn(scores, weights, later[index], place[index], count, problem.horizon)
        index = index[picks]
    index, weights, sizes, facts = world.broadcast((index, weights, sizes, facts))
    owner = (place[index, None] == place[index]).byte().argmax(1)
    return Chosen(t[index], x[index], u[index], later[index], weights, owner, sizes, *facts)


def _later(count: int, horizon: float | None) -> Tensor:
    return (torch.arange(count) % LATER_EVERY == LATER_EVERY - 1) & (horizon is not None)


def _shares(squares: Tensor, weights: Tensor, later: Tensor) -> Tensor:
    """Of the weighted sum among the points at t = 0, or among the later ones."""
    squares = weights * (squares.nan_to_num(0, 0, 0) + 1e-200)
    return squares / torch.where(later, squares[later].sum(), squares[~later].sum())


def _drawn(
    scores: Tensor, weights: Tensor, later: Tensor, place: Tensor, count: int, horizon: float | None
) -> tuple[Tensor, Tensor]:
    """The indices of `count` draws, and their weights. Any first few of them are spread evenly in `place`."""
    chances = EVEN_SHARE * _shares(torch.ones_like(weights), weights, later) + (1 - EVEN_SHARE) * scores
    wanted, picks = _later(count, horizon), torch.zeros(count, dtype=torch.long)
    for kind in wanted.unique():
        own = (later == kind).nonzero()[:, 0]
        own, levels = own[place[own].argsort(stable=True)], (torch.arange(int((wanted == kind).sum())) + 1) * GOLDEN % 1
        picks[wanted == kind] = own[torch.searchsorted(chances[own].cumsum(0)[:-1], levels.double())]
    return picks, (_shares(torch.ones_like(weights), weights, later) / chances)[picks]


def _hints(
    staged: Staged, stepping: Stepping, t: Tensor, x: Tensor, world: World, key: Key, patience: Patience
) -> Tensor:
    """(2, n): the square of each, and the weight left."""
    problem, found = staged.problem, torch.zeros(2, len(t), dtype=torch.float64)
    grid = Grid(len(t), 1, rows_at_once(problem, staged.network, stepping))
    for block in (block for chunk in grid.chunks(world.rank, world.size, 1) for block in chunk):
        own, streams = (
            slice(block.first_start, block.first_start + block.starts),
            Streams((*key, 0, 0), [(block.index, block.rows)], x),
        )
        error, left = newton_step(
            problem, staged.field, stepping, t[own], x[own], streams, 1, False, staged.step, patience
        )
        hidden = left * sizes_of(problem, staged.network, stepping.value_scale).largest if left.any() else left
        found[:, own] = torch.stack([(error.abs() + hidden).double().square(), left.double()]).cpu().nan_to_num(0, 0, 0)
    return torch.tensor(world.sum(found.flatten().tolist()), dtype=torch.float64).view_as(found)


def _concentration(squares: Tensor, weights: Tensor) -> float:
    order = squares.argsort(descending=True)
    worst = order[weights[order].cumsum(0) <= WORST_SHARE * weights.sum()]
    return float((weights * squares)[worst].sum() / (weights @ squares + 1e-300))
