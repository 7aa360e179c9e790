"""Whether float32 can hold the paths of a problem."""

import torch

from ..problem import Problem
from ..problem.functions import quietly
from ..problem.probing import fixed_normals

MOST_OFFSET = 2e3
"""In units of a coordinate's spread. Beyond it, float32 leaves a step of a path with three digits or fewer."""


def needs_double(problem: Problem) -> bool:
    """Whether some coordinate, or the control, moves very little beside its distance from the origin."""
    law = problem.control
    if law is not None and (law.minimiser.centre.abs() > MOST_OFFSET * law.minimiser.width).any():
        return True
    x = problem.region.sample(max(2, min(64, 2**16 // problem.diffusion.entries)), problem.dim, dtype=torch.float64)
    variance = (x - x[0]).var(0)
    if problem.horizon is not None:
        with quietly():
            sigma = problem.diffusion.at(x.new_zeros(len(x)), x, problem.g(x))
            variance = variance + problem.horizon * sigma(
                fixed_normals(0, len(x), problem.diffusion.noise_dim)
            ).square().mean(0)
    return bool(((variance > 0) & (x.mean(0).abs() > MOST_OFFSET * variance.sqrt())).any())
