"""The memory and time of a step, predicted from one chunk on a network that is then thrown away."""

import time
from dataclasses import dataclass, replace

from ..problem import Problem
from ..runtime import Grid, World
from .memory import memory_budget
from .process import prepared_process
from .settings import Settings
from .trainer import Trainer, first_checkpoint


@dataclass(frozen=True)
class Forecast:
    grid: Grid
    weights: int
    budget_gb: float
    path_gb: float
    network_gb: float
    replica_gb: float
    step_seconds: float


def forecast(problem: Problem, settings: Settings, world: World) -> Forecast:
    with prepared_process():
        budget = memory_budget(settings, world)
        start = world.lead(lambda: first_checkpoint(problem, settings, world.device, budget, world.size))
        trainer = Trainer(problem, replace(settings, compile="never"), world, start)
        recipe, seconds = trainer.recipe, []
        for offset in (0, 0, 1, 1):  # the first of each pair warms up
            if offset == 0:
                recipe.begin(0, 0.0)
            began = time.perf_counter()
            float(trainer.engine.step([next(recipe.samples(min(offset, recipe.period - 1)))], 1, 0.0))
            seconds.append(time.perf_counter() - began)
    step = (seconds[1] + (recipe.period - 1) * seconds[3]) / recipe.period * len(recipe.chunks)
    rows = [sum(block.rows for block in chunk) for chunk in recipe.chunks]
    (work, kept), stage = recipe.row_bytes(), settings.parallel.zero_stage
    paths: float = work * max(rows) + kept * (sum(rows) if recipe.keeps_paths else max(rows))
    weights = sum(parameter.numel() for parameter in trainer.frozen.parameters())
    copy = weights * recipe.template.itemsize / 2**30
    # Two moments, the gradient and the weights, each sharded from one stage of ZeRO on.
    copies = sum(count / (world.size if stage >= first else 1) for count, first in ((2, 1), (1, 2), (1, 3)))
    replicas = 2 if settings.method == "III" else 1
    paths, step = (max(world.gather(value)) for value in (paths / 2**30, step))
    return Forecast(trainer.plan.grid, weights, recipe.budget / 2**30, paths, copies * copy, replicas * copy, step)
