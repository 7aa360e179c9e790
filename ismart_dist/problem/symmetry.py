"""Whether an equation treats all its coordinates alike."""

import torch
from torch import Tensor

from .functions import watch_values
from .problem import Problem

TOLERANCE = 1e-6


@torch.no_grad()
def is_exchangeable(problem: Problem, t: Tensor, x: Tensor, u: Tensor) -> bool:
    """Whether shuffling the coordinates of each row of `x` only shuffles the equation there.

    If so, u is the same at x and at every shuffle of it, and a network need not tell coordinates apart.
    """
    t, x, u = (part.cpu().double() for part in (t, x, u))
    generator = torch.Generator().manual_seed(0)
    order = torch.rand(x.shape, generator=generator).argsort(1)
    size = x.std(0).mean() + x.std(1).mean()
    du = torch.randn(x.shape, generator=generator, dtype=x.dtype) * u.abs().mean() / (size * problem.dim**0.5)
    with watch_values(False):
        plain, shuffled = (_parts(problem, t, x, u, du), _parts(problem, t, x.gather(1, order), u, du.gather(1, order)))
    for first, second in zip(plain, shuffled):
        first = first.gather(1, order) if first.ndim == 2 else first
        if not (first - second).abs().max() <= TOLERANCE * first.abs().max():  # a NaN counts as unlike
            return False
    return bool(x.std(1).any())


def _parts(problem: Problem, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> list[Tensor]:
    spread = problem.diffusion.variance_along(problem.diffusion.at(t, x, u), du)
    parts = [problem.g(x), problem.f(t, x, u, du), problem.mu(t, x, u, du), spread]
    if problem.walls is not None:
        parts += [problem.walls.distance(x), problem.b(t, problem.walls.project(x))]
    if problem.jumps is not None:
        parts += [problem.jumps.rate(t, x), problem.jumps.draw(t, x, torch.Generator().manual_seed(0))]
    return parts
