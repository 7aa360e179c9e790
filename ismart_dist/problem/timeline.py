"""Steps and pulses of the coefficients in time, found by scanning them at a few fixed points, and their graphs.

A path has a dozen nodes, and the trapezoid rule sees nothing between them. So paths also stop on *knots*: times
between which the coefficients are nearly linear. A step is a pair of knots, one on each side of it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .constants import GAP
from .functions import Coefficient, watch_values
from .probing import fixed_normals, narrowed, scattered, signed_sum
from .problem import Problem
from .tracing.algebra import switches_of

MOST_CELLS, FEWEST_CELLS = 2**15, 32
NUMBERS = 2**22
"""What one coefficient is given in a scan. In high dimension there are then fewer points, and then fewer cells."""
RESOLVED_CELLS = 16
"""A coefficient that is nearly linear on each of this many equal cells needs no knots."""
LEAST_STEP = 0.02
TOLERANCE = 1e-3
"""A step lower than LEAST_STEP, or a cell whose integral is off by less than this, both in units of the coefficient's
variation, gets no knot. The random nodes of `verify` leave no bias from it."""
MOST_KNOTS = 256
COMPONENTS = 2


@dataclass(frozen=True)
class Timeline:
    knots: tuple[float, ...]
    integrals: list[tuple[np.ndarray, np.ndarray]]
    """Shares of the horizon, and at each the integral up to T of a main mode of a coefficient that has knots."""


class _Signal:
    """A coefficient at fixed (x, u, ∇u), as a function of the share of the horizon."""

    def __init__(self, problem: Problem, coefficient: Coefficient) -> None:
        self.coefficient, self.horizon = coefficient, problem.horizon or 0.0
        self.squared = coefficient is problem.diffusion.coefficient
        self._place(problem, 1)
        entries = problem.dim if coefficient.uses("x", "du", "dw") else 1
        self.entries = max(entries, self._raw(torch.zeros(1, dtype=torch.float64)).numel())
        points = max(1, min(16, NUMBERS // (2**12 * self.entries))) if len(coefficient.arguments) > 1 else 1
        self._place(problem, points)
        self.cells = max(FEWEST_CELLS, min(MOST_CELLS, NUMBERS // (points * self.entries)))

    def _place(self, problem: Problem, points: int) -> None:
        x = problem.region.sample(points, problem.dim, dtype=torch.float64)
        dw, far = fixed_normals(2, points, problem.diffusion.noise_dim), scattered(x, 0.5, 0)
        if problem.walls is None:  # about as far as the noise takes a path
            kicks = problem.diffusion.at(x.new_full((points,), self.horizon / 2), x, problem.g(x))(dw)
            far = far + (self.horizon**0.5 * kicks).nan_to_num(0, 0, 0)
        x = torch.cat([x[: -(-points // 2)], far[-(-points // 2) :]])
        if self.coefficient.name.startswith("boundary") and problem.walls is not None:
            x = problem.walls.project(x)
        u = problem.g(x).nan_to_num(0, 0, 0)
        self.at = {"x": x, "u": u + 0.1 * (u == 0), "du": fixed_normals(1, *x.shape) / problem.dim**0.5, "dw": dw}
        if problem.control is not None:
            self.at["a"] = problem.control.some_controls(x)

    def _raw(self, shares: Tensor) -> Tensor:
        def repeated(name: str) -> Tensor:
            part = self.at[name]
            if self.coefficient.uses(name):
                return part.repeat(len(shares), *[1] * (part.ndim - 1))
            return part[:1].expand(len(t), *part.shape[1:])

        t = (shares * self.horizon).repeat_interleave(len(self.at["x"]))
        values = self.coefficient(t=t, **{name: repeated(name) for name in self.at})
        return values.expand(len(t)) if values.ndim == 0 else values

    def __call__(self, shares: Tensor) -> Tensor:
        """(…, points) for shares (…). Of σ it is the square that acts."""
        size = max(1, 2**18 // (self.entries * len(self.at["x"])))
        chunks = map(self._raw, shares.flatten().split(size))
        return torch.cat([signed_sum(raw.square() if self.squared else raw) for raw in chunks]).view(*shares.shape, -1)


def _steps(signal: Callable[[Tensor], Tensor], values: Tensor) -> tuple[Tensor, Tensor]:
    """The places and heights of the steps of `signal`, whose `values` on equal cells are of size one."""
    changes, cells = values.diff(dim=0), len(values) - 1
    usual = torch.nn.functional.pad(changes, (0, 0, 2, 2)).unfold(0, 5, 1).median(2).values
    sizes = (changes.abs() - 4 * usual.abs()).amax(1)
    largest = sizes.topk(min(cells, MOST_KNOTS // 2))
    if not len(found := largest.indices[largest.values > LEAST_STEP]):
        return values.new_empty(0), values[:0]
    places, heights = narrowed(signal, found.double() / cells, 1 / cells, GAP / 8)
    real = heights.abs().amax(1) > LEAST_STEP
    return places[real], heights[real]


def _switches(signal: _Signal) -> list[float]:
    """The places at which a comparison or a rounding of t alone changes. It may matter where no scan looks."""
    graph = signal.coefficient.graphs.get(torch.float64)
    if graph is None or (switches := switches_of(graph, "t")) is None:
        return []

    def along(shares: Tensor) -> Tensor:
        chunks = shares.flatten().split(max(1, 2**18 // signal.entries))
        return torch.cat([switches(chunk * signal.horizon) for chunk in chunks]).view(*shares.shape, -1)

    return _steps(along, along(torch.linspace(0, 1, signal.cells + 1, dtype=torch.float64)))[0].tolist()


def _bends(values: np.ndarray) -> Iterator[int]:
    """Rows of `values` between which it is nearly linear, by Douglas and Peucker's splitting, the coarsest first."""
    cells = len(values) - 1
    edges = np.linspace(0, cells, RESOLVED_CELLS + 1).round().astype(int)
    queue = list(zip(edges[:-1], edges[1:]))
    for low, high in queue:
        gaps = np.abs(values[low : high + 1] - np.linspace(values[low], values[high], high - low + 1))
        if gaps.sum(0).max() > TOLERANCE * cells:
            worst = low + int(gaps.max(1).argmax())
            queue += [(low, worst), (worst, high)]
            yield from (low, worst, high)


