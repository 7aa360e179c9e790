"""The error over the region, estimated by all ranks together."""

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..errors import InputError
from ..paths.field import value_and_gradient
from ..paths.staged import Staged
from ..paths.streams import Key
from ..problem.regions import Point
from ..runtime import Grid, World
from ..solution.simulation import simulate
from ..solution.sizing import rows_at_once
from ..solution.value import Value
from ..solution.verdict import CLOSED_LOOP_GAP, USELESS
from ..solution.verify import FEWEST_POINTS, ORDER_DOUBT, Tally
from .screening import CANDIDATES, screened
from .state import Plan

MOST_POINTS = 48
GRADIENT_TURNS, WIDE = 4, 4
"""One batch in so many is differentiated. The others have up to so many times its paths, in about the same time."""
FINE_ENOUGH = 48
"""With so many steps, the closing estimate compares them with longer ones, since shorter ones would cost too much."""
CLOSED_LOOP_POINTS = 16
FOLDED_COLUMNS = 256
"""The errors of ∇u are folded into this many numbers a point, which keeps their norm to about 5%."""
BLOWN_UP, POOR_FIT = 4.0, 0.05
"""A run has blown up if u is this many times the size that the trial paths gave it, with this relative error or more.

A Newton step from such a u understates its error: on a quadcopter 30 times too large, it found 0.2.
"""


def _squares(mean: Tensor, stderr: Tensor) -> tuple[Tensor, Tensor]:
    """At each point, mean² − stderr², which is unbiased for the square, and its Monte Carlo variance."""
    noise = stderr.square()
    squares = mean.square() - noise
    return squares, 2 * noise.square() + 4 * noise * squares.clamp(min=0)


@dataclass(frozen=True)
class Size:
    """The relative L2 norm of a quantity that is known up to Monte Carlo noise."""

    best: float
    lower: float
    upper: float

    @classmethod
    def of(cls, mean: Tensor, stderr: Tensor, scale: float) -> "Size":
        """The bounds are two standard deviations."""
        squares, variances = _squares(mean, stderr)
        return cls.from_square(float(squares.mean()), float(variances.sum().sqrt()) / len(mean), scale)

    @classmethod
    def from_square(cls, square: float, doubt: float, scale: float) -> "Size":
        best, upper = max(square, doubt / 2), max(square, 0.0) + 2 * doubt
        return cls(*(value**0.5 / scale for value in (best, max(square - 2 * doubt, 0.0), upper)))


