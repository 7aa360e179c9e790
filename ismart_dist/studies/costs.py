"""The time and the peak memory of a step."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from ..benchmarks import build
from ..problem import Problem
from ..training import Settings
from ..training.process import peak_memory_gb, prepared_process, status_gb
from ..training.trainer import Trainer
from .runs import fresh_trainer
from .work import count_launches

WARM_ROUNDS = 4
"""By then every function has been recorded, and its first replay checked."""


def _seconds_of(trainer: Trainer, steps: int) -> float:
    began = time.perf_counter()
    for _ in range(steps):
        trainer.step(0.0)
    trainer.end_round()  # waits for a GPU
    return time.perf_counter() - began


def step_cost(problem: Problem, settings: Settings, steps: int, launches: bool = False) -> dict[str, Any]:
    """More than 20 `steps` are timed after the functions have been recorded. Every rank must call this."""
    with prepared_process():
        trainer = fresh_trainer(problem, settings)
        try:
            warm_up = _seconds_of(trainer, WARM_ROUNDS * trainer.recipe.period * (steps > 20))
            seconds, world, grid = _seconds_of(trainer, steps) / steps, trainer.world, trainer.plan.grid
            counted = {"launches": count_launches(trainer)} if launches else {}
        finally:
            trainer.release()
    return counted | {
        "paths": grid.starts * grid.paths,
        "weights": sum(parameter.numel() for parameter in trainer.frozen.parameters()),
        "ms per step": 1e3 * seconds,
        "seconds to record": warm_up,
        "replayed": trainer.stager.account(),
        "peak GiB": max(world.gather(peak_memory_gb(world.device))),
        "held GiB": status_gb("VmRSS"),
    }


def _built_cost(name: str, dim: int, settings: Settings, steps: int) -> dict[str, Any]:
    return step_cost(build(name, dim=dim), settings, steps)


def cost_in_own_process(name: str, dim: int, settings: Settings, steps: int) -> dict[str, Any]:
    """For a built-in problem, with a peak memory that no earlier run has raised."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_built_cost, name, dim, settings, steps).result()
