"""Method II: Euler–Maruyama with the current network in μ and σ. First order in Δτ."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..paths.euler import Motion, Node, walk
from ..paths.field import Field, evaluate
from ..paths.streams import Streams
from ..problem import Problem


@dataclass(frozen=True)
class MethodII:
    problem: Problem
    lookahead: float
    """The longest lookahead: the horizon, unless the problem is stationary."""
    time_step: float

    @property
    def intervals(self) -> int:
        return max(1, math.ceil(self.lookahead / self.time_step - 1e-9))

    def objection(self) -> str | None:
        return None

    def paths(self, frozen: Field, t: Tensor, x: Tensor, streams: Streams) -> Iterator[Node]:
        problem = self.problem

        def motion_at(t: Tensor, x: Tensor) -> Motion:
            u, du = evaluate(frozen, t, x, problem.uses_gradient)
            return Motion(problem.mu(t, x, u, du), u, du)

        # A last, shorter step ends each path exactly at T; the steps after it have length zero.
        steps = torch.arange(self.intervals + 1, dtype=t.dtype, device=t.device)[:, None]
        times = (t + self.time_step * steps).clamp(max=problem.horizon or torch.inf)
        if t.device.type == "cpu":
            times = times[: 1 + max(1, int((times.diff(dim=0) > 0).any(1).sum()))]
        return walk(problem, times, x, motion_at, streams)

    def targets(self, field: Field, nodes: Iterable[Node]) -> Tensor:
        """The mean over j of u(X_j) − Σ_{l ≤ j} Δτ·f(X_l). The paths carry the network's values."""
        running = total = count = torch.zeros(())
        for node in nodes:
            u, du = node.motion.u, node.motion.du
            assert u is not None
            running = running + node.payoff - node.h * node.alive * self.problem.f(node.t, node.x, u, du)
            total, count = total + (node.h > 0) * (node.alive * u + running), count + (node.h > 0)
        assert u is not None
        return (total / count.clamp(min=1)).where(count > 0, u)

    def targets_at_nodes(self, nodes: Sequence[Node]) -> tuple[Tensor, Tensor]:
        """`targets` for the rest of each path from every node but the last, and the chance that it is running there.

        Both are (J, B). The first row is for the starts.
        """
        columns = []
        for node in nodes[1:]:
            u, du = node.motion.u, node.motion.du
            assert u is not None
            gain = node.payoff - node.h * node.alive * self.problem.f(node.t, node.x, u, du)
            columns.append(((node.h > 0).to(u.dtype), node.alive * u, gain))
        moves, value, gain = (torch.stack(column) for column in zip(*columns))
        running, alive = gain.cumsum(0), torch.stack([node.alive for node in nodes[:-1]])
        total, count = (part.flip(0).cumsum(0).flip(0) for part in (moves * (value + running), moves))
        targets = (total / count.clamp(min=1) - (running - gain)) / alive
        return targets.where(alive * moves > 0, 0.0), alive * moves