class Survey:
    """Points of the region, half at t = 0 and half spread over the interval.

    In high dimension a batch holds few of them. Each batch then takes the next group, and starts over after the last.
    """

    def __init__(
        self,
        staged: Staged,
        plan: Plan,
        world: World,
        key: Key,
        gradient: bool,
        jitter: bool,
        effort: float,
        rounds_left: float,
        ranks: int,
    ) -> None:
        """`effort` scales the paths of a batch, and `ranks` share it. `rounds_left` is of the cycle."""
        self.rounds_left = rounds_left
        problem, network, stepping = staged.problem, staged.network, plan.stepping
        self._bias_share = 1.0
        if jitter and stepping.graded >= FINE_ENOUGH:  # the finer path then has the training's steps
            stepping, self._bias_share = stepping.coarsened(), 0.5
        template, at_once = next(network.parameters()), rows_at_once(problem, network, stepping)
        block = max(2, min(plan.grid.starts * plan.grid.paths, 2 * at_once))
        block = max(2, block // (1 + gradient) // (1 + stepping.stencil))  # each makes a path far dearer
        size = max(2, min(MOST_POINTS, block // 2))
        paths = max(2, int(effort * (1 + jitter) * block) // size)
        # Each rank's share in one piece, since a small piece costs as much as a large one.
        rows = min(-(-size // ranks) * paths, rows_at_once(problem, network, stepping, gradient) if gradient else block)
        self.world, self.key, self.batches, self._groups = world, key, 0, MOST_POINTS // size
        self.grid, points = Grid(size, paths, rows), size * self._groups
        wide = max(self.grid.paths, min(WIDE * self.grid.paths, at_once * world.size // size))
        self._wide = Grid(size, wide, max(rows, size * wide // world.size)) if gradient else self.grid

        order = (torch.arange(self._groups) * 0.618 % 1).argsort().argsort()  # the first few span the interval
        shares = torch.linspace(-0.9, 0.9, points).clamp(min=0).view(size, -1).T[order].flatten()
        t = (shares * (problem.horizon or 0.0)).to(template)
        self._one_point = isinstance(problem.region, Point)
        screens = not self._one_point and CANDIDATES * points <= 2 * effort * at_once
        x = problem.region.sample(points * (CANDIDATES if screens else 1), problem.dim, key[-1], t.dtype).to(t.device)
        self._weights, self.concentration = torch.ones(points, dtype=torch.float64), 0.0
        if screens:
            x, self._weights, self.concentration = screened(
                staged, stepping, t, x.view(CANDIDATES, points, -1), world, key
            )
        self._own = Tally(
            problem, network, stepping, t, x, staged, gradient * min(problem.moving, FOLDED_COLUMNS), jitter
        )
        self.tally = copy.copy(self._own)  # `extend` gives it the sums of all ranks
        self._values = self._slopes = torch.zeros(0, dtype=torch.float64)
        self._expected = stepping.value_scale + plan.unit + float(problem.g(x).square().mean().sqrt())

    def extend(self) -> None:
        """Follow one more batch of paths, which costs about four rounds' targets."""
        own, (turn, group) = self._own, divmod(self.batches, self._groups)
        first, gradient = group * self.grid.starts, turn % GRADIENT_TURNS == 0
        for chunk in (self.grid if gradient else self._wide).chunks(self.world.rank, self.world.size, 1):
            for block in chunk:
                own.add(replace(block, first_start=first + block.first_start), (*self.key, self.batches), gradient)
        if turn == 0:
            rows = slice(first, first + self.grid.starts)
            u, du = value_and_gradient(Value(own.problem, own.network), own.t[rows], own.x[rows])
            self._values = torch.cat([self._values, u.cpu()])
            self._slopes = torch.cat([self._slopes, du[:, : own.problem.moving].norm(dim=1).cpu()])
        self.batches += 1
        sums, slopes = (
            torch.tensor(self.world.sum(part.flatten().tolist()), dtype=torch.float64).view_as(part)[:, : self.points]
            for part in (own.sums, own.slopes)
        )
        self.tally.t, self.tally.x = own.t[: self.points], own.x[: self.points]
        self.tally.sums, self.tally.slopes = sums, slopes

    @property
    def points(self) -> int:
        """Those reached so far."""
        return len(self._values)

    @property
    def has_all_points(self) -> bool:
        return self.batches >= self._groups

    @property
    def weights(self) -> Tensor:
        return self._weights[: self.points]

    @property
    def _first(self) -> Tensor:
        return (self.tally.t == 0).cpu()

    def _norm(self, values: Tensor, among: Tensor | slice = slice(None)) -> float:
        return float((self.weights * values.square())[among].mean().sqrt())

    @property
    def scale(self) -> float:
        return self._norm(self._values) or 1.0

    def _terms(self, mean: Tensor, stderr: Tensor) -> tuple[Tensor, Tensor]:
        """Weighted, so that the mean of their squares is that over the region. Equal points are pooled into one."""
        mean, stderr, first = mean * self.weights.sqrt(), stderr * self.weights.sqrt(), self._first
        if self._one_point and (count := int(first.sum())):
            leads = (first.cumsum(0) == 1) / count**0.5
            return (mean[first].sum() * leads).where(first, mean), (stderr[first].norm() * leads).where(first, stderr)
        return mean, stderr

    @property
    def error(self) -> Size:
        return Size.of(*self._terms(*self.tally.error()), self.scale)

    @property
    def bias(self) -> Size:
        """A bias often has one sign. Its mean then shows it long before its norm does."""
        mean, stderr = self.tally.bias()
        size = Size.of(*self._terms(mean, stderr), self.scale)
        level = float((self.weights @ mean).abs() - 2 * (self.weights * stderr).norm()) / self.points / self.scale
        return Size(*(max(bound, level) for bound in (size.best, size.lower, size.upper)))

    @property
    def step_noise(self) -> float:
        """The variance that the training's steps have beyond steps of half the length, relative to that of those."""
        extra, fine = (self._norm(pair[1]) for pair in (self.tally.bias(), self.tally.error()))
        return (extra / fine) ** 2 if fine else 0.0

    @property
    def shape(self) -> Size | None:
        """std(error) / std(u) at t = 0; None where the region shows no shape, as a Point does not."""
        first = self._first
        weights, values, mean, stderr = (part[first] for part in (self.weights, self._values, *self.tally.error()))
        if len(values) < 4:
            return None
        values, mean = (
            (part - weights @ part / weights.sum()) * (weights * len(part) / (len(part) - 1)).sqrt()
            for part in (values, mean)
        )
        spread = float(values.square().mean().sqrt())
        return Size.of(mean, stderr * weights.sqrt(), spread) if spread > 1e-5 * self.scale else None

    @property
    def gradient(self) -> Size | None:
        """The relative L2 error of ∇u. Its doubt is the scatter between the points, which includes their noise."""
        if not self.tally.slopes.numel() or not (scale := self._norm(self._slopes)) > 0:
            return None
        squares = self.weights * _squares(*self.tally.gradient_error())[0].sum(1)
        return Size.from_square(float(squares.mean()), float(squares.std()) / self.points**0.5, scale)

    @torch.no_grad()
    def compared(self, other: Value, factor: float) -> tuple[float, bool]:
        """The relative distance to `other`; and whether its error is less by `factor`, beyond the paths' noise."""
        tally, (mean, stderr) = self.tally, self.tally.error()
        gap = (Value(tally.problem, tally.network)(tally.t, tally.x) - other(tally.t, tally.x)).cpu()
        excess = -float((self.weights * gap * (gap + 2 * mean)).mean())
        noise = float((2 * self.weights * gap * stderr).norm()) / self.points
        return self._norm(gap) / self.scale, excess - noise > (1 - factor**-2) * (self.error.lower * self.scale) ** 2

    def size_of(self, quantity: str) -> Size:
        """The error that a tolerance on `quantity` is for. One that cannot be estimated is infinite."""
        size = self.error if quantity == "value" else self.shape if quantity == "shape" else self.gradient
        return size or Size(math.inf, math.inf, math.inf)

    def _upper(self, among: Tensor) -> float:
        """The bound for the region from some of the points, widened by how much they differ and by the time step."""
        mean, stderr = (part[among] for part in self._terms(*self.tally.error()))
        scale, (squares, variances) = self._norm(self._values, among) or 1.0, _squares(mean, stderr)
        error, scatter = Size.of(mean, stderr, scale), 0.0
        if len(mean) > 1 and not self._one_point:
            scatter = max(0.0, float(squares.var() - variances.mean()))
        doubt = 2 * (scatter / len(mean)) ** 0.5 / scale**2
        mean, stderr = (part[among] for part in self._terms(*self.tally.bias()))
        bias = Size.of(mean, stderr, scale).lower
        return (error.best**2 + math.hypot(error.upper**2 - error.best**2, doubt)) ** 0.5 + ORDER_DOUBT * bias

    @torch.no_grad()
    def _closed_loop(self) -> tuple[float, float] | None:
        """By what share the cost of following the feedback from t = 0 exceeds u there, and its standard error."""
        tally = self.tally
        x = tally.x[tally.t == 0][:CLOSED_LOOP_POINTS]
        if tally.problem.control is None or not len(x):
            return None
        t, paths = x.new_zeros(len(x)), max(2, self.grid.starts * self.grid.paths // (4 * len(x)))
        try:
            cost, stderr = simulate(tally.problem, tally.network, tally.stepping, t, x, paths, None, self.key)
        except InputError:  # a source that is not linear in u has no closed loop
            return None
        u = Value(tally.problem, tally.network)(t, x)
        size = float(u.abs().mean()) or 1.0
        gap, doubt = float((cost - u).mean()) / size, float(stderr.norm()) / len(x) / size
        return self.world.broadcast((gap, doubt) if math.isfinite(gap) else (1.0, 0.0))

    def summary(self) -> dict[str, float | bool | int | None]:
        relative, shape, gradient = self.error.best, self.shape, self.gradient
        blown_up = self.scale > BLOWN_UP * self._expected and relative > POOR_FIT
        sound = self.points >= FEWEST_POINTS and relative < USELESS and not blown_up
        loop = self._closed_loop()
        sound = sound and (loop is None or abs(loop[0]) < CLOSED_LOOP_GAP + 2 * loop[1])
        return ({} if loop is None else {"closed_loop": loop[0], "closed_loop_stderr": loop[1]}) | {
            "relative": relative,
            "upper": max(self._upper(among) for among in (self._first, self.weights > 0) if among.any()),
            "shape": shape.best if shape else None,
            "shape_upper": shape.upper if shape else None,
            "gradient": gradient.best if gradient else None,
            "gradient_upper": gradient.upper if gradient else None,
            "time_step_bias": self._bias_share * self.bias.best,
            "reliable": sound and bool(self.tally.reliable().double().mean() >= 0.75),
            "blown_up": blown_up,
            "points": self.points,
            "paths": self.tally.paths,
        }
