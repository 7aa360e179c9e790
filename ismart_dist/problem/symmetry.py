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
    oblique = problem.reflection is not None and problem.reflection.oblique is not None
    if oblique or problem.partition is not None or (problem.control is not None and not problem.control.only_steers):
        return False  # `parts` does not show these
    if (
        problem.decides
        or problem.population
        or problem.system_size
        or (problem.jumps is not None and len(problem.jumps.kinds) > 1)
    ):
        return False
    t, x, u = (part.cpu().double() for part in (t, x, u))
    generator = torch.Generator().manual_seed(0)
    order = torch.rand(len(x), problem.moving, generator=generator).argsort(1)
    whole = torch.cat([order, torch.arange(problem.moving, problem.dim).expand(len(x), -1)], 1)
    size = x.std(0).mean() + x.std(1).mean()
    du = torch.randn(x.shape, generator=generator, dtype=x.dtype) * u.abs().mean() / (size * problem.dim**0.5)
    moved, turned = x.gather(1, whole), du.gather(1, whole)
    with watch_values(False):
        pairs = zip(_parts(problem, t, x, u, du), _parts(problem, t, moved, u, turned))
        if not all(_alike(first.gather(1, whole) if first.ndim == 2 else first, second) for first, second in pairs):
            return False
        if (control := problem.control) is not None:  # a control is common to all coordinates, or one for each
            a, bounds = control.some_controls(x), torch.stack([control.minimiser.low, control.minimiser.high])
            own = control.size == problem.moving and bool((bounds == bounds[:, :1]).all())
            plain, options = problem.under_control(t, x, du, a), [a, a.gather(1, order)] if own else [a]
            if not any(_alike(plain, problem.under_control(t, moved, turned, option)) for option in options):
                return False
    return bool(x[:, : problem.moving].std(1).any())


def _alike(first: Tensor, second: Tensor) -> bool:
    """A NaN counts as unlike."""
    return bool((first - second).abs().max() <= TOLERANCE * first.abs().max())


def _parts(problem: Problem, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> list[Tensor]:
    spread = problem.diffusion.variance_along(problem.diffusion.at(t, x, u), du)
    return [spread] + [
        part(t, x, u, du) for name, part in problem.parts().items() if name not in ("diffusion", "control")
    ]
