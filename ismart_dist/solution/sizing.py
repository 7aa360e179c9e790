"""How much memory a point takes, so that work can be cut to fit."""

from torch import nn

from ..problem import Problem
from ..schemes.stencil import stencil_size
from ..schemes.stepping import Stepping


def row_bytes(problem: Problem, network: nn.Module) -> int:
    """A generous estimate of the bytes needed to step one path and to take the network's gradient at it."""
    spec: dict[str, int] = network.spec  # type: ignore[assignment]
    per_coordinate = 40 + 6 * spec.get("modes", 0) + (30 if problem.jumps is not None else 0)
    numbers = per_coordinate * problem.dim + 4 * problem.diffusion.entries + 12 * spec["width"] * spec["depth"] + 2048
    return numbers * next(network.parameters()).itemsize


def copies(problem: Problem, stepping: Stepping | None) -> int:
    """The rows that one path takes within a step."""
    return stencil_size(problem.diffusion.noise_dim) if stepping is not None and stepping.stencil else 1


def rows_at_once(problem: Problem, network: nn.Module, stepping: Stepping | None = None) -> int:
    """Points, or paths with `stepping`, per batch outside training: a CPU's cache, or 2 GiB of a GPU."""
    on_cpu = next(network.parameters()).device.type == "cpu"
    rows = min(2048 if on_cpu else 2**16, (2**26 if on_cpu else 2**31) // row_bytes(problem, network))
    return max(1, rows // copies(problem, stepping))
