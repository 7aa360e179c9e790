"""Method I: exact Brownian paths, with the drift moved into the source. Second order in Δτ."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from torch import Tensor

from ..paths.euler import Motion, Node, even_times, trapezoid_target, walk
from ..paths.field import Field, evaluate, slope_along
from ..paths.streams import Streams
from ..problem import Problem


@dataclass(frozen=True)
class MethodI:
    problem: Problem
    lookahead: float
    intervals: int
    difference: bool = False
    """Take μ·∇u from a difference along μ instead of autograd."""

    def objection(self) -> str | None:
        if not self.problem.diffusion.is_constant:
            return f"it needs a constant diffusion, and this one is a {self.problem.diffusion}"
        if self.difference and self.problem.uses_gradient:
            return "scheme.gradient = 'difference' gives only μ·∇u, and this problem asks for `du` itself"
        return None

    def paths(self, frozen: Field, t: Tensor, x: Tensor, streams: Streams) -> Iterator[Node]:
        times = even_times(self.problem, t, self.lookahead, self.intervals)
        return walk(self.problem, times, x, lambda t, x: Motion(), streams)

    def targets(self, field: Field, nodes: Iterable[Node]) -> Tensor:
        problem = self.problem
        gradient = not self.difference and (problem.source.uses("du") or not problem.drift.is_zero)

        def integrand(node: Node) -> tuple[Tensor, Tensor]:  # f̃ = f − μ·∇u
            u, du = evaluate(field, node.t, node.x, gradient)
            source = problem.f(node.t, node.x, u, du)
            if problem.drift.is_zero:
                return u, source
            mu = problem.mu(node.t, node.x, u, du)
            return u, source - slope_along(field, node.t, node.x, mu, du)

        return trapezoid_target(nodes, integrand)
