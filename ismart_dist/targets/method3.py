"""Method III: freeze part of the nonlinearity in the drift, and compensate in the source. First order."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..paths.euler import Motion, Node, even_times, trapezoid_target, walk
from ..paths.field import Field, evaluate, slope_along, slopes
from ..paths.streams import Streams
from ..problem import Problem

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def phi(problem: Problem, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
    """φ = ∫₀¹ ∇_p f(t, x, u, s∇u) ds, by Gauss's rule: exact while f is of degree 8 or less in ∇u."""
    total = torch.zeros_like(du)
    if problem.source.uses("du"):
        for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist()):
            with torch.enable_grad():
                p = (du * ((node + 1) / 2)).requires_grad_()
                total.add_(slopes(problem.f(t, x, u, p), p)[0], alpha=weight / 2)
    return total


@dataclass(frozen=True)
class MethodIII:
    problem: Problem
    lookahead: float
    intervals: int
    alpha: float
    difference: bool = False
    """Take μ·∇u from a difference instead of autograd, unless μ or f asks for ∇u itself."""
    fresh: bool = False
    """The paths serve one step, so the targets' network is the frozen one, and its values can be handed on."""

    def objection(self) -> str | None:
        if self.problem.diffusion.uses("u"):
            return "it keeps paths while the network changes, so the diffusion may not depend on u"
        return None

    def paths(self, frozen: Field, t: Tensor, x: Tensor, streams: Streams) -> Iterator[Node]:
        problem = self.problem

        def motion_at(t: Tensor, x: Tensor) -> Motion:  # μ_n − α·φ_n
            u, du = evaluate(frozen, t, x, problem.uses_gradient)
            mu = problem.mu(t, x, u, du)
            if du is None:
                return Motion(mu)
            drift = mu - self.alpha * phi(problem, t, x, u, du)
            return Motion(drift, u, du) if self.fresh else Motion(drift)

        return walk(problem, even_times(problem, t, self.lookahead, self.intervals), x, motion_at, streams)

    def targets(self, field: Field, nodes: Iterable[Node]) -> Tensor:
        def integrand(node: Node) -> tuple[Tensor, Tensor]:  # f̃ = f − α·φ_n·∇u − (μ − μ_n)·∇u
            assert node.motion.drift is not None
            u, du = node.motion.u, node.motion.du
            if u is None:
                u, du = evaluate(field, node.t, node.x, self.problem.uses_gradient or not self.difference)
            missing = self.problem.mu(node.t, node.x, u, du) - node.motion.drift
            return u, self.problem.f(node.t, node.x, u, du) - slope_along(field, node.t, node.x, missing, du)

        return trapezoid_target(nodes, integrand)
