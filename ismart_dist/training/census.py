"""A population's paths, shared between the ranks. Only the sums of its statistics are exchanged."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..paths.crowd import Census, census, follow_crowd
from ..paths.staged import Staged
from ..paths.step import Step
from ..paths.stepping import MOST_SUBSTEPS, NODES, Stepping
from ..paths.streams import Key, Streams
from ..problem.population import STEPS
from ..runtime import Block, Grid, World
from ..solution.sizing import rows_at_once

CLOSING_BATCHES = 4
"""Of the most paths that fit at once, for the mismatch with which a run ends."""


def take_census(staged: Staged, stepping: Stepping, chunks: Iterable[list[Block]], world: World, key: Key) -> Census:
    """With one pair of agents for each row of this rank's `chunks`, and steps as much shorter as training's are."""
    crowd = staged.problem.population
    assert crowd is not None
    sums = torch.zeros(7, 2, STEPS + 2, crowd.count, dtype=torch.float64)
    substeps = min(MOST_SUBSTEPS, -(-stepping.graded * stepping.substeps // (2 * NODES)))
    step = staged.step or Step(staged.problem, staged.field, stepping)
    for blocks in filter(None, chunks):
        streams = Streams(key, [(block.index, block.rows) for block in blocks], staged.scale)
        sums += follow_crowd(staged.problem, lambda t, x: step.land(t, x, None), streams, substeps).cpu()
    if world.size > 1:
        sums = torch.tensor(world.sum(sums.flatten().tolist()), dtype=sums.dtype).view_as(sums)
    return census(sums)


def mismatch(staged: Staged, stepping: Stepping, world: World, key: Key) -> float:
    """Between the statistics that the network was given and those of its population, on steps of half the length.

    It is the root mean square over time and over the statistics, beyond noise, each relative to its size among the
    agents; or that of a planner's prices, if it is larger.
    """
    rows = max(2, rows_at_once(staged.problem, staged.network) // 2)
    chunks = Grid(CLOSING_BATCHES * rows, 1, max(1, rows // 4)).chunks(world.rank, world.size, rows)
    found = take_census(staged, stepping.refined(4), chunks, world, (*key, 2))
    given: Tensor = staged.network.get_buffer("flow.table").cpu().double()
    size = found.size.square().mean(1).maximum(given.square().mean(1))
    squares = (((found.mean - given).square() - found.stderr.square()).mean(1) / size).where(size != 0, 0.0)
    return float(squares.mean(1).clamp(min=0).sqrt().nan_to_num(1e9).max())
