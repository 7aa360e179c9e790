"""The error over the region, estimated by all ranks together."""

import copy
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..paths.staged import Staged
from ..paths.stepping import Stepping
from ..paths.streams import Key
from ..runtime import Block, Grid, World
from ..solution.sizing import rows_at_once
from ..solution.tally import BIAS, ERROR, LEFT, REMAINDER, Tally, moments
from ..solution.value import Value
from ..targets.newton import Patience
from .screening import Chosen

FOLDED_COLUMNS = 1024
"""The errors of ∇u are folded into this many numbers a point, which keeps their norm to about 2%."""
NOISE_MARGIN, SCATTER_MARGIN = 1.65, 2.5
"""Standard deviations for a bound that holds 19 times in 20. Squared errors are skewed from point to point."""
MANY_POINTS = 8
"""From so many, the scatter between the points measures the doubt of their mean."""


@dataclass(frozen=True)
class Size:
    """The relative L2 norm of a quantity that is known at some points, up to Monte Carlo noise."""

    square: float
    """Unbiased for its square, and so perhaps negative."""
    noise: float
    """The standard deviation of `square` that comes from the paths."""
    scatter: float = 0.0
    """And that which comes from the choice of points."""
    growth: float = 0.0
    """What the variance from the paths gains for each unit by which the true square is larger."""

    @classmethod
    def of(cls, mean: Tensor, stderr: Tensor, scale: float, weights: Tensor | None = None) -> "Size":
        """From (points,) or (points, columns). mean² − stderr² is the mean product of two different paths."""
        mean, variance = (part.reshape(len(part), -1) / scale for part in (mean, stderr))
        variance = variance.square()
        weights = torch.full_like(mean[:, 0], 1 / len(mean)) if weights is None else weights
        squares = (mean.square() - variance).sum(1)
        spread = 2 * variance.square().sum(1) + 4 * squares.clamp(min=0) * variance.mean(1)
        growth = 4 * float(weights.square() @ variance.mean(1))
        return cls(float(weights @ squares), float(weights.square() @ spread) ** 0.5, growth=growth)

    @property
    def best(self) -> float:
        """What lies below the noise is not taken for zero."""
        return max(self.square, self.noise / 4) ** 0.5

    @property
    def lower(self) -> float:
        return max(self.square - 2 * self.noise, 0.0) ** 0.5

    @property
    def upper(self) -> float:
        """With the noise that the estimate would have if the bound were the truth, as in Wilson's interval."""
        margin = math.hypot(NOISE_MARGIN * self.noise, SCATTER_MARGIN * self.scatter)
        half = NOISE_MARGIN**2 * self.growth / 2
        return (max(self.square, 0.0) + half + math.hypot(half, margin)) ** 0.5


class Comparison(NamedTuple):
    """With another network. All are relative."""

    distance: float
    excess: float
    """Of its squared error over that of the surveyed one."""
    noise: float
    """Of `excess`. It is far less than that of either error, since both networks meet the same paths."""