def _scan(signal: _Signal) -> tuple[list[float], list[float], Tensor]:
    """The places of steps and of bends, and the values in units of their variation."""
    shares = torch.linspace(0, 1, signal.cells + 1, dtype=torch.float64)
    values = signal(shares)
    middle = values.median(0).values
    variation = 4 * (values - middle).abs().mean(0)
    # A point at which the coefficient hardly varies, or varies by rounding alone, must not set the knots.
    unit = variation.maximum(variation.median()).maximum(1e-4 * middle.abs()).clamp(min=1e-300)
    values = (values - middle) / unit
    places, heights = _steps(lambda shares: signal(shares) / unit, values)
    continuous = values - (shares[:, None] > places).double() @ heights
    hit = (places * signal.cells).round().long()  # a step may lie on a row, with either side's value there
    continuous[hit] = continuous[(hit + 1).where(hit < signal.cells, hit - 1)]
    return places.tolist(), [row / signal.cells for row in _bends(continuous.numpy())], values


@torch.no_grad()
def scan_time(problem: Problem) -> Timeline:
    """The knots of `problem`; none if it has no dates and its coefficients are smooth in time."""
    steps: list[float] = []
    bends: list[float] = []
    integrals = []
    with watch_values(False):
        for coefficient in problem.timed_coefficients:
            own_steps, own_bends, values = _scan(signal := _Signal(problem, coefficient))
            steps, bends = steps + own_steps + _switches(signal), bends + own_bends
            if own_steps or own_bends:
                modes, sizes, _ = torch.linalg.svd(values - values.mean(0), full_matrices=False)
                modes = modes[:, sizes > 0.05 * sizes[0]][:, :COMPONENTS]
                modes = modes - modes.median(0).values
                behind = torch.cumulative_trapezoid(modes.flip(0), dim=0).flip(0).numpy()
                shares = np.linspace(0, 1, len(values))
                integrals += [(shares, np.append(column, 0.0)) for column in behind.T]
    kept: list[float] = []
    for share in [place + side * GAP / 2 for place in steps for side in (-1, 1)] + bends:
        if len(kept) < MOST_KNOTS and 0 < share < 1 and all(abs(share - old) > GAP / 3 for old in (0, 1, *kept)):
            kept.append(share)
    horizon, dated = problem.horizon or 0.0, [] if problem.calendar is None else problem.calendar.knots
    own = [share * horizon for share in kept if all(abs(share * horizon - old) > GAP / 3 * horizon for old in dated)]
    return Timeline(tuple(sorted(own + dated)), integrals)
