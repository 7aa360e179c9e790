"""Training step by step, for a benchmark."""

from ..problem import Problem
from ..runtime import connect
from ..training import Settings
from ..training.trainer import Trainer, first_checkpoint


def fresh_trainer(problem: Problem, settings: Settings) -> Trainer:
    world = connect(settings.device, needs_group=settings.parallel.engine == "deepspeed")
    start = world.lead(lambda: first_checkpoint(problem, settings, world.device, ranks=world.size))
    return Trainer(problem, settings, world, start)
