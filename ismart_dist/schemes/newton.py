"""Targets of the default recipe: one Newton step from the current network, at every node of a path."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..problem import Problem
from .field import Field
from .stepping import Stepping
from .streams import Streams
from .walker import TakeStep, Walker


@dataclass
class Sweep:
    """Nodes (K, B), the starts first, with the network's value and its estimated error at each."""

    t: Tensor
    x: Tensor
    u: Tensor
    error: Tensor
    alive: Tensor
    carry: Tensor
    delta: Tensor
    walker: Walker


def draw_starts(problem: Problem, streams: Streams) -> tuple[Tensor, Tensor]:
    """Points of the region at random times. Early times get more: no path from elsewhere passes them."""
    x = streams.each(problem.region.draw, streams.blank(problem.dim))
    share = (1.15 * streams.uniform(1)[:, 0] - 0.15).clamp(min=0) ** 1.25
    return share * (problem.horizon or 0.0), x


@torch.no_grad()
def sweep(
    problem: Problem,
    field: Field,
    stepping: Stepping,
    t: Tensor,
    x: Tensor,
    streams: Streams,
    decay: float = 1.0,
    step: TakeStep | None = None,
    power: float = 0.0,
) -> Sweep:
    """e_k = δ_k + decay·carry_k·e_{k+1} along fresh paths. The target at node k is u_θ + e_k.

    Where errors grow, `decay` is raised towards one by this `power` of carry.
    """
    walker = Walker(problem, field, stepping, t, x, streams, step=step)
    points, rows = x.new_empty(stepping.count, *x.shape), []
    for point in points:
        here, alive = walker.here, walker.running
        point.copy_(here.x)
        rows.append((here.t, here.u, alive, *walker.advance()))
    times, values, alive, deltas, carries = (torch.stack(column) for column in zip(*rows))
    running = alive > 0
    last = running & ~torch.cat([running[1:], torch.zeros_like(running[:1])])
    deltas = deltas + last * carries * walker.terminal_mismatch()
    errors = deltas.clone()
    decay **= stepping.graded / stepping.count  # so that knots do not shorten the lookahead
    reach = carries * (decay * carries.clamp(min=1) ** power).clamp(max=1)
    for k in reversed(range(stepping.count - 1)):
        errors[k].addcmul_(reach[k], errors[k + 1])
    return Sweep(times, points, values, errors, alive, carries, deltas, walker)


@torch.no_grad()
def newton_step(
    problem: Problem, field: Field, stepping: Stepping, t: Tensor, x: Tensor, streams: Streams, merge: int = 1
) -> tuple[Tensor, Tensor]:
    """Samples of u − u_θ at the starts, along paths followed to their end; and the weight left unfollowed."""
    walker = Walker(problem, field, stepping, t, x, streams, merge, jitter=bool(problem.timed_coefficients))
    total, weight = torch.zeros_like(t), torch.ones_like(t)
    left, most = weight, stepping.count * (4 if problem.horizon is None else 16)
    while walker.steps < most and left.mean() > 0.01:
        if walker.steps == most // 2:
            midway = total, left.mean()
        delta, carry = walker.advance()
        total, weight = total + weight * delta, weight * carry
        left = weight * (walker.running > 0)
    if walker.steps == most:  # the rest goes on as the second half did, a geometric series
        total = total + (total - midway[0]) * (left.mean() / (midway[1] - left.mean()).clamp(min=0.05 * midway[1]))
    return total + weight * walker.terminal_mismatch(), left
