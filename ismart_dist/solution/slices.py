"""Lines through the region, and pictures of a solution along them."""

import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from ..errors import InputError, ProblemError
from ..problem import Problem
from ..problem.constants import constant
from ..problem.regions import Line
from .query import check_names
from .verify import Verification

MOST_STATED = 8
"""The coordinates of a point that fit on one line of text."""


class Drawable(Protocol):
    """What a picture asks of a `Solution`."""

    @property
    def problem(self) -> Problem: ...
    @property
    def network(self) -> nn.Module: ...
    def __call__(self, t: Any, x: Any, **parameters: Any) -> Any: ...
    def control(self, t: Any, x: Any, **parameters: Any) -> Any: ...
    def verify(self, t: Any, x: Any, *, paths: int, **parameters: Any) -> Verification: ...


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
    mark: float | None = None
    """The position of the point that it passes through."""


@dataclass(frozen=True)
class Cut:
    """Where a solution is drawn."""

    slices: list[Slice]
    parameters: dict[str, float]
    notes: list[str]
    """Sentences that state the point and the parameters."""


def show_vector(x: Any) -> str:
    values = [f"{value:.6g}" for value in x.tolist()]
    if len(values) > MOST_STATED:
        values = [*values[:MOST_STATED], "…"] if len(set(values)) > 1 else [values[0], "…", values[0]]
    return values[0] if len(values) == 1 else f"({', '.join(values)})"


def cut_of(solution: Drawable, through: Any = None, given: Mapping[str, Any] | None = None) -> Cut:
    """A Line region itself, and lines `through` a point, which other regions supply if none is given."""
    problem = solution.problem
    parameters, notes = _parameters(problem, given or {})
    share = torch.linspace(0, 1, 101 if problem.dim <= 10_000 else 11, dtype=torch.float64)
    slices = [_along(problem.region, problem.dim, share)] if isinstance(problem.region, Line) else []
    point = None if through is None else _checked_point(problem, through)
    if slices and point is not None and problem.dim == 1:  # a line through the point would be the same one
        slices = [replace(slices[0], mark=float(point))]
    elif point is not None or not slices:
        base, more = _through(solution, point, share)
        slices += [_inside(problem, piece, base) for piece in more]
        notes = [f"Slices pass through x = {show_vector(base)}."] * (problem.dim > 1) + notes
    return Cut(slices, parameters, notes)


def _numbers(value: Any, name: str) -> Tensor:
    try:
        return constant(value, name).flatten()
    except ProblemError as error:
        raise InputError(str(error)) from error


def _checked_point(problem: Problem, through: Any) -> Tensor:
    x = _numbers(through, "through")
    if len(x) not in (1, problem.dim):
        raise InputError(f"`through` has {len(x)} coordinates. Give {problem.dim}, or one number for all of them.")
    x = x.expand(problem.dim)
    if problem.walls is not None and problem.walls.distance(x[None]) > 1e-5 * x.norm() + 1e-12:
        raise InputError(f"The slices cannot pass through {show_vector(x)}, outside the domain. Give a point inside.")
    return x


def _parameters(problem: Problem, given: Mapping[str, Any]) -> tuple[dict[str, float], list[str]]:
    check_names(problem, given)
    values, stated = {}, []
    for name, (low, high) in problem.parameters.items():
        value = _numbers(problem.usual_value(name) if given.get(name) is None else given[name], name)
        if len(value) != 1:
            raise InputError(f"A picture takes one value of `{name}`, not {len(value)}. Draw one for each.")
        values[name] = float(value)
        remark = "" if low <= values[name] <= high else " (outside its range, so it means little)"
        middle = " (the middle of its range)" * (name not in problem.labels)
        stated.append(f"{name} = {values[name]:g}{middle if given.get(name) is None else remark}")
    return values, [f"Drawn at {', '.join(stated)}."] * bool(stated)


def _along(line: Line, dim: int, share: Tensor) -> Slice:
    x = line.start + share[:, None].expand(-1, dim) * (line.end - line.start)
    if dim == 1 or line.start.ndim == line.end.ndim == 0:
        return Slice("x" if dim == 1 else "s, at x = s·(1, …, 1)", x[:, 0], x)
    return Slice("share of the line", share, x)


