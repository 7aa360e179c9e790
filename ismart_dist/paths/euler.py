"""Euler–Maruyama paths on a given grid, shared by the paper's three methods."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..problem import Problem
from .conditions import Segment, conditions_of
from .conditions.absorbing import clearance
from .jumps import take_jumps
from .streams import Streams


@dataclass
class Motion:
    """What moves a path at a node: its drift, and the solution there if it was needed."""

    drift: Tensor | None = None
    u: Tensor | None = None
    du: Tensor | None = None


@dataclass
class Node:
    t: Tensor
    x: Tensor
    motion: Motion
    h: Tensor
    """The length of the step that led here."""
    alive: Tensor
    """The share of the path that no wall has taken yet."""
    payoff: Tensor
    """The boundary data collected on that step, times the chance of leaving on it."""


def walk(
    problem: Problem, times: Tensor, x: Tensor, motion_at: Callable[[Tensor, Tensor], Motion], streams: Streams
) -> Iterator[Node]:
    """The nodes of X' = X + drift·h + σ√h·Z (+ jumps) on `times` (J + 1, B), the start first."""
    zero, walls, side = torch.zeros_like(times[0]), problem.walls, streams.fork(0)
    conditions = conditions_of(problem)
    node = Node(times[0], x, motion_at(times[0], x), zero, zero + 1, zero)
    yield node
    for t in times[1:]:
        h, alive, payoff = t - node.t, node.alive, zero
        sigma = problem.diffusion.at(node.t, node.x, node.motion.u)
        x = torch.addcmul(node.x, sigma(streams.normal(problem.diffusion.noise_dim)), h.sqrt()[:, None])
        if node.motion.drift is not None:
            x = x.addcmul_(node.motion.drift, h[:, None])
        if walls is not None:
            segment = Segment(
                node.t, node.x, t, x, conditions.place(x), clearance(problem, problem.absorbing or walls, node.x, sigma)
            )
            outcome = conditions.apply(segment, zero, None)
            payoff, alive = alive * outcome.change, alive * outcome.weight
            x = segment.x.where(alive[:, None] != 0, node.x)
        if problem.jumps is not None:
            x, outside, data = conditions.land(t, take_jumps(problem, problem.jumps, t, x, h, side))
            if outside is not None and data is not None:
                payoff, alive = payoff + alive * outside * data, alive * ~outside
                x = node.x.where(outside[:, None], x)
        node = Node(t, x, motion_at(t, x), h, alive, payoff)
        yield node


def even_times(problem: Problem, t: Tensor, lookahead: float, intervals: int) -> Tensor:
    """(intervals + 1, B) even times from t over min(lookahead, T − t)."""
    end = (t + lookahead).clamp(max=problem.horizon or torch.inf)
    return torch.lerp(t, end, torch.linspace(0, 1, intervals + 1, dtype=t.dtype, device=t.device)[:, None])


def trapezoid_target(nodes: Iterable[Node], integrand: Callable[[Node], tuple[Tensor, Tensor]]) -> Tensor:
    """ξ = u(end) − ∫ source dτ + boundary data, where `integrand` gives (u, source) at a node."""
    total = before = value = torch.zeros(())
    for node in nodes:
        u, source = integrand(node)
        value, after = node.alive * u, node.alive * source
        total = total + node.payoff - node.h * (before + after) / 2
        before = after
    return total + value
