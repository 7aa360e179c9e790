"""Stopping paths at a boundary."""

import torch
from torch import Tensor

from ..problem import Problem
from ..problem.diffusion import Action
from ..problem.domains import Bounded


def clearance(problem: Problem, walls: Bounded, x: Tensor, sigma: Action) -> tuple[Tensor, Tensor]:
    """How far x is inside, and the variance per unit time of its motion towards the boundary."""
    distance, outward = walls.nearest(x)
    if x.requires_grad:
        distance = walls.distance(x)
    return (-distance).clamp(min=0), problem.diffusion.variance_along(sigma, outward).detach()


def survival(walls: Bounded, depth: Tensor, variance: Tensor, end: Tensor) -> Tensor:
    """The chance that a step from `depth` inside to `end` never touched the boundary.

    A Brownian bridge between depths a and b crosses with probability exp(−2ab / variance). Counting it
    takes the error of watching only the grid from order √Δt to order Δt.
    """
    end_depth = (-walls.distance(end)).clamp(min=0)
    return -torch.expm1(-2 * depth * end_depth / variance.clamp(min=torch.finfo(end.dtype).tiny))


def exit_point(walls: Bounded, start: Tensor, end: Tensor) -> Tensor:
    """Where a step that touched the boundary is taken to have done so."""
    before, after = walls.distance(start).abs(), walls.distance(end).abs()
    share = before / (before + after).clamp(min=torch.finfo(end.dtype).tiny ** 0.5)
    near = torch.lerp(start, end, share[:, None])
    point = walls.project(near.detach())
    if not near.requires_grad:
        return point
    # For autograd, the point follows a move of the path along the wall, and not across it.
    move, outward = near - near.detach(), walls.nearest(point)[1]
    return point + move - (move * outward).sum(-1, keepdim=True) * outward


def data_outside(problem: Problem, walls: Bounded, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Which rows of x lie outside, and the boundary data there (never asked for at an inner point)."""
    outside = walls.distance(x) >= 0
    return outside, problem.b(t, x.where(outside[:, None], walls.project(x)))
