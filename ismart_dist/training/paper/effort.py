"""The work of a step: the batch, and the nodes of a path.

With fitted defaults both begin small, so that a short run takes many steps, and grow with the steps taken, so that a
long one has less noise and less bias. They depend on no clock, so a run of `steps` is reproducible.
"""

import math
from dataclasses import replace

import torch

from ...problem import Problem
from ...runtime import Grid, devices
from ..controllers.batch import GPU_FACTOR, GPU_NUMBERS, make_grid, scaling_ranks
from ..settings import Settings

MOST_STARTS, FEWEST_STARTS, NUMBERS = 256, 16, 2**16
"""A CPU's first batch has about NUMBERS coordinates in all. Fewer than MOST_STARTS cheap starts would save no time."""
BATCH_DOUBLINGS = (8_000, 32_000, 128_000)
NODE_DOUBLINGS = (16_000, 64_000, 256_000)
"""The steps at which each doubles. Together they keep the work of a step in proportion to the steps taken."""
FIRST_NODES = {"I": 1, "II": 4, "III": 2}
"""In one lookahead. Method I is of second order, III of first order in its paths, and II in its integral too."""


def batch_after(problem: Problem, settings: Settings, device: torch.device, ranks: int, steps: int) -> Grid:
    starts, sharing = 20, 1
    if settings.is_fitted:
        starts = min(MOST_STARTS, max(FEWEST_STARTS, 2 ** round(math.log2(NUMBERS / problem.dim))))
        if devices.is_gpu(device):
            starts *= 2 ** int(math.log2(max(1, min(GPU_FACTOR, GPU_NUMBERS / (starts * problem.dim)))))
        sharing = scaling_ranks(settings, ranks)
        starts *= sharing * 2 ** sum(steps >= mark for mark in BATCH_DOUBLINGS)
    grid = make_grid(problem.dim, settings.batch.starts or starts, settings.batch.paths or 64, device, sharing)
    if settings.batch.antithetic:  # a pair must not be split between blocks
        return replace(grid, block_rows=grid.block_rows + grid.block_rows % 2)
    return grid


def nodes_after(method: str, steps: int) -> int:
    return FIRST_NODES[method] * 2 ** sum(steps >= mark for mark in NODE_DOUBLINGS)
