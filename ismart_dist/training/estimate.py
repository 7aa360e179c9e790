"""The error over the region, estimated by all ranks together."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..parallel import Grid, World
from ..problem import Problem
from ..schemes.streams import Key
from ..solution.sizing import rows_at_once
from ..solution.verify import Tally
from .recipe import Plan


@dataclass(frozen=True)
class Size:
    """The relative L2 norm of a quantity that is known up to Monte Carlo noise."""

    best: float
    lower: float
    upper: float

    @classmethod
    def of(cls, mean: Tensor, stderr: Tensor, scale: float) -> "Size":
        """mean² − stderr² is unbiased for the square. The bounds are two standard deviations."""
        square, noise = float((mean.square() - stderr.square()).mean()), stderr.square()
        doubt = float((2 * noise.square() + 4 * noise * (mean.square() - noise).clamp(min=0)).sum().sqrt()) / len(mean)
        best, upper = max(square, doubt / 2), max(square, 0.0) + 2 * doubt
        return cls(*(value**0.5 / scale for value in (best, max(square - 2 * doubt, 0.0), upper)))


class Survey:
    """Fixed points of the region, half at t = 0 and half spread over the interval."""

    def __init__(self, problem: Problem, network: nn.Module, plan: Plan, world: World, key: Key) -> None:
        template = next(network.parameters())
        block = max(2, min(plan.grid.starts * plan.grid.paths, 2 * rows_at_once(problem, network, plan.stepping)))
        points = max(2, min(48, block // 2))
        x = problem.region.sample(points, problem.dim, seed=key[-1], dtype=template.dtype).to(template.device)
        t = (torch.linspace(-0.9, 0.9, points).clamp(min=0) * (problem.horizon or 0.0)).to(x)
        self.world, self.key, self.batches = world, key, 0
        self.grid = Grid(points, 2 * block // points, block)
        self._own, self.tally = (Tally(problem, network, plan.stepping, t, x) for _ in range(2))
        with torch.no_grad():
            self.scale = float(network(t, x).square().mean().sqrt()) or 1.0

    def extend(self) -> None:
        """Follow one more batch of paths, which costs about six rounds' targets."""
        for chunk in self.grid.chunks(self.world.rank, self.world.size, 1):
            for block in chunk:
                self._own.add(block, (*self.key, self.batches))
        self.batches += 1
        sums = self.world.sum(self._own.sums.flatten().tolist())
        self.tally.sums = torch.tensor(sums, dtype=torch.float64).view_as(self._own.sums)

    @property
    def error(self) -> Size:
        return Size.of(*self.tally.error(), self.scale)

    @property
    def bias(self) -> Size:
        return Size.of(*self.tally.bias(), self.scale)

    def summary(self) -> dict[str, float | bool | int]:
        return {
            "relative": self.error.best,
            "upper": self.error.upper,
            "time_step_bias": self.bias.best,
            "reliable": bool(self.tally.reliable().double().mean() >= 0.75),
            "points": self.grid.starts,
            "paths": self.tally.paths,
        }
