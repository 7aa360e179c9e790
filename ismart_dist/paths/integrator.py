"""Paths of the equation itself, with no network in them: what `bounds` and `simulate` stand on.

A step is Platen's derivative-free scheme, with one vector of random signs in place of a sum over all sources of noise.
Its weak order is two for a diagonal or constant σ, and one, with a small constant, for any other. With walls or jumps
it is one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem
from .conditions import Segment, conditions_of
from .conditions.absorbing import clearance
from .conditions.dates import greedy
from .field import Field
from .jumps import take_jumps
from .linearise import has_free_drift
from .streams import Streams


class Passage(NamedTuple):
    """Being at the start is worth the mean of gain + discount·u(x)."""

    x: Tensor
    gain: Tensor
    discount: Tensor

    def then(self, later: "Passage") -> "Passage":
        return Passage(later.x, torch.addcmul(self.gain, self.discount, later.gain), self.discount * later.discount)


def has_second_order(problem: Problem) -> bool:
    simple = problem.diffusion.is_diagonal or problem.diffusion.is_constant
    return simple and problem.walls is None and problem.jumps is None


def move(
    problem: Problem,
    t: Tensor,
    end: Tensor,
    x: Tensor,
    streams: Streams,
    side: Streams,
    action: Tensor | None = None,
    u: Tensor | None = None,
    push: Tensor | None = None,
    **peers: Tensor,
) -> tuple[Segment, Tensor]:
    """One step from t to `end`, up to any event on that date; and its σΔB.

    The `action`, the value `u` and a further drift `push` are held. `streams` gives the Brownian motion, and `side` all
    other numbers.
    """
    h = end - t

    def drift(t: Tensor, x: Tensor) -> Tensor:
        free = problem.mu(t, x, a=action) if has_free_drift(problem) else torch.zeros_like(x)
        return free if push is None else free + push

    sigma, noise = (
        problem.diffusion.at(t, x, u, action, **peers),
        streams.normal(problem.diffusion.noise_dim) * h.sqrt()[:, None],
    )
    sigma_db, mu = sigma(noise), drift(t, x)
    drifted = torch.addcmul(x, mu, h[:, None])
    moved = drifted + sigma_db
    correction = (drift(end, moved) - mu) * (h / 2)[:, None]
    if not problem.diffusion.is_constant:
        signs = side.normal(noise.shape[1]).sign() * h.sqrt()[:, None]
        probe = sigma(signs)
        up, down = (problem.diffusion.at(end, drifted + sign * probe, u, action, **peers) for sign in (1, -1))
        ahead, behind = (problem.diffusion.at(t, x + sign * sigma_db, u, action, **peers) for sign in (1, -1))
        correction = (
            correction + (up(noise - signs) + down(noise + signs) + ahead(noise) - behind(noise) - 2 * sigma_db) / 4
        )
    moved = moved + correction.nan_to_num(0.0)
    gap = None if problem.walls is None else clearance(problem, problem.absorbing or problem.walls, x, sigma)
    dated = None if problem.calendar is None else problem.calendar.period(end) > problem.calendar.period(t)
    return Segment(t, x, end, moved, conditions_of(problem).place(moved), gap, dated), sigma_db


def advance(
    problem: Problem,
    t: Tensor,
    end: Tensor,
    x: Tensor,
    streams: Streams,
    action: Tensor | None = None,
    side: Streams | None = None,
    field: Field | None = None,
) -> tuple[Passage, Tensor]:
    """A `move`, through any event on its date and any jumps, with what it pays; and its σΔB.

    The source and the events must be linear in u, and nothing else may depend on the solution. Decisions are those that
    the `field` takes.
    """
    h, zero, side, conditions = end - t, torch.zeros_like(t), side or streams, conditions_of(problem, exercise=False)
    segment, sigma_db = move(problem, t, end, x, streams, side, action)
    segment = conditions.routed(segment, field, greedy)
    outcome = conditions.apply(segment, zero, None)
    stays = zero + 1 if outcome.stays is None else outcome.stays
    placed, after = (point.where(stays[:, None] > 0, x) for point in (segment.x, segment.after))
    (first, first_rate), (last, last_rate) = (_linear_source(problem, *at, action) for at in ((t, x), (end, placed)))
    discount = torch.exp(-h * (first_rate + last_rate) / 2)
    gain = discount * outcome.change - h * (first + stays * discount * last) / 2
    passage = Passage(after, gain, discount * outcome.weight)
    if problem.jumps is None:
        return passage, sigma_db
    landing, outside, data = conditions.land(end, take_jumps(problem, problem.jumps, end, after, h, side, a=action))
    if outside is None or data is None:
        return passage._replace(x=landing), sigma_db
    return passage.then(
        Passage(after.where(outside[:, None], landing), data * outside, (~outside).to(h.dtype))
    ), sigma_db


def _linear_source(problem: Problem, t: Tensor, x: Tensor, action: Tensor | None) -> tuple[Tensor, Tensor]:
    """c and r of f − cost = c + r·u."""
    zero = torch.zeros_like(t)
    at_zero = problem.net_source(t, x, zero, None, action)
    if not problem.source.uses("u"):
        return at_zero, zero
    size = 1 + at_zero.abs()  # so that the difference keeps its digits
    return at_zero, (problem.net_source(t, x, size, None, action) - at_zero) / size
