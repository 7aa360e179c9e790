"""A built-in problem with its reference, which the solver never sees."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..problem import Problem

Reference = Callable[[float, Tensor], Tensor]
"""u at one time and at the rows of a float64 tensor."""


@dataclass(frozen=True)
class Case:
    problem: Problem
    reference: Reference | None = None
    point: tuple[Tensor, float] | None = None
    """A (1, d) point, and u there at t = 0."""
    published: tuple[float, ...] = ()
    """Relative errors at t = 0 and T/2, as their authors give them."""
    norm: int = 2
    published_by_method: dict[str, tuple[float, ...]] = field(default_factory=dict)
    """Those of the paper's other method, where it ran two."""


def at_point(problem: Problem, reference: Reference, x: Tensor | float) -> Case:
    point = torch.zeros(1, problem.dim, dtype=torch.float64) + x
    return Case(problem, reference, (point, float(reference(0.0, point))))


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def squared(x: Tensor) -> Tensor:
    return x.square().sum(-1)