class Survey:
    """Newton samples at the first so many of the `chosen` points, any first part of which stands for the region."""

    def __init__(
        self,
        staged: Staged,
        stepping: Stepping,
        chosen: Chosen,
        world: World,
        key: Key,
        ranks: int,
        patience: Patience,
        closing: bool = False,
        gradient: bool = False,
        rounds_left: float = 0.0,
    ) -> None:
        """`ranks` share a batch. Only a `closing` survey has random times. `rounds_left` is of the cycle."""
        problem, columns = staged.problem, gradient * min(staged.problem.moving, FOLDED_COLUMNS)
        self.chosen, self.world, self.key, self.ranks, self.rounds_left = chosen, world, key, ranks, rounds_left
        self._own = Tally(problem, staged.network, stepping, chosen.t, chosen.x, staged, columns, closing, patience)
        self.tally = copy.copy(self._own)  # with the sums of all ranks
        self.points = self.batches = 0
        self._block = staged.rows or 1

    @property
    def concentration(self) -> float:
        return self.chosen.concentration

    def rows_of_walk(self, gradient: bool) -> int:
        """The most paths that are followed at once. They fill whole blocks, since a part of one costs as much."""
        own = self._own
        most = rows_at_once(own.problem, own.network, own.stepping, gradient and bool(own.stepping.pathwise))
        return max(1, most // self._block) * self._block

    def extend(self, points: range, paths: int, gradient: bool = False, value: bool = True) -> None:
        """Follow one more batch: so many `paths` from each of these points."""
        own = self._own
        for block in self._blocks(points, paths, self.rows_of_walk(gradient)):
            if value:
                own.add(block, (*self.key, self.batches), gradient)
            else:
                own.add_slopes(block, (*self.key, self.batches))
        self.points, self.batches = max(self.points, points.stop * value), self.batches + 1
        self._gather()

    def probe(self, points: range, probes: int) -> None:
        """Measure what the Newton step drops."""
        for block in self._blocks(points, probes, self._own.probes_at_once):
            self._own.add_probes(block, self.key)
        self._gather()

    def _blocks(self, points: range, paths: int, most_rows: int) -> list[Block]:
        """Each rank's share in as few pieces as fit, since a small piece costs as much as a large one."""
        grid = Grid(len(points), paths, min(-(-len(points) // self.ranks) * paths, most_rows))
        mine = (block for chunk in grid.chunks(self.world.rank, self.world.size, 1) for block in chunk)
        return [replace(block, first_start=points.start + block.first_start) for block in mine]

    def _gather(self) -> None:
        """Points that were drawn more than once, as all those of a `Point` are, pool their paths."""
        owner = self.chosen.owner
        for name in ("sums", "slopes"):
            own = getattr(self._own, name)
            if self.world.size > 1:
                own = torch.tensor(self.world.sum(own.flatten().tolist()), dtype=torch.float64).view_as(own)
            setattr(self.tally, name, torch.zeros_like(own).index_add_(2, owner, own)[:, :, owner])

    def _weights(self, later: bool, among: Tensor | None = None) -> Tensor:
        """Of the draws at t = 0, or of the `later` ones, that have been reached. They sum to about one."""
        among = torch.arange(len(self.chosen.t)) < self.points if among is None else among
        among = among & (self.chosen.later == later)
        return self.chosen.weights * among / among.sum().clamp(min=1)

    def _merged(self, weights: Tensor) -> Tensor:
        """With those of equal points given to the first of them."""
        return torch.zeros_like(weights).index_add_(0, self.chosen.owner, weights)

    def _size(self, mean: Tensor, stderr: Tensor, scale: float, weights: Tensor) -> Size:
        merged = self._merged(weights)
        if not (used := merged > 0).any():
            return Size(0.0, 0.0)
        size, shares = Size.of(mean[used], stderr[used], scale, merged[used]), merged[used] / merged.sum()
        if (count := 1 / float(shares.square().sum())) < 1.5:
            return size
        squares = (mean.square() - stderr.square()).reshape(len(mean), -1).sum(1)[used] / scale**2
        draws = torch.bincount(self.chosen.owner[weights > 0], minlength=len(weights))[used]
        total = float((merged[used] * squares - draws / draws.sum() * size.square).square().sum()) * count / (count - 1)
        # One wild path makes a point's variance large, but not its products of two paths. Many points show that.
        noise = min(size.noise, total**0.5) if count >= MANY_POINTS else size.noise
        growth = size.growth * (noise / size.noise if size.noise else 0.0)
        return Size(size.square, noise, max(0.0, total - noise**2) ** 0.5, growth)

    @property
    def _everywhere(self) -> Tensor:
        """Weights with half their sum at t = 0, and half over the interval."""
        first, later = self._weights(False), self._weights(True)
        return (first + later) / 2 if later.any() else first

    @property
    def scale(self) -> float:
        """The root mean square of u at t = 0."""
        return self.chosen.sizes.first

    @property
    def at_start(self) -> Size:
        return self._size(*self.tally.error(), self.scale, self._weights(False))

    @property
    def error(self) -> Size:
        """At t = 0 and over the interval, in equal parts."""
        return self._size(*self.tally.error(), self.chosen.sizes.everywhere, self._everywhere)

    def _evident(self, mean: Tensor, stderr: Tensor, weights: Tensor, scale: float) -> tuple[Size, float]:
        """A size, and how much of it stands out of the noise. What has one sign shows in its mean long before."""
        size, merged = self._size(mean, stderr, scale, weights), self._merged(weights)
        level = float((merged @ mean).abs() - 2 * (merged * stderr).norm()) / scale
        return size, max(size.lower, level)

    @property
    def bias(self) -> Size:
        """The change from halving the step, with its `lower` raised to what its mean shows."""
        size, least = self._evident(*self.tally.bias(), self._everywhere, self.chosen.sizes.everywhere)
        return replace(size, square=max(size.square, least**2 + 2 * size.noise)) if least > size.lower else size

    @property
    def evident_bias(self) -> float:
        return self._evident(*self.tally.bias(), self._weights(False), self.scale)[1]

    @property
    def remainder(self) -> tuple[float, float]:
        """What the Newton step evidently drops at t = 0, and what a bound must allow for.

        Where there is a choice, a few nodes may hold all of it. Its mean is then no larger than its noise, but counts.
        """
        weights, (mean, stderr) = self._weights(False, self.tally.sums[REMAINDER, 0] > 1), self.tally.remainder()
        evident, problem = self._evident(mean, stderr, weights, self.scale)[1], self.tally.problem
        noise = (self._merged(weights) * stderr).norm()
        return evident, max(evident, float((weights @ mean).abs() - noise * (not problem.has_policy)) / self.scale)

    @property
    def unfollowed(self) -> float:
        """What paths that reached no end may hide: their weight, times the error where they stand.

        That may be all of u's range. But before a horizon it is the error e of later times, which the later points show
        up to their own weight w that is left: e ≤ found + w·e.
        """
        left, later = moments(self.tally.sums[LEFT]), self._weights(True)
        largest = self.tally.sizes.largest if left[0].any() else 0.0
        if later.any() and (ended := float(later @ (1 - left[0]) / later.sum())) > 0:
            largest = min(largest, self._size(*self.tally.error(), 1.0, later).upper / ended)
        size = self._size(*left, self.scale, self._weights(False))
        return largest * max(size.square, 0.0) ** 0.5

    @property
    def step_noise(self) -> float:
        """The variance that the training's steps have beyond steps of half the length, relative to that of those."""
        extra, fine = (float(self._everywhere @ moments(self.tally.sums[kind])[1].square()) for kind in (BIAS, ERROR))
        return extra / fine if fine else 0.0

    @property
    def mean_error(self) -> tuple[float, float]:
        """At t = 0, as a share of the mean of |u|; and its standard error."""
        weights, (mean, stderr) = self._weights(False), self.tally.error()
        size = float(weights @ self.chosen.u.abs()) or 1.0
        merged = self._merged(weights)
        return float(weights @ mean) / size, float((merged * stderr).norm()) / size

    @property
    def shape(self) -> Size | None:
        """std(error) / std(u) at t = 0; None where the region shows no shape, as a Point does not."""
        weights, (mean, stderr), spread = self._weights(False), self.tally.error(), self.chosen.sizes.spread
        if (count := int((weights > 0).sum())) < 4 or not spread > 1e-5 * self.scale:
            return None
        centred = (mean - weights @ mean / weights.sum()) * (count / (count - 1)) ** 0.5
        return self._size(centred, stderr, spread, weights)

    @property
    def gradient(self) -> Size | None:
        """The relative L2 error of ∇u at t = 0."""
        if not self.tally.slopes.numel() or not self.chosen.sizes.slope > 0:
            return None
        weights = self._weights(False, self.tally.slopes[ERROR, 0, :, 0] > 1)
        return self._size(*self.tally.gradient_error(), self.chosen.sizes.slope, weights) if weights.any() else None

    @torch.no_grad()
    def compared(self, other: Value) -> Comparison:
        (mean, stderr), weights, scale = self.tally.error(), self._everywhere, self.chosen.sizes.everywhere
        rows = rows_at_once(self.tally.problem, self.tally.network)
        batches = zip(self.chosen.t[: self.points].split(rows), self.chosen.x[: self.points].split(rows))
        gap = torch.zeros_like(mean)
        gap[: self.points] = self.chosen.u[: self.points] - torch.cat([other(*batch) for batch in batches]).cpu()
        noise = 2 * self._merged(weights) * gap * stderr
        figures = (weights @ gap.square()).sqrt() * scale, weights @ (gap * (gap + 2 * mean)), noise.norm()
        return Comparison(*(float(figure) / scale**2 for figure in figures))
