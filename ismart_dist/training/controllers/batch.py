"""The size of the batch, and that of the network."""

import math

import torch

from ...paths.stencil import stencil_size
from ...paths.stepping import NODES
from ...problem import Problem
from ...runtime import Grid, devices
from ..growth import GPU_FACTOR, next_width
from ..settings import Settings
from ..state import Plan
from .controller import Context, Controller, Round, Statistics

FIRST_DOUBLING, SPACING = 1800, 3.6
"""The step at which the batch first doubles, and the factor to each later one: early on more steps help most, and later
less noise does. So both grow without bound, as about the 2/3 and the 1/3 power of the budget."""
GPU_NUMBERS = 2**23
"""A GPU's first batch is up to GPU_FACTOR times a CPU's, as far as it takes to give one kernel so many numbers."""
FEWEST_BLOCKS = 16
FEW_SOURCES = 2
"""With so few sources of noise, a stencil is taken on the whole first batch."""
FEWEST_STENCILS = 32
"""Paths in a batch. With fewer, the choice of their points adds more noise than a stencil removes."""
MOSTLY_NOISE = 0.22
"""δ is mostly noise, which a stencil removes, if its correlation from step to step is below this."""
LATEST_GROWTH = 0.4
"""Later, new weights would not be learned before the rate has fallen."""


def make_grid(dim: int, starts: int, paths: int, device: torch.device, ranks: int = 1) -> Grid:
    """Enough blocks for the ranks to share, and none too large to work on at once."""
    most = (2**22 if devices.is_gpu(device) else 2**18) // dim
    return Grid(starts, paths, max(1, min(starts * paths // max(FEWEST_BLOCKS, ranks), most, 256)))


def scaling_ranks(settings: Settings, ranks: int) -> int:
    """How many ranks the batch grows with. A run of `steps` must give the same result on any number of them."""
    return ranks if settings.steps is None and settings.batch.starts is None else 1


def first_starts(problem: Problem, settings: Settings, device: torch.device, gradients: bool, ranks: int) -> int:
    """For each rank, a multiple of 16 or a power of two, so that the batch falls into chunks of one size.

    A path with targets for ∇u costs three times as much, and tells d numbers in place of one.
    """
    most, dim, power = (192, 60, 0.62) if gradients else (384, 300, 0.55)
    starts = most * min(1.0, (dim / problem.dim) ** power)
    starts = int(starts) // 16 * 16 or 2 ** max(2 - gradients, round(math.log2(starts)))
    if devices.is_gpu(device):
        starts *= 2 ** int(math.log2(max(1, min(GPU_FACTOR, GPU_NUMBERS / (starts * problem.dim)))))
    return settings.batch.starts or starts * scaling_ranks(settings, ranks)


def first_starts_of(context: Context, plan: Plan) -> int:
    world = context.world
    return first_starts(context.problem, context.settings, world.device, bool(plan.slope_noise), world.size)


def resize(context: Context, plan: Plan, starts: int) -> None:
    ranks = scaling_ranks(context.settings, context.world.size)
    plan.grid = make_grid(context.problem.dim, starts, plan.grid.paths, context.world.device, ranks)


def _doublings_by(step: int) -> int:
    return 0 if step < FIRST_DOUBLING else 1 + int(math.log(step / FIRST_DOUBLING, SPACING) + 1e-9)


def _doublings(round: Round) -> int:
    return _doublings_by(round.first_step + round.steps)


def stencil_starts(context: Context, plan: Plan, step: int) -> int:
    """The paths that a step can afford with a stencil on each; zero if they are too few.

    So the longer a run and the larger its machine, the more sources of noise it can average over.
    """
    first = first_starts_of(context, plan)
    share = stencil_size(FEW_SOURCES) / stencil_size(context.problem.diffusion.noise_dim)
    if context.settings.batch.starts is not None:
        return first * (share >= 1)
    starts = min(first, int(first * 2 ** _doublings_by(step) * share) // 16 * 16)
    return starts * (starts >= FEWEST_STENCILS)


class Growth(Controller):
    """Whenever the batch is due to double, a network whose own error still shows in δ is extended."""

    def after_round(self, plan: Plan, round: Round, statistics: Statistics) -> None:
        due = _doublings(round) > _doublings_by(round.first_step) and round.progress < LATEST_GROWTH
        can_grow = next_width(self.context.spec, self.context.settings) is not None
        round.grows = due and can_grow and plan.correlation >= MOSTLY_NOISE


class Doubling(Controller):
    def after_round(self, plan: Plan, round: Round, statistics: Statistics | None) -> None:
        if _doublings(round) and not plan.stepping.stencil and self.context.settings.batch.starts is None:
            # Shorter steps have lowered the noise already, at the same cost.
            done = max(0, int(math.log2(plan.stepping.graded / (2 * NODES))))
            starts = first_starts_of(self.context, plan) * 2 ** max(0, _doublings(round) - done)
            resize(self.context, plan, max(plan.grid.starts, starts))
