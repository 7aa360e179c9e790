"""Lines through the region, and pictures of a solution along them."""

import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..problem import Problem
from ..problem.regions import Line
from .solution import Solution


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(data := io.BytesIO(), format="png")
        return data.getvalue()


@dataclass(frozen=True)
class Slice:
    label: str
    position: Tensor
    x: Tensor


def slices_of(solution: Solution) -> list[Slice]:
    """A Line region itself; or the first, the last and all coordinates, varied about a point of the region."""
    problem = solution.problem
    dim, region = problem.dim, problem.region
    share = torch.linspace(0, 1, 101 if dim <= 10_000 else 11, dtype=torch.float64)
    if isinstance(region, Line):
        x = region.start + share[:, None].expand(-1, dim) * (region.end - region.start)
        even = region.start.ndim == region.end.ndim == 0
        return [Slice("s, at x = s·(1, …, 1)", x[:, 0], x) if even else Slice("share of the line", share, x)]
    sample = region.sample(max(8, min(256, 2**22 // dim)), dim, dtype=torch.float64)
    normalisation: Any = solution.network.normalisation
    base, reach = sample[0], (2 * sample.std(0)).where(sample.std(0) > 0, normalisation.scale.cpu().double())
    if problem.walls is not None:
        base = sample[problem.walls.distance(sample).argmin()] if region is problem.domain else base
        reach = (
            reach.maximum(sample.amax(0) - sample.amin(0))
            if region is not problem.domain
            else 2 * sample.norm(dim=-1).max() + reach
        )
    found = []
    for k in sorted({0, dim - 1}):
        x = base.repeat(len(share), 1)
        x[:, k] = sample[:, k].mean() + (2 * share - 1) * reach[k]
        found.append(Slice("x" if dim == 1 else f"x{k + 1}, the others at a point of the region", x[:, k], x))
    if dim > 1 and not torch.equal(sample[0], sample[1]):
        found.append(
            Slice("from one point of the region to another", share, torch.lerp(base, sample[1], share[:, None]))
        )
    return [_inside(problem, piece) for piece in found]


def _inside(problem: Problem, piece: Slice) -> Slice:
    if problem.walls is None:
        return piece
    inside = problem.walls.distance(piece.x) <= 0
    return Slice(
        piece.label,
        piece.position.where(inside, torch.nan),
        piece.x.where(inside[:, None], problem.region.sample(1, problem.dim, dtype=torch.float64)),
    )


def draw_slices(
    solutions: Mapping[str, Solution],
    times: Sequence[float] | None = None,
    verify: bool = False,
    reference: Callable[[float, Tensor], Tensor] | None = None,
) -> Figure:
    """Solutions of one problem. With `verify`, a second row shows the estimated error within two standard errors."""
    first = next(iter(solutions.values()))
    horizon, pieces = first.problem.horizon, slices_of(first)
    times = [0.0] if horizon is None else [0.0, horizon / 2] if times is None else times
    figure = Picture(figsize=(max(6.5, 4.2 * len(pieces)), 3.2 + 2 * verify), layout="constrained")
    grid = figure.subplots(1 + verify, len(pieces), sharex="col", squeeze=False, height_ratios=[3, 2][: 1 + verify])
    curves = [(name, solution, t) for name, solution in solutions.items() for t in times]
    with warnings.catch_warnings(action="ignore"):
        for piece, axes in zip(pieces, grid.T):
            for index, (name, solution, t) in enumerate(curves):
                label = ", ".join([name] * (len(solutions) > 1) + [f"t = {t:g}"] * (horizon is not None)) or "solution"
                _draw_curve(axes, piece, solution, t, reference, f"C{index}", label)
            for t in times if reference else ():
                assert reference is not None
                axes[0].plot(piece.position, reference(t, piece.x), "k:", lw=1.2, label="reference" * (t == times[0]))
            axes[-1].set_xlabel(piece.label)
    grid[0, 0].set_ylabel("u")
    for text in grid[0, 0].legend(fontsize=8).get_texts():
        text.set_parse_math(False)
    if verify:
        grid[1, 0].set_ylabel("estimated error" + "\n(dotted: true)" * (reference is not None))
    return figure


def _draw_curve(axes: Any, piece: Slice, solution: Solution, t: float, reference: Any, colour: str, label: str) -> None:
    u = solution(t, piece.x)
    axes[0].plot(piece.position, u, color=colour, label=f" {label}")  # a leading underscore would hide it
    if len(axes) == 1:
        return
    few = slice(None, None, max(1, len(u) // 10))
    check = solution.verify(t, piece.x[few], paths=max(4, min(192, 2**16 // solution.problem.dim)))
    position, error, width = piece.position[few], check.error, 2 * check.stderr
    axes[0].fill_between(position, check.value - width, check.value + width, color=colour, alpha=0.25, lw=0)
    axes[1].fill_between(position, error - width, error + width, color=colour, alpha=0.25, lw=0)
    axes[1].plot(position, error, color=colour, lw=1)
    if reference is not None:
        axes[1].plot(piece.position, reference(t, piece.x) - u, ":", color=colour)


def plot_slices(solution: Solution, times: Any, verify: bool) -> Figure:
    return draw_slices({"": solution}, None if times is None else np.atleast_1d(times).tolist(), verify)
