"""The value and the gradient at points that the user names."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..problem import Problem
from ..problem.regions import Point
from ..solution import Solution
from ..solution.slices import Cut, show_vector
from ..solution.solution import REASONS

MOST_SLOPES = 12
"""In a higher dimension, the table lists the coordinates in which u is steepest."""
PATHS, PATH_NUMBERS = 512, 2**17
"""A correction takes this many paths, or fewer in high dimension, so that a page is written in seconds."""


@dataclass(frozen=True)
class NamedPoint:
    t: float
    x: np.ndarray
    parameters: Mapping[str, float]


@dataclass(frozen=True)
class Request:
    """Where to look at a solution. What is left out is chosen from its region and its parameters' ranges."""

    points: Sequence[NamedPoint] = ()
    through: np.ndarray | None = None
    t: float | None = None
    parameters: Mapping[str, float | None] = field(default_factory=dict)


def default_points(problem: Problem, cut: Cut, t: float | None) -> list[NamedPoint]:
    """A region that is one point names it."""
    if not isinstance(problem.region, Point):
        return []
    return [NamedPoint(t or 0.0, problem.region.x.expand(problem.dim).numpy(), cut.parameters)]


def point_table(solution: Solution, points: Sequence[NamedPoint]) -> dict[str, dict[str, str]]:
    """A column of text for each point."""
    problem = solution.problem
    t, x = np.array([point.t for point in points]), np.stack([point.x for point in points])
    given: dict[str, Any] = {name: np.array([p.parameters[name] for p in points]) for name in problem.parameters}
    rows: dict[str, list[str]] = {} if problem.horizon is None else {"t": _shown(t)}
    rows |= {"x": list(map(show_vector, x))} | {f"parameter {name}": _shown(given[name]) for name in given}
    with warnings.catch_warnings(action="ignore"):
        paths = max(4, min(PATHS, PATH_NUMBERS // problem.dim))
        check, du = solution.verify(t, x, paths=paths, gradient=True, **given), solution.gradient(t, x, **given)
        rows |= {"u": _shown(solution(t, x, **given)), "u, corrected": _with_errors(check.value, check.stderr)}
        if problem.dim > MOST_SLOPES:
            rows[f"‖∇u‖; its {MOST_SLOPES} largest entries follow"] = _shown(np.linalg.norm(du, axis=1), 4)
        for k in np.sort(np.argsort(-np.abs(du).max(0), kind="stable")[:MOST_SLOPES]):
            corrected = _with_errors(check.gradient[:, k], check.gradient_stderr[:, k])
            rows[f"∂u/∂x{k + 1}"] = [f"{own} (corrected: {fix})" for own, fix in zip(_shown(du[:, k], 4), corrected)]
        rows |= {f"∂u/∂{name}": _shown(solution.sensitivity(name, t, x, **given), 4) for name in problem.ranges}
        if problem.obstacle is not None:
            rows["stop now"] = ["yes" if stop else "no" for stop in solution.should_stop(t, x, **given)]
        if problem.control is not None:
            rows["control"] = list(map(show_vector, solution.control(t, x, **given)))
        doubts = {f"among points that {REASONS[name]}": flag for name, flag in solution.flags(t, x, **given).items()}
    doubts["the correction does not hold here"] = ~check.reliable
    if any(flag.any() for flag in doubts.values()):
        rows["warning"] = ["; ".join(text for text in doubts if doubts[text][index]) for index in range(len(x))]
    return {f"point {index + 1}": {name: row[index] for name, row in rows.items()} for index in range(len(x))}


def _shown(values: np.ndarray, digits: int = 6) -> list[str]:
    return [f"{value:.{digits}g}" for value in values]


def _with_errors(values: np.ndarray, errors: np.ndarray) -> list[str]:
    """Each value down to the second digit of its error."""
    with np.errstate(all="ignore"):
        digits = np.nan_to_num(np.floor(np.log10(np.abs(values))) - np.floor(np.log10(errors)) + 2, nan=2).clip(2, 7)
    return [f"{value:.{int(count)}g}\xa0±\xa0{error:.2g}" for value, error, count in zip(values, errors, digits)]
