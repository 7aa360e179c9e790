"""The error of a solution against its case's reference."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..paths.field import slopes
from ..paths.streams import Streams
from ..problem import Problem
from ..problem.constants import like
from ..problem.regions import Line, Point
from ..solution import Solution
from ..targets.newton import sweep
from .case import Case


def scoring_points(problem: Problem) -> Tensor:
    """101 even points of a Line, or up to 1,000 random points of another region."""
    region, most = problem.region, max(11, 2**25 // problem.dim)
    if isinstance(region, Line):
        share = torch.linspace(0, 1, min(101, most), dtype=torch.float64)[:, None].expand(-1, problem.dim)
        return like(region.start, share) + share * like(region.end - region.start, share)
    count = 1 if isinstance(region, Point) else min(1000, most)
    return region.sample(count, problem.dim, seed=987_654_321, dtype=torch.float64)


def relative_error(values: Tensor, exact: Tensor, norm: int = 2) -> float:
    return float((values - exact).norm(norm) / exact.norm(norm))


def score(case: Case, solution: Callable[[float, Tensor], Tensor]) -> dict[str, float]:
    """Relative errors: over the region at t = 0 and T/2, and at the case's own point."""
    errors, problem = {}, case.problem
    with warnings.catch_warnings(action="ignore"):
        if case.reference is not None:
            x = scoring_points(problem)
            for name, t in {"t=0": 0.0, "t=T/2": (problem.horizon or 0.0) / 2}.items():
                errors[name] = relative_error(solution(t, x), case.reference(t, x), case.norm)
                if problem.horizon is None:
                    break
        elif case.point is not None:
            errors["t=0"] = abs(float(solution(0.0, case.point[0])) / case.point[1] - 1)
    return errors


def score_verification(case: Case, solution: Solution) -> dict[str, float] | None:
    """`verify` at t = 0 on up to 12 scoring points, as relative L2 norms beside the true error's."""
    x = scoring_points(case.problem)
    x = x[:: -(-len(x) // 12)]
    if case.reference is not None:
        exact = case.reference(0.0, x)
    elif case.point is not None:
        exact = x.new_tensor([case.point[1]])
    else:
        return None
    with warnings.catch_warnings(action="ignore"):
        check = solution.verify(0.0, x)
    error = exact - (check.value - check.error)
    sizes = {"true": error, "estimated": check.error, "stderr": check.stderr, "corrected": exact - check.value}
    norms = {name: float(size.norm() / exact.norm()) for name, size in sizes.items()}
    return norms | {"reliable": float(check.reliable.double().mean()), "paths": check.paths}


def score_shape(case: Case, solution: Solution) -> float | None:
    """std(error) / std(u) over the region at t = 0, which a large constant part of u cannot hide."""
    x = scoring_points(case.problem)
    if case.reference is None or len(x) < 2:
        return None
    exact = case.reference(0.0, x)
    with warnings.catch_warnings(action="ignore"):
        return float((solution(0.0, x) - exact).std() / exact.std())


def score_gradient(case: Case, solution: Solution) -> float | None:
    """The relative L2 error of ∇u at t = 0, where autograd can follow the reference."""
    if case.reference is None:
        return None
    x = scoring_points(case.problem)[: max(11, 2**22 // case.problem.dim)]
    try:
        (exact,) = slopes(case.reference(0.0, leaf := x.clone().requires_grad_()), leaf)
    except RuntimeError:  # a reference in NumPy, or through `unique`
        return None
    with warnings.catch_warnings(action="ignore"):
        return relative_error(solution.gradient(0.0, x), exact) if exact.any() else None


def score_on_paths(case: Case, solution: Solution) -> float | None:
    """The relative error at T/2, at the points that paths from the region at t = 0 have reached."""
    problem = case.problem
    if case.reference is None or problem.horizon is None or problem.dim > 10_000 or problem.walls is not None:
        return None
    x = scoring_points(problem)
    x = x.repeat(-(-101 // len(x)), 1)[:101].to(next(solution.network.parameters()))
    stepping = solution.stepping.refined(2)
    paths = sweep(problem, solution.network, stepping, x.new_zeros(len(x)), x, Streams((987,), [(0, len(x))], x))
    middle = (paths.t - problem.horizon / 2).abs().argmin(0)
    x, t = paths.x[middle, range(len(x))].cpu().double(), problem.horizon / 2
    with warnings.catch_warnings(action="ignore"):
        return relative_error(solution(t, x), case.reference(t, x), case.norm)
