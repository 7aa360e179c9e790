"""Two ways to train for a benchmark: a whole solve, or step by step."""

from ..errors import Interrupted
from ..parallel import connect
from ..problem import Problem
from ..solution import Solution
from ..training import Settings, train
from ..training.trainer import Trainer, first_checkpoint


def finished(problem: Problem, settings: Settings) -> Solution:
    solution = train(problem, settings, None)
    if solution.summary["status"] != "finished":
        raise Interrupted("The benchmark was stopped.")
    return solution


def fresh_trainer(problem: Problem, settings: Settings) -> Trainer:
    world = connect(settings.device, needs_group=settings.parallel.engine == "deepspeed")
    return Trainer(problem, settings, world, world.lead(lambda: first_checkpoint(problem, settings, world.device)))
