"""Jumps along a path, and the jump term of the equation."""

import torch
from torch import Generator, Tensor

from ..problem import Problem
from ..problem.jumps import JumpLaw
from .conditions import conditions_of
from .field import Field
from .linearise import Local
from .streams import Streams

MOST_JUMPS = 8
"""Jumps in one step. With rate·Δt ≤ 1, more happen once in a million steps."""
SAMPLES = 4


def take_jumps(problem: Problem, law: JumpLaw, t: Tensor, x: Tensor, h: Tensor, streams: Streams) -> Tensor:
    """x after a Poisson(rate·h) number of jumps, each from where the last landed, until one leaves the domain."""
    mean, conditions = law.rate(t, x) * h, conditions_of(problem)
    orders = torch.arange(1, MOST_JUMPS + 1, dtype=x.dtype, device=x.device)
    happens = streams.uniform(1) < torch.special.gammainc(orders, mean[:, None])  # P(N ≥ k)

    def block(t: Tensor, x: Tensor, happens: Tensor, generator: Generator | None) -> Tensor:
        for now in happens.unbind(1):
            if x.is_cpu and not streams.is_pure and not now.any():
                break
            if problem.absorbing is not None:
                now = now & (problem.absorbing.distance(x) < 0)
            landing = x + law.draw(t, x, generator)
            x = (landing if problem.reflection is None else conditions.land(t, landing)[0]).where(now[:, None], x)
        return x

    return streams.each(block, t, x, happens) + 0 * mean[:, None]  # carries a bad rate's NaN along


def jump_term(problem: Problem, law: JumpLaw, field: Field, at: Local, streams: Streams) -> Tensor:
    """An unbiased sample of rate·E[u(t, x + J) − u(t, x)], with the boundary data for u outside the domain.

    Drawing J is cheaper than the network. So a pool of draws gives the mean of ∇u·J, and the network is
    asked only for the rest, at one draw from each stratum of the pool sorted by ∇u·J.
    """
    (rows, dim), t, x = at.x.shape, at.t, at.x
    stratum = max(1, min(16, 512 // dim))
    pool = SAMPLES * stratum

    def block(t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        return law.draw(t.repeat_interleave(pool), x.repeat_interleave(pool, 0), generator)

    moves = streams.each(block, t, x).view(rows, pool, dim)
    linear, order = (moves @ at.du[:, :, None])[:, :, 0].sort(dim=1, stable=True)
    picked = ((streams.uniform(SAMPLES) * stratum).long() % stratum) + torch.arange(0, pool, stratum, device=x.device)
    landing = (x[:, None] + moves.take_along_dim(order.gather(1, picked)[:, :, None], 1)).flatten(0, 1)
    times = t.repeat_interleave(SAMPLES)
    landing, outside, data = conditions_of(problem).land(times, landing)
    there = field(times, landing)
    if outside is not None and data is not None:
        there = data.where(outside, there)
    rest = there.view(rows, SAMPLES) - linear.gather(1, picked)
    return law.rate(t, x) * (linear.mean(1) + rest.mean(1) - at.u)
