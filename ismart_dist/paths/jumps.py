"""Jumps along a path, and the jump term of the equation."""

import itertools

import torch
from torch import Generator, Tensor

from ..errors import ProblemError
from ..problem import Problem
from ..problem.functions import show_point
from ..problem.jumps import JumpLaw
from .conditions import conditions_of
from .field import Field
from .linearise import Local
from .streams import Streams

MOST_EXPECTED = 10_000
"""Jumps in one step, which are drawn one after the other. A rate that asks for more is refused."""
MOST_KEYED = 10
"""At a mean of one, more jumps are less likely than the least uniform number that keyed streams draw."""
SAMPLES = 4
FEWEST_JUMPS = 0.2
"""A path is made to jump at least so often within the horizon. Else no path would teach or check u where jumps land."""


def favouring_jumps(problem: Problem, mean: Tensor, h: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """Importance sampling: numbers in place of `uniform` that more often give a jump, and their likelihood ratio."""
    chance = -torch.expm1(-mean.detach().nan_to_num(0, 0, 0))
    raised = chance.maximum(FEWEST_JUMPS * h / (problem.horizon or torch.inf) * (chance > 0))
    ratio = torch.where(uniform < raised, chance / raised, (1 - chance) / (1 - raised)).where(raised > chance, 1.0)
    return torch.where(uniform < raised, uniform * ratio, 1 - (1 - uniform) * ratio), ratio


def take_jumps(
    problem: Problem, law: JumpLaw, t: Tensor, x: Tensor, h: Tensor, streams: Streams, uniform: Tensor | None = None
) -> Tensor:
    """x after a Poisson(rate·h) number of jumps, each from where the last landed, until one leaves the domain.

    A graph cannot loop until no jump is left. Its paths, those of training on a GPU, take steps with rate·h ≤ 1 at
    their start, and keep to that mean. Where the rate rises within a step, that changes how errors travel along the
    path, but not the solution: δ holds the jump term itself.
    """
    mean, conditions = law.rate(t, x) * h, conditions_of(problem)
    finite = mean.detach().nan_to_num(0, 0, 0)
    if streams.is_pure:
        finite = finite.clamp(max=1)
    elif finite.max() > MOST_EXPECTED:
        row = int(finite.argmax())
        raise ProblemError(
            f"`jumps.rate` asks for {finite[row]:.3g} jumps in one step at {show_point({'t': t, 'x': x}, row)}, and "
            f"the most is {MOST_EXPECTED:,}. State such frequent jumps as a drift and a diffusion, or take more steps."
        )

    def block(t: Tensor, x: Tensor, mean: Tensor, uniform: Tensor, generator: Generator | None) -> Tensor:
        for order in range(1, MOST_KEYED + 1) if streams.is_pure else itertools.count(1):
            now = uniform < torch.special.gammainc(torch.full_like(mean, order), mean)  # P(N ≥ order)
            if not streams.is_pure and not now.any():
                break
            if problem.absorbing is not None:
                now = now & (problem.absorbing.distance(x) < 0)
            landing = x + law.draw(t, x, generator)
            x = (landing if problem.reflection is None else conditions.land(t, landing)[0]).where(now[:, None], x)
        return x

    uniform = streams.uniform(1)[:, 0] if uniform is None else uniform
    return streams.each(block, t, x, finite, uniform) + 0 * mean[:, None]  # carries a NaN along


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
