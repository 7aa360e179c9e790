"""Dirichlet data: a path that touches the wall ends there, and is paid the data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...problem import Problem
from ...problem.diffusion import Action
from ...problem.domains import Bounded
from ..field import Field
from ..jet import Jet
from .condition import Condition, Outcome, Segment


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


def exit_value(problem: Problem, t: Tensor, x: Tensor) -> Tensor:
    """What reaching the wall is worth. A holder who may stop at any time can do so an instant before."""
    data, obstacle = problem.b(t, x), problem.obstacle
    return data if obstacle is None or not obstacle.always else obstacle.better.per_row(x, t=t, u=data)


@dataclass(frozen=True)
class Absorbing(Condition):
    problem: Problem
    walls: Bounded

    def apply(self, segment: Segment, u: Tensor, field: Field | None) -> Outcome:
        """With a `field`, its value at the exit stands in for `u`. They have one mean, but for a date between."""
        assert segment.clearance is not None
        depth, variance = segment.clearance
        stays = survival(self.walls, depth, variance * (segment.t - segment.start_t), segment.free_x)
        if isinstance(field, Jet) and not field.through_exits:
            stays = stays.detach()
        t, x = (segment.start_t + segment.t) / 2, exit_point(self.walls, segment.start_x, segment.free_x)
        if (partition := self.problem.partition) is not None and self.problem.walls is not None:
            x = x if self.walls is self.problem.walls else self.problem.walls.mirror(x)
            stays = stays if partition.absorbs is None else stays.where(partition.absorbs.per_row(x) > 0, 1.0)
        if field is not None:
            u = field(t, x) if segment.dated is None else u.where(segment.dated, field(t, x))
        return Outcome((1 - stays) * (exit_value(self.problem, t, x) - u), stays, stays, (t, x))

    def land(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The data hold outside the domain too. They are never asked for at an inner point."""
        outside = self.problem.has_left(x)
        point, partition = x.where(outside[:, None], wall := self.walls.project(x)), self.problem.partition
        return x, outside, self.problem.b(t, point) if partition is None else partition.beyond(t, point, wall)
