"""The time of a step and the peak memory of a run, from a rehearsal of each of its phases."""

import math
import time
from dataclasses import dataclass, replace

import torch

from ..problem import Problem
from ..runtime import Grid, World
from .memory import memory_budget, naming_lack_of_memory
from .process import peak_memory_gb, prepared_process
from .settings import Settings
from .trainer import FEWEST_REPLAYED, Trainer, first_checkpoint

ROUNDS = 3
"""In the first a function is recorded, and in the second its replay is checked. The last is as all later ones."""


@dataclass(frozen=True)
class Forecast:
    grid: Grid
    largest: Grid
    """The batch at the end of the run."""
    weights: int
    budget_gb: float
    peak_gb: float
    """Of the rank that takes most: all of its process on a CPU, and all that torch reserves on a GPU."""
    step_seconds: float


def forecast(problem: Problem, settings: Settings, world: World) -> Forecast:
    with prepared_process(), naming_lack_of_memory():
        budget = memory_budget(settings, world)
        start = world.lead(lambda: first_checkpoint(problem, settings, world.device, budget, world.size))
        # A run of steps stages each function at once, and a short one does not compile.
        staged = replace(settings, steps=FEWEST_REPLAYED, compile="never" if settings.compile == "never" else "auto")
        trainer, first = Trainer(problem, staged, world, start), start.plan.grid
        trainer.recipe.settings = settings
        del start
        try:
            step = max(world.gather(_rehearse_rounds(trainer)))
            trainer.recipe.anticipate(int(min(settings.steps or 1e9, (settings.time_limit or 1e9) / step)))
            if trainer.plan.grid != first:
                _rehearse_rounds(trainer)
            trainer.closing(math.inf, 0.0)
        finally:
            trainer.release()
    weights = sum(parameter.numel() for parameter in trainer.frozen.parameters())
    return Forecast(
        first, trainer.plan.grid, weights, budget / 2**30, max(world.gather(peak_memory_gb(world.device))), step
    )


def _rehearse_rounds(trainer: Trainer) -> float:
    """The seconds of a step, from one chunk of the batch. Ballast takes the place of the other chunks' paths."""
    recipe, seconds = trainer.recipe, []
    recipe.begin(0, 0.0)
    others = sum(block.rows for chunk in recipe.chunks[1:] for block in chunk) * recipe.keeps_paths
    ballast = torch.ones(others * recipe.row_bytes()[1], dtype=torch.uint8, device=trainer.world.device)
    for offset in (0, min(1, recipe.period - 1)) * ROUNDS:
        if offset == 0:
            recipe.forget_paths()
        began = time.perf_counter()
        float(trainer.engine.step([next(recipe.samples(offset))], 1, 0.0))
        seconds.append(time.perf_counter() - began)
    del ballast
    return (seconds[-2] + (recipe.period - 1) * seconds[-1]) / recipe.period * len(recipe.chunks)
