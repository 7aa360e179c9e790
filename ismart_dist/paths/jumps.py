"""Jumps along a path, and the jump term of the equation."""

import itertools

import torch
from torch import Generator, Tensor

from ..errors import ProblemError
from ..problem import Problem
from ..problem.functions import show_point
from ..problem.jumps import JumpKind, JumpLaw
from .conditions import conditions_of
from .field import Field
from .streams import Streams

MOST_EXPECTED = 10_000
"""Jumps in one step, which are drawn one after the other. A rate that asks for more is refused."""
MOST_KEYED = 10
"""At a mean of one, more jumps are less likely than the least uniform number that keyed streams draw."""
MOST_SAMPLES, FEWEST_POOLED, MOST_POOLED, POOLED_NUMBERS = 4, 8, 64, 256
"""Of the jump term at a node: the landings at which the network is asked, the draws that they are chosen from, and the
coordinates of all those. The fewest draws make two strata, and still cost less than the network does."""
FEWEST_JUMPS = 0.2
"""A path is made to jump at least so often within the horizon. Else no path would teach or check u where jumps land."""


def favouring_jumps(problem: Problem, mean: Tensor, h: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """Importance sampling: numbers in place of `uniform` that more often give a jump, and their likelihood ratio."""
    chance = -torch.expm1(-mean.detach().nan_to_num(0, 0, 0))
    raised = chance.maximum(FEWEST_JUMPS * h / (problem.horizon or torch.inf) * (chance > 0))
    ratio = torch.where(uniform < raised, chance / raised, (1 - chance) / (1 - raised)).where(raised > chance, 1.0)
    return torch.where(uniform < raised, uniform * ratio, 1 - (1 - uniform) * ratio), ratio


def take_jumps(
    problem: Problem,
    law: JumpLaw,
    t: Tensor,
    x: Tensor,
    h: Tensor,
    streams: Streams,
    uniform: Tensor | None = None,
    a: Tensor | None = None,
    displacements: Streams | None = None,
) -> Tensor:
    """x after a Poisson(rate·h) number of jumps, each from where the last landed, until one leaves the domain.

    The control `a` is held. Of several kinds, a later jump is left out as far as their rates have fallen. The
    `displacements` may have streams of their own.

    A graph cannot loop until no jump is left. Its paths, those of training on a GPU, take steps with rate·h ≤ 1 at
    their start, and keep to that mean. Where the rate rises within a step, that changes how errors travel along the
    path, but not the solution: δ holds the jump term itself.
    """
    mean, conditions = law.rate(t, x, a) * h, conditions_of(problem)
    finite = mean.detach().nan_to_num(0, 0, 0)
    if streams.is_pure:
        finite = finite.clamp(max=1)
    elif finite.max() > MOST_EXPECTED:
        row = int(finite.argmax())
        raise ProblemError(
            f"`jumps.rate` asks for {finite[row]:.3g} jumps in one step at {show_point({'t': t, 'x': x}, row)}, and "
            f"the most is {MOST_EXPECTED:,}. State such frequent jumps as a drift and a diffusion, or take more steps."
        )

    def block(t: Tensor, x: Tensor, mean: Tensor, uniform: Tensor, held: Tensor, generator: Generator | None) -> Tensor:
        action = None if a is None else held
        first = law.rate(t, x, action).detach()
        for order in range(1, MOST_KEYED + 1) if streams.is_pure else itertools.count(1):
            now = uniform < torch.special.gammainc(torch.full_like(mean, order), mean)  # P(N ≥ order)
            if not streams.is_pure and not now.any():
                break
            if problem.absorbing is not None:
                now = now & ~problem.has_left(x)
            landing = x + law.draw(t, x, generator, action, first)
            x = (
                landing if (problem.reflection or problem.constraint) is None else conditions.land(t, landing)[0]
            ).where(now[:, None], x)
        return x

    uniform = streams.uniform(1)[:, 0] if uniform is None else uniform
    x = (displacements or streams).each(block, t, x, finite, uniform, t if a is None else a)
    return x + 0 * mean[:, None]  # carries a NaN along


def value_after_jumps(problem: Problem, field: Field, t: Tensor, x: Tensor, moves: Tensor) -> Tensor:
    """(n, B): u after each of the `moves` (n, B, d), with the boundary data for u outside the domain."""
    times = t.repeat(len(moves))
    landing, outside, data = conditions_of(problem).land(times, (x + moves).flatten(0, 1))
    there = field(times, landing)
    return (there if outside is None or data is None else data.where(outside, there)).view(len(moves), -1)


def jump_term(
    problem: Problem,
    field: Field,
    streams: Streams | None,
    t: Tensor,
    x: Tensor,
    u: Tensor,
    du: Tensor,
    a: Tensor | None,
) -> Tensor:
    """An unbiased sample of rate·E[u(t, x + J) − u(t, x)], summed over the kinds. Only random ones need `streams`."""
    assert problem.jumps is not None
    total, kinds = torch.zeros_like(u), problem.jumps.kinds
    random = [kind for kind in kinds if kind.is_random and streams is not None]
    if fixed := [kind for kind in kinds if kind not in random]:
        moves = torch.stack([kind.representatives(t, x)[0] for kind in fixed])
        for kind, after in zip(fixed, value_after_jumps(problem, field, t, x, moves)):
            rate = kind.rate(t, x, a)
            total = total + (rate * (after - u)).where(rate != 0, 0.0)  # u need not exist where no jump leads
    if random and streams is not None:
        total = total + _sampled_term(problem, field, t, x, u, du, *_pool(random, t, x, a, streams), streams)
    return total


def _pool(kinds: list[JumpKind], t: Tensor, x: Tensor, a: Tensor | None, streams: Streams) -> tuple[Tensor, Tensor]:
    """Displacements (B, n, d), equally many of each kind, and the rate (B, n) that each stands for."""
    count = 2 * max(1, min(MOST_POOLED, max(FEWEST_POOLED, POOLED_NUMBERS // x.shape[1])) // (2 * len(kinds)))

    def block(t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        times, points = t.repeat_interleave(count), x.repeat_interleave(count, 0)
        return torch.cat([kind.draw(times, points, generator).view(len(x), count, -1) for kind in kinds], 1)

    rates = torch.stack([kind.rate(t, x, a) / count for kind in kinds], 1).repeat_interleave(count, 1)
    return streams.pooled(count, block, t, x).where(rates[:, :, None] != 0, 0.0), rates


def _sampled_term(
    problem: Problem,
    field: Field,
    t: Tensor,
    x: Tensor,
    u: Tensor,
    du: Tensor,
    moves: Tensor,
    rates: Tensor,
    streams: Streams,
) -> Tensor:
    """A sample of Σ rate·[u(t, x + J) − u] over a pool of `moves`.

    Drawing J is cheaper than the network. So the whole pool gives the sum of rate·∇u·J, and the network is asked only
    for the rest: at one move from each of a few strata of equal rate, sorted by ∇u·J, however many kinds there are.
    """
    samples = max(1, min(MOST_SAMPLES, rates.shape[1] // MOST_SAMPLES))
    linear = (moves @ du[:, :, None])[:, :, 0]
    order = linear.detach().argsort(dim=1, stable=True)
    sums = rates.detach().gather(1, order).cumsum(1)
    stratum = sums[:, -1:] / samples
    levels = (streams.uniform(samples) + torch.arange(samples, device=x.device)) * stratum
    picked = order.gather(1, (sums[:, None, :-1] < levels[:, :, None]).sum(2))
    chosen, rate = moves.take_along_dim(picked[:, :, None], 1).transpose(0, 1), rates.gather(1, picked)
    rest = value_after_jumps(problem, field, t, x, chosen).T - u[:, None] - linear.gather(1, picked)
    weight = rate * (stratum / rate.detach().where(rate > 0, 1.0))  # `stratum`, with the slope of its own kind's rate
    return (rates * linear).sum(1) + (weight * rest.where(rate > 0, 0.0)).sum(1)
