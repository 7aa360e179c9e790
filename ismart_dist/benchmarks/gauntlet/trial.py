"""One run of the solver on a drawn problem, as a row of plain numbers and words."""

import math
import time
import warnings
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ismart_dist import DivergenceError, InputError, Interrupted, ProblemError, RankLost, solve

from .classes import DrawnClass
from .compose import Drawn

Run = dict[str, Any]
ESTIMATES = ("relative", "upper", "shape", "shape_upper", "gradient", "gradient_upper", "reliable")


def _relative(error: Tensor, size: Tensor) -> float:
    return float(error.norm() / size.norm())


def _number(value: Any) -> Any:
    """JSON has no infinity."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def trial(drawn: Drawn | DrawnClass, settings: Mapping[str, Any]) -> Run:
    """Its `outcome` is "solved", "diverged", "refused" or "crashed". The problems are fair, so a refusal is false."""
    run: Run = {"seed": drawn.seed, "dim": drawn.x.shape[1], "features": list(drawn.features)}
    began = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            problem = drawn.problem()
            began = time.perf_counter()
            solution = solve(problem, settings={"output.progress": False, **settings})
            run["seconds"] = time.perf_counter() - began
            labels = drawn.labels if isinstance(drawn, DrawnClass) else {}
            u, du = (query(0.0, drawn.x, **labels).cpu().double() for query in (solution, solution.gradient))
    except (Interrupted, RankLost):
        raise
    except Exception as error:  # one failure must not end hours of runs
        refused = isinstance(error, ProblemError | InputError)
        outcome = "diverged" if isinstance(error, DivergenceError) else "refused" if refused else "crashed"
        message = f"{type(error).__name__}: {error}"
        return {"seconds": time.perf_counter() - began} | run | {"outcome": outcome, "message": message}
    miss, exact, du = u - drawn.u, drawn.u, du[:, : drawn.du.shape[1]]
    if average := isinstance(drawn, DrawnClass) and drawn.case.average:
        miss, exact = miss - miss.mean(), exact - exact.mean()
    errors = {"u": _relative(miss, exact), "gradient": _relative(du - drawn.du, drawn.du) if du.numel() else 0.0}
    if average:
        errors["u"] = max(errors["u"], abs(solution.average / average - 1))
    if not all(map(math.isfinite, errors.values())):
        return run | {"outcome": "diverged", "message": "The solution is not finite."}
    errors["shape"] = _relative(miss - miss.mean(), drawn.u - drawn.u.mean())
    estimate = solution.summary.get("estimate") or {}
    return run | {
        "outcome": "solved",
        "errors": {name: _number(error) for name, error in errors.items()},
        "estimate": {name: _number(estimate.get(name)) for name in ESTIMATES},
    }
