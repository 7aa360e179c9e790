"""Exercise at any time. The network holds the value C of going on for one more step, and u = max(C, payoff).

Taking that maximum at the end of each step gives a Bermudan option, whose error is of first order in the step: a path
that is found in the region of exercise should have stopped a little earlier. So it is paid back a share of what waiting
cost it over that step. That cost is taken from the payoff, and never from C. So it stays of the order of the step
where u or the payoff jumps, and errors of C where the holder stops reach no other point.

What is left is an error of order √h in ∇u, within one step of the free boundary. So steps shorten there, as at a wall.

Where the payoff steps in time, or an event happens, the holder may also stop an instant before.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...problem import Problem
from ...problem.constants import GAP
from ...problem.diffusion import Action
from ...problem.functions import watch_values
from ...problem.stopping import Obstacle
from ..field import Field, dot, value_and_gradient
from .condition import Condition, Outcome, Pick, Segment
from .dates import Dates

REFUND = 1 / 3
"""Of the cost of waiting. With this share, the term of first order vanishes at a smooth free boundary: on a fine grid,
puts with 32 steps then have a mean error below 1e-4, against 2e-3 to 7e-3 for the plain maximum."""
INSTANT = 2 * GAP
"""As a share of the horizon. It reaches across the pair of knots at a step in time."""


def time_to_boundary(
    problem: Problem, t: Tensor, x: Tensor, u: Tensor, du: Tensor, sigma: Action, waiting: Tensor
) -> Tensor:
    """The time in which a path covers half its distance to the free boundary; zero where the holder stops.

    With smooth fit, the lead of u over the payoff is waiting·(distance/σ)², where `waiting` is the cost of waiting per
    unit time. So both that and the lead's slope tell the distance. The first fails where the payoff is flat, and the
    second where the lead is largest or there is no noise, so the nearer one counts.
    """
    obstacle = problem.obstacle
    assert obstacle is not None
    payoff, slope = value_and_gradient(obstacle.payoff, t, x)
    lead = (obstacle.sign * (u - payoff)).clamp(min=0)
    variance = problem.diffusion.variance_along(sigma, du - slope).maximum(4 * lead * waiting)
    return (lead.square() / variance).nan_to_num(0.0)


@torch.no_grad()
def waiting_cost(obstacle: Obstacle, segment: Segment, shift: Tensor, kick: Tensor, source: Tensor) -> Tensor:
    """What the holder loses by taking the payoff at the end of a step that leads to `segment.x`, and not at its start.

    `shift` is the step's drift, `source` its integral of the source, and `kick` a fresh sample of its noise. The
    curvature of the payoff is taken from its slopes, so a jump in x, at which every path would stop, adds nothing.
    """
    t, x = segment.t, segment.x.detach()
    with watch_values(False):  # paths need never go to these points
        up, down = value_and_gradient(obstacle.payoff, t.repeat(2), torch.cat([x + kick, x - kick]))[1].chunk(2)
        loss = obstacle.payoff(segment.start_t, x - shift) - obstacle.payoff(t, x) - dot(up - down, kick) / 4
    return (obstacle.sign * (loss + source)).nan_to_num(0, 0, 0).clamp(min=0)


@dataclass(frozen=True)
class Exercise(Condition):
    problem: Problem
    dates: Dates | None
    """They act between the choice just before the end of a step and the choice at it."""

    def routed(self, segment: Segment, field: Field | None, pick: Pick) -> Segment:
        return segment if self.dates is None else self.dates.routed(segment, field, pick)

    def apply(self, segment: Segment, u: Tensor, field: Field | None) -> Outcome:
        obstacle, horizon, moves = self.problem.obstacle, self.problem.horizon, segment.t > segment.start_t
        assert obstacle is not None
        payoff, stays = obstacle.payoff(segment.t, segment.after), None
        stops = (obstacle.sign * (payoff - u) > 0) & moves
        if segment.waiting is not None:
            plain = moves if horizon is None else segment.t < horizon
            plain = plain if segment.dated is None else plain & ~segment.dated
            payoff = payoff + obstacle.sign * REFUND * segment.waiting * plain
        worth, weight = payoff.where(stops, u), (~stops).to(u.dtype)
        if self.dates is not None:
            event = self.dates.apply(segment, worth, field)
            worth, weight, stays = worth + event.change, weight * event.weight, event.stays
        if horizon is not None and (self.dates is not None or obstacle.coefficient.uses("t")):
            before = obstacle.payoff((segment.t - INSTANT * horizon).maximum(segment.start_t), segment.x)
            stops = (obstacle.sign * (before - worth) > 0) & moves
            worth, weight = before.where(stops, worth), weight * ~stops
        return Outcome(worth - u, weight, stays)
