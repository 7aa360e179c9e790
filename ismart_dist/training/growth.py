"""The size of the default network's general part: at first by the budget, and then by what the residual shows."""

import math
from dataclasses import replace
from typing import Any

import torch

from ..networks import build_network
from ..problem import Problem
from ..runtime import devices
from .settings import Settings
from .state import Checkpoint, Plan

LEAST_WIDTH, MOST_WIDTH = 32, 512
USUAL_SECONDS, USUAL_STEPS = 150, 10_000
"""A budget on one CPU for which the least width is enough."""
GPU_FACTOR = 16
"""A GPU counts as so many CPUs, for the width and for the first batch."""


def first_width(settings: Settings, device: torch.device, ranks: int) -> int:
    """It doubles with each eightfold of the work. A run of `steps` must not depend on the machine."""
    if settings.network.width is not None:
        return settings.network.width
    work = (settings.steps or 0) / USUAL_STEPS
    if settings.steps is None:
        work = (settings.seconds or 0) / USUAL_SECONDS * ranks * (GPU_FACTOR if devices.is_gpu(device) else 1)
    return min(MOST_WIDTH, LEAST_WIDTH * 2 ** int(math.log(max(work, 1.0), 8) + 0.25))


def next_width(spec: dict[str, Any], settings: Settings) -> int | None:
    """That of the next extension; None if the network is not to grow."""
    if spec["kind"] != "default" or spec.get("released") or settings.network.width is not None:
        return None
    width = 2 * max([spec["width"], *spec.get("extensions", ())])
    return width if width <= MOST_WIDTH else None


def grown(checkpoint: Checkpoint, problem: Problem, settings: Settings) -> Checkpoint:
    """With one more extension, and so the same u. The optimiser begins again."""
    spec, position = checkpoint.spec, checkpoint.position
    spec = spec | {"extensions": [*spec.get("extensions", ()), next_width(spec, settings)]}
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(settings.seed + position.step)
        network = build_network(problem.solved, spec).to(checkpoint.weights["units"].dtype)
    position.warm_from = position.step
    plan, weights = (
        replace(checkpoint.plan, kept_residual=Plan.kept_residual),
        network.state_dict() | checkpoint.weights,
    )
    return Checkpoint(spec, plan, position, weights, carried=checkpoint.carried)
