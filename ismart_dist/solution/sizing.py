"""How much memory a point takes, so that work can be cut to fit."""

from torch import nn

from ..problem import Problem


def row_bytes(problem: Problem, network: nn.Module) -> int:
    """A generous estimate of the bytes needed to step one path and to take the network's gradient at it."""
    spec: dict[str, int] = network.spec  # type: ignore[assignment]
    per_coordinate = 40 + 6 * spec.get("modes", 0) + (30 if problem.jumps is not None else 0)
    numbers = per_coordinate * problem.dim + 4 * problem.diffusion.entries + 12 * spec["width"] * spec["depth"] + 2048
    return numbers * next(network.parameters()).itemsize


def rows_at_once(problem: Problem, network: nn.Module) -> int:
    """Rows per batch outside training: near the cache's size on a CPU, and within 2 GiB on a GPU."""
    on_cpu = next(network.parameters()).device.type == "cpu"
    return max(1, min(2048 if on_cpu else 2**16, (2**26 if on_cpu else 2**31) // row_bytes(problem, network)))
