"""A built-in problem with its reference, which the solver never sees."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..problem import Problem

Reference = Callable[..., Tensor]
"""u at one time and at the rows of a float64 tensor. On a date it is u just after that date.

The reference of a family also takes each parameter by name, as (B,).
"""


@dataclass(frozen=True)
class Survey:
    """A time and (n, d) points at which to score, with (n,) weights if they are not equal."""

    t: float
    x: Tensor
    weights: Tensor | None = None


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
    table: tuple[Tensor, Tensor] | None = None
    """(n, d) points, and u there at t = 0, where there is no full reference."""
    gradient: Tensor | None = None
    """∇u at `point`, as (1, d), where there is no full reference."""
    bounds: tuple[float, float] | None = None
    """Published lower and upper bounds on u at `point`."""
    published_mean_error: float | None = None
    """The published figure for `scoring.score_mean_error`."""
    policy: Reference | None = None
    """The optimal control, as (B, size)."""
    closed_loop: tuple[Tensor, float] | None = None
    """A (1, d) start, and the mean cost from there of a good feedback. The optimal cost is no higher."""
    survey: Callable[[], Survey] | None = None
    """Where ∇u and the control are scored, if a plain sample of the region at t = 0 would not show them."""
    average: float | None = None
    """Of an ergodic problem, whose reference may then be off by any constant."""
    statistics: Callable[[Tensor], Tensor] | None = None
    """Of a population, as (n, k) at n times."""
    whole_numbers: int = 0
    """How many of the last coordinates are whole numbers, in which u has no slope."""


def at_point(problem: Problem, reference: Reference, x: Tensor | float) -> Case:
    point = torch.zeros(1, problem.dim, dtype=torch.float64) + x
    return Case(problem, reference, (point, float(reference(0.0, point))))


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def draws(seed: int) -> Callable[..., Tensor]:
    """draw(low, high, *shape), which gives uniform numbers in a sequence that the seed fixes."""
    generator = seeded(seed)
    return lambda low, high, *shape: low + (high - low) * torch.rand(shape, generator=generator, dtype=torch.float64)


def squared(x: Tensor) -> Tensor:
    return x.square().sum(-1)
