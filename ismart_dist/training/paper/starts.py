"""Where and when the paths of the paper's methods start."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ...paths.euler import Motion, walk
from ...paths.field import Field, scale_of
from ...paths.linearise import has_free_drift, linearise
from ...paths.streams import Streams
from ...problem import Problem
from ...problem.regions import Line, Region, Shells
from ..settings import Scheme

STOPS = 16
"""The places on a characteristic that serve as starts."""
AT_TIME_ZERO = 0.1
"""The law of times is stretched this share of the horizon below zero and cut off there, since a regression is least
accurate at the edge of its data."""
LARGEST_LOG_WEIGHT = 8.0
"""With larger weights, the region itself would all but drop out of the regression."""


class Starts(NamedTuple):
    t: Tensor
    x: Tensor
    weight: Tensor
    """In the regression."""

    def column(self, index: int) -> "Starts":
        return Starts(*(part[:, index] for part in self))


@cache
def _own_law(sampler: str, radius: float) -> Region | None:
    """Made once, so that its constants go to a GPU once."""
    return {"shells": Shells(radius=radius), "diagonal": Line(-radius, radius)}.get(sampler)


def draw_beta_starts(problem: Problem, scheme: Scheme, streams: Streams, progress: float) -> tuple[Tensor, Tensor]:
    """t ~ T·Beta(α, 1), which is T·U^(1/α). α falls evenly from 10, and is 1 from `scheme.uniform_from` on.

    The share `scheme.moved` of the points is drawn for an earlier time and carried to t, so that the network also
    learns u where the targets ask for it.
    """
    law = _own_law(scheme.sampler, scheme.radius) or problem.region
    x = streams.each(law.draw, streams.blank(problem.dim))
    alpha = max(1, 10 * (1 - progress * (0.9 / scheme.uniform_from)))
    t = (problem.horizon or 0.0) * streams.uniform(1)[:, 0] ** (1 / alpha)
    if problem.horizon is None:
        return t, x
    if scheme.sampler == "characteristics":
        t = (t - AT_TIME_ZERO * (problem.horizon - t)).clamp(min=0)
    elif scheme.sampler == "paths":
        x = move_ahead(problem, torch.zeros_like(t), t, x, streams)
    elif scheme.moved:
        coin, share = streams.uniform(2).unbind(1)
        x = move_ahead(problem, (share * t).where(coin < scheme.moved, t), t, x, streams)
    return t, x


def move_ahead(problem: Problem, start: Tensor, end: Tensor, x: Tensor, streams: Streams) -> Tensor:
    """About where paths from x are at `end`: one Euler step that needs no network, since g stands in for u."""
    drift = problem.mu(start, x) if has_free_drift(problem) else None
    motion = Motion(drift, problem.g(x) if problem.diffusion.uses("u") else None)
    *_, last = walk(problem, torch.stack([start, end]), x, lambda t, x: motion, streams)
    return last.x


def linearised_motion(problem: Problem, field: Field, t: Tensor, x: Tensor) -> tuple[Motion, Tensor]:
    """The drift along which an error of `field` travels, and the rate at which it grows on the way."""
    free = problem.mu(t, x) if has_free_drift(problem) else None
    if not any(part.uses("u", "du") for part in (problem.drift, problem.source, problem.diffusion)):
        return Motion(free), torch.zeros_like(t)
    local = linearise(problem, field, t, x)
    if local.linear_drift is None:
        return Motion(free, local.u), local.growth
    return Motion(local.linear_drift if free is None else free + local.linear_drift, local.u), local.growth


def resampled(stops: Starts, streams: Streams) -> Starts:
    """As many stops (B, n, …) with the same weighted law, but with equal weights within each block of rows.

    Heavy stops are repeated and light ones dropped, by systematic resampling. Equal weights change nothing.
    """
    count, first, chosen, means = stops.t.shape[1], 0, [], []
    offsets = streams.uniform(1).double().expand(-1, count)
    for weight, offset in zip(stops.weight.split(streams.sizes), offsets.split(streams.sizes)):
        size, sums = weight.numel(), weight.double().flatten().cumsum(0)
        places = (torch.arange(size, device=sums.device) + offset.flatten()) * (sums[-1] / size)
        chosen.append(first + torch.searchsorted(sums, places, right=True).clamp(max=size - 1))
        means.append(weight.mean().expand_as(weight))
        first += size
    index = torch.cat(chosen).view(-1, count)
    return Starts(stops.t.flatten()[index], stops.x.flatten(0, 1)[index], torch.cat(means))


def along_characteristics(
    problem: Problem, field: Field, t: Tensor, x: Tensor, span: float, step: float, streams: Streams
) -> Starts:
    """(B, STOPS, …) places on paths of the linearised equation from (t, x). The solution at (t, x) depends on u there.

    The paths go on to T, or for the time `span` if there is no T, in Euler steps no longer than `step`.

    With short lookaheads, an error e of the network moves as ∂t e + b·∇e + ½Tr(σσᵀ∇²e) + c·e, where b and c are those
    of `linearised_motion`. This lowers the mean of e² under a law ρ if ρ is the density of these paths, weighted by
    exp(2∫c dτ). Under the region's law alone it need not, and a front or a growing reaction diverges.
    """
    substeps = math.ceil((problem.horizon or span) / (STOPS * step) - 1e-9)
    counts = torch.arange(STOPS * substeps + 1, dtype=t.dtype, device=t.device)[:, None]
    shares = (counts / substeps - streams.uniform(1)[:, 0]).clamp(min=0) / STOPS
    times = t + shares * (span if problem.horizon is None else problem.horizon - t)
    growths: list[Tensor] = []

    def motion_at(t: Tensor, x: Tensor) -> Motion:
        motion, growth = linearised_motion(problem, field, t, x)
        growths.append(growth)
        if motion.drift is not None:  # a wrong network must not throw a path out of the cloud in one step
            reach = (motion.drift / scale_of(field, x)).square().mean(1, keepdim=True).sqrt() * step
            motion.drift = motion.drift / reach.clamp(min=1)
        return motion

    kept = [node.x for k, node in enumerate(walk(problem, times, x, motion_at, streams)) if k % substeps == 0]
    growth = torch.stack(growths)
    twice_integral = (times.diff(dim=0) * (growth[:-1] + growth[1:])).cumsum(0)[substeps - 1 :: substeps]
    weight = twice_integral.clamp(0, LARGEST_LOG_WEIGHT).exp()
    return resampled(Starts(times[substeps::substeps].T, torch.stack(kept[1:], 1), weight.T), streams)


def by_turns(t: Tensor, x: Tensor, stops: Starts, streams: Streams) -> Starts:
    """(B, 2·STOPS, …): in each row its `stops`, and between them its points (t, x) of the region.

    Rows begin at random places, so each column is a batch that holds both kinds, and early and late stops.
    """
    turns = torch.arange(2 * STOPS, device=t.device)
    order = ((streams.uniform(1) * len(turns)).long() + turns) % len(turns)
    rows, fresh = torch.arange(len(t), device=t.device)[:, None], (t, x, torch.ones_like(t))
    return Starts(*(torch.stack(pair, 2).flatten(1, 2)[rows, order] for pair in zip(fresh, stops)))