def _through(solution: Drawable, point: Tensor | None, share: Tensor) -> tuple[Tensor, list[Slice]]:
    """The point; and lines from it along the first and the last coordinate, and to a point of the region."""
    problem = solution.problem
    dim, region = problem.dim, problem.region
    sample = region.sample(max(8, min(256, 2**22 // dim)), dim, dtype=torch.float64)
    normalisation: Any = solution.network.normalisation
    varies = sample.amax(0) > sample.amin(0)
    base, reach = sample[0], (2 * sample.std(0)).where(varies, normalisation.scale[:dim].cpu().double())
    if problem.walls is not None:
        base = sample[problem.walls.distance(sample).argmin()] if region is problem.domain else base
        reach = reach.maximum(sample.amax(0) - sample.amin(0))
    base = base if point is None else point
    low, high = (sample.mean(0) - reach).minimum(base), (sample.mean(0) + reach).maximum(base)
    found = []
    for k in sorted({0, dim - 1}):
        x = base.repeat(len(share), 1)
        x[:, k] = torch.lerp(low[k], high[k], share)
        label = "x" if dim == 1 else f"x{k + 1}, the others fixed"
        found.append(Slice(label, x[:, k], x, None if point is None else float(point[k])))
    if dim > 1 and varies.any() and not isinstance(region, Line):
        x = torch.lerp(base, sample[1], share[:, None])
        found.append(Slice("share of the way to a random point of the region", share, x))
    return base, found


def _inside(problem: Problem, piece: Slice, base: Tensor) -> Slice:
    """With a gap where it leaves the domain."""
    if problem.walls is None:
        return piece
    inside = problem.walls.distance(piece.x) <= 0
    return replace(piece, position=piece.position.where(inside, torch.nan), x=piece.x.where(inside[:, None], base))


def draw_slices(
    solutions: Mapping[str, Drawable],
    cut: Cut,
    times: Sequence[float] | None = None,
    verify: bool = False,
    reference: Callable[..., Tensor] | None = None,
) -> Figure:
    """Solutions of one problem. With `verify`, a second row shows the estimated error within two standard errors.

    A control problem has a last row for its feedback.
    """
    problem = next(iter(solutions.values())).problem
    horizon, steered = problem.horizon, problem.control is not None
    times = [0.0] if horizon is None else [0.0, horizon / 2] if times is None else times
    heights = [3] + [2] * (verify + steered)
    figure = Picture(figsize=(max(6.5, 4.2 * len(cut.slices)), 0.2 + sum(heights)), layout="constrained")
    grid = figure.subplots(len(heights), len(cut.slices), sharex="col", squeeze=False, height_ratios=heights)
    curves = [(name, solution, t) for name, solution in solutions.items() for t in times]
    with warnings.catch_warnings(action="ignore"):
        for piece, axes in zip(cut.slices, grid.T):
            exact = {t: reference(t, piece.x, **_columns(cut, piece)) for t in times} if reference else {}
            for index, (name, solution, t) in enumerate(curves):
                label = ", ".join([name] * (len(solutions) > 1) + [f"t = {t:g}"] * (horizon is not None)) or "solution"
                u, colour = solution(t, piece.x, **cut.parameters), f"C{index}"
                axes[0].plot(piece.position, u, color=colour, label=f" {label}")  # a leading underscore would hide it
                if verify:
                    _draw_error(axes, piece, solution, t, cut.parameters, colour)
                    axes[1].plot(piece.position, exact.get(t, u * torch.nan) - u, ":", color=colour)
                if steered:
                    axes[-1].plot(piece.position, solution.control(t, piece.x, **cut.parameters)[:, 0], color=colour)
            for t, values in exact.items():
                axes[0].plot(piece.position, values, "k:", lw=1.2, label="reference" * (t == times[0]))
            _draw_landmarks(axes[0], problem, cut, piece, times[0])
            axes[-1].set_xlabel(piece.label)
    titles = ["u", *["estimated error" + "\n(dotted: true)" * bool(reference)] * verify, *["control a1"] * steered]
    for axes, title in zip(grid[:, 0], titles):
        axes.set_ylabel(title)
    for text in grid[0, 0].legend(fontsize=8).get_texts():
        text.set_parse_math(False)
    return figure


def _columns(cut: Cut, piece: Slice) -> dict[str, Tensor]:
    return {name: piece.x.new_full((len(piece.x),), value) for name, value in cut.parameters.items()}


def _draw_landmarks(axes: Any, problem: Problem, cut: Cut, piece: Slice, t: float) -> None:
    """The stated point, and the payoff of stopping."""
    if piece.mark is not None:
        axes.axvline(piece.mark, color="0.8", lw=0.8, zorder=0)
    if (obstacle := problem.solved.obstacle) is not None:
        x = torch.column_stack([piece.x, *_columns(cut, piece).values()])
        axes.plot(piece.position, obstacle.payoff(x.new_full((len(x),), t), x), "--", color="0.5", lw=1, label="payoff")


def _draw_error(
    axes: Any, piece: Slice, solution: Drawable, t: float, parameters: Mapping[str, Any], colour: str
) -> None:
    inside = piece.position.isfinite().nonzero()[:, 0]
    few = inside[:: max(1, len(inside) // 10)]
    check = solution.verify(t, piece.x[few], paths=max(4, min(192, 2**16 // solution.problem.dim)), **parameters)
    position, error, width = piece.position[few], check.error, 2 * check.stderr
    axes[0].fill_between(position, check.value - width, check.value + width, color=colour, alpha=0.25, lw=0)
    axes[1].fill_between(position, error - width, error + width, color=colour, alpha=0.25, lw=0)
    axes[1].plot(position, error, color=colour, lw=1)


def plot_slices(solution: Drawable, times: Any, verify: bool, through: Any, parameters: Mapping[str, Any]) -> Figure:
    cut = cut_of(solution, through, parameters)
    figure = draw_slices({"": solution}, cut, None if times is None else np.atleast_1d(times).tolist(), verify)
    if cut.notes:
        figure.suptitle("\n".join(cut.notes), fontsize=9, wrap=True, parse_math=False)
    return figure
