"""How much memory a point takes, so that work can be cut to fit."""

from typing import Any

import torch
from torch import nn

from ..paths.stencil import stencil_size
from ..paths.stepping import Stepping
from ..problem import Problem
from ..runtime import devices

CARD_SHARE = 0.25
"""Of a GPU's memory, for one batch outside training. Its CUDA graph takes as much again."""


def row_bytes(problem: Problem, network: nn.Module) -> int:
    """A generous estimate of the bytes needed to step one path and to take the network's gradient at it."""
    spec: dict[str, Any] = network.spec  # type: ignore[assignment]
    modes = spec.get("modes", 0) + (spec.get("coordinates") or {}).get("modes", 0)
    pairs = ((spec.get("coordinates") or {}).get("pairs") or [0, 0])[1] % problem.dim
    per_coordinate = 40 + 6 * modes + 2 * pairs + 10 * len(spec.get("sites") or ()) + 30 * (problem.jumps is not None)
    per_coordinate += 20 * len(spec.get("breaks") or ())
    per_coordinate += (50 * spec["characteristics"] + 4 * problem.system_size) if "characteristics" in spec else 0
    numbers = (
        per_coordinate * problem.dim
        + 4 * problem.diffusion.entries
        + 12 * (spec.get("width", 256) + sum(spec.get("extensions", ()))) * spec.get("depth", 4)
        + 2048
    )
    if (law := problem.control) is not None:  # the trials of the search, and the gradients that give ∇²u
        trials = max(law.effort.candidates, 8 if law.effort.iterations else 2)
        numbers = numbers * (1 + 2 * min(len(law.rows), 16)) + 10 * trials * (law.size + problem.diffusion.entries)
    return numbers * next(network.parameters()).itemsize


def graph_numbers(problem: Problem, stepping: Stepping) -> int:
    """The numbers that autograd keeps of one path, if that is differentiated."""
    vectors = 20 + 12 * stepping.substeps * (1 + stepping.four_stages) + 20 * (problem.jumps is not None)
    return stepping.count * copies(problem, stepping) * (vectors * problem.dim + 4 * problem.diffusion.entries)


def copies(problem: Problem, stepping: Stepping | None) -> int:
    """The rows that one path takes within a step."""
    return stencil_size(problem.diffusion.noise_dim) if stepping is not None and stepping.stencil else 1


def rows_at_once(problem: Problem, network: nn.Module, stepping: Stepping | None = None, gradient: bool = False) -> int:
    """Points, or paths with `stepping`, per batch outside training: a CPU's cache, or a share of a GPU."""
    weight = next(network.parameters())
    on_cpu, size = not devices.is_gpu(weight.device), 2**26
    if not on_cpu:
        size = int(CARD_SHARE * torch.cuda.get_device_properties(weight.device).total_memory)
    rows = min(2048 if on_cpu else 2**16, size // row_bytes(problem, network))
    if gradient and stepping is not None:  # a graph does not fit the cache in any case
        numbers = size if on_cpu else size // weight.itemsize
        rows = min(rows, numbers * copies(problem, stepping) // graph_numbers(problem, stepping.refined(2)))
    return max(1, rows // copies(problem, stepping))
