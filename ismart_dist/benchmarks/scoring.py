"""The error of a solution against its case's reference."""

import time
import warnings
from typing import Any

import torch
from torch import Tensor

from ..paths.field import slopes
from ..paths.streams import Streams
from ..problem import Problem
from ..problem.constants import like
from ..problem.regions import Line, Point
from ..solution import Solution
from ..targets.newton import sweep
from .case import Case, Reference, Survey, draws

SCORING_SEED = 987_654_321
MEAN_ERROR_TIMES = 20
FLAT = 1e-9
"""A slope that changes u by this share is rounding, as at a point of symmetry, and has no relative error."""


def scoring_points(problem: Problem) -> Tensor:
    """101 even points of a Line, or up to 1,000 random points of another region."""
    region, most = problem.region, max(11, 2**25 // problem.dim)
    if isinstance(region, Line):
        share = torch.linspace(0, 1, min(101, most), dtype=torch.float64)[:, None].expand(-1, problem.dim)
        return like(region.start, share) + share * like(region.end - region.start, share)
    count = 1 if isinstance(region, Point) and not problem.parameters else min(1000, most)
    return region.sample(count, problem.dim, seed=SCORING_SEED, dtype=torch.float64)


def scoring_parameters(problem: Problem, count: int) -> dict[str, Any]:
    """`count` uniform values of each parameter of a family; empty for a single problem."""
    draw = draws(SCORING_SEED + 1)
    values = {name: draw(low, high, count) for name, (low, high) in problem.ranges.items()}
    return values | {name: draw(0, labels, count).floor() for name, labels in problem.labels.items()}


def _survey(case: Case, most: int | None = None) -> tuple[float, Tensor, Tensor | float]:
    """A time, points, and the factor on each row of an error."""
    survey = Survey(0.0, scoring_points(case.problem)[:most]) if case.survey is None else case.survey()
    return survey.t, survey.x, 1.0 if survey.weights is None else survey.weights.sqrt()[:, None]


def relative_error(values: Tensor, exact: Tensor, norm: int = 2) -> float:
    return float((values - exact).norm(norm) / exact.norm(norm))


def score(case: Case, solution: Reference) -> dict[str, float]:
    """Relative errors: over the region at t = 0 and T/2, or else at the case's own points."""
    errors, problem = {}, case.problem
    with warnings.catch_warnings(action="ignore"):
        if case.reference is not None:
            x = scoring_points(problem)
            given = scoring_parameters(problem, len(x))
            for name, t in {"t=0": 0.0, "t=T/2": (problem.horizon or 0.0) / 2}.items():
                values, exact = solution(t, x, **given), case.reference(t, x, **given)
                if problem.ergodic:
                    values, exact = values - values.mean(), exact - exact.mean()
                errors[name] = relative_error(values, exact, case.norm)
                if problem.horizon is None:
                    break
        elif case.table is not None:
            errors["t=0"] = relative_error(solution(0.0, case.table[0]), case.table[1], case.norm)
        elif case.point is not None:
            errors["t=0"] = abs(float(solution(0.0, case.point[0])) / case.point[1] - 1)
        elif case.average is not None and isinstance(solution, Solution):
            errors["t=0"] = abs(solution.average / case.average - 1)
    return errors


def score_verification(case: Case, solution: Solution) -> dict[str, float] | None:
    """`verify` at t = 0 on up to 12 scoring points, as relative L2 norms beside the true error's."""
    x = scoring_points(case.problem)
    x = x[:: -(-len(x) // 12)]
    given = scoring_parameters(case.problem, len(x))
    if case.reference is not None:
        exact = case.reference(0.0, x, **given)
        if case.problem.ergodic:
            around = scoring_points(case.problem)
            exact = exact + (solution(0.0, around) - case.reference(0.0, around)).mean()
    elif case.table is not None:
        x, exact = case.table
    elif case.point is not None:
        x, exact = case.point[0].to(x), x.new_tensor([case.point[1]])
    else:
        return None
    with warnings.catch_warnings(action="ignore"):
        check = solution.verify(0.0, x, **given)
    error = exact - (check.value - check.error)
    sizes = {"true": error, "estimated": check.error, "stderr": check.stderr, "corrected": exact - check.value}
    norms = {name: float(size.norm() / exact.norm()) for name, size in sizes.items()}
    return norms | {"reliable": float(check.reliable.double().mean()), "paths": check.paths}


def score_shape(case: Case, solution: Solution) -> float | None:
    """std(error) / std(u) over the region at t = 0, which a large constant part of u cannot hide."""
    x = scoring_points(case.problem)
    if case.reference is None or len(x) < 2:
        return None
    given = scoring_parameters(case.problem, len(x))
    exact = case.reference(0.0, x, **given)
    with warnings.catch_warnings(action="ignore"):
        return float((solution(0.0, x, **given) - exact).std() / exact.std())


def score_gradient(case: Case, solution: Solution) -> float | None:
    """The relative L2 error of ∇u at t = 0, where autograd can follow the reference or the case states ∇u."""
    if case.gradient is not None and case.point is not None:
        with warnings.catch_warnings(action="ignore"):
            return relative_error(solution.gradient(0.0, case.point[0]), case.gradient)
    if case.reference is None:
        return None
    t, x, factor = _survey(case, max(11, 2**22 // case.problem.dim))
    given = scoring_parameters(case.problem, len(x))
    try:
        (exact,) = slopes(u := case.reference(t, leaf := x.clone().requires_grad_(), **given), leaf)
    except RuntimeError:  # a reference in NumPy, or through `unique`
        return None
    with warnings.catch_warnings(action="ignore"):
        found = solution.gradient(t, x, **given)[:, : (smooth := case.problem.dim - case.whole_numbers)]
    is_flat = exact.norm() * x.norm().clamp(min=1) <= FLAT * u.detach().norm()
    return None if is_flat else relative_error(factor * found, factor * exact[:, :smooth])


def score_sensitivity(case: Case, solution: Solution) -> dict[str, float]:
    """For each parameter of a family, the relative L2 error at t = 0 of the derivative of u in it."""
    if case.reference is None or not case.problem.ranges or case.problem.labels:
        return {}
    x = scoring_points(case.problem)
    given = scoring_parameters(case.problem, len(x))
    leaves = {name: value.clone().requires_grad_() for name, value in given.items()}
    exact = dict(zip(leaves, slopes(case.reference(0.0, x, **leaves), *leaves.values())))
    with warnings.catch_warnings(action="ignore"):
        return {name: relative_error(solution.sensitivity(name, 0.0, x, **given), exact[name]) for name in exact}


def score_mean_error(case: Case, solution: Reference) -> float | None:
    """The mean of |error| / (1 + |u|) over the region, the parameters and the times in [0, T]."""
    if case.reference is None:
        return None
    x, errors = scoring_points(case.problem), []
    given = scoring_parameters(case.problem, len(x))
    for index in range(MEAN_ERROR_TIMES):
        t = (case.problem.horizon or 0.0) * (index + 0.5) / MEAN_ERROR_TIMES
        exact = case.reference(t, x, **given)
        with warnings.catch_warnings(action="ignore"):
            errors.append((solution(t, x, **given) - exact).abs() / (1 + exact.abs()))
    return float(torch.cat(errors).mean())


def score_control(case: Case, solution: Solution) -> float | None:
    """The relative L2 error of the control over the region at t = 0, or over the case's survey."""
    if case.policy is None:
        return None
    t, x, factor = _survey(case)
    given = scoring_parameters(case.problem, len(x))
    with warnings.catch_warnings(action="ignore"):
        return relative_error(factor * solution.control(t, x, **given), factor * case.policy(t, x, **given))


def score_closed_loop(case: Case, solution: Solution) -> dict[str, float] | None:
    """The closed loop's cost, its relative excess over the reference feedback's, and that of u over it."""
    if case.closed_loop is None:
        return None
    start, reference = case.closed_loop
    with warnings.catch_warnings(action="ignore"):
        cost, value = float(solution.simulate(0.0, start).value), float(solution(0.0, start))
    return {"cost": cost, "excess": cost / reference - 1, "u": value / cost - 1}


def score_on_paths(case: Case, solution: Solution) -> float | None:
    """The relative error at T/2, at the points that paths from the region at t = 0 have reached."""
    problem = case.problem
    if case.reference is None or problem.horizon is None or problem.dim > 10_000 or problem.walls is not None:
        return None
    if problem.parameters or problem.control is not None or problem.decides or problem.population:
        return None
    x = scoring_points(problem)
    x = x.repeat(-(-101 // len(x)), 1)[:101].to(next(solution.network.parameters()))
    stepping = solution.stepping.refined(2)
    paths = sweep(problem, solution.network, stepping, x.new_zeros(len(x)), x, Streams((987,), [(0, len(x))], x))
    middle = (paths.t - problem.horizon / 2).abs().argmin(0)
    x, t = paths.x[middle, range(len(x))].cpu().double(), problem.horizon / 2
    with warnings.catch_warnings(action="ignore"):
        return relative_error(solution(t, x), case.reference(t, x), case.norm)


def score_worst(case: Case, solution: Solution, name: str) -> float:
    """The largest relative error at t = 0 of any one regime or component."""
    assert case.reference is not None
    x, errors = scoring_points(case.problem), []
    for label in range(case.problem.labels[name]):
        given = scoring_parameters(case.problem, len(x)) | {name: 0 * x[:, 0] + label}
        with warnings.catch_warnings(action="ignore"):
            errors.append(relative_error(solution(0.0, x, **given), case.reference(0.0, x, **given)))
    return max(errors)


def score_features(case: Case, solution: Solution) -> dict[str, float]:
    """The figures that only some problems have: sensitivities, the control, the closed loop and the bounds."""
    figures = {f"∂u/∂{name}": error for name, error in score_sensitivity(case, solution).items()}
    if case.published_mean_error is not None:
        figures["mean error"] = score_mean_error(case, solution) or 0.0
    if case.statistics is not None:
        times = torch.linspace(0, case.problem.horizon or 0.0, MEAN_ERROR_TIMES + 1, dtype=torch.float64)
        figures["statistics"] = relative_error(solution.statistics(times), case.statistics(times))
    for name in case.problem.labels if case.reference is not None else ():
        figures[f"worst {name}"] = score_worst(case, solution, name)
    if case.average is not None:
        figures["average"] = abs(solution.average / case.average - 1)
        figures["its stderr"] = solution.average_stderr / abs(case.average)
    if (error := score_control(case, solution)) is not None:
        figures["control"] = error
    figures |= {f"closed loop {name}": value for name, value in (score_closed_loop(case, solution) or {}).items()}
    if case.bounds is not None and case.point is not None:
        began, found = time.perf_counter(), solution.bounds(0.0, case.point[0])
        figures |= {name: float(value) for name, value in vars(found).items()}
        figures["seconds of bounds"] = time.perf_counter() - began
    return figures
