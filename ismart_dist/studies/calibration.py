"""How often the error estimate can be believed, on a seeded corpus of problems with independent references."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch

from .. import benchmarks
from ..benchmarks import hard
from ..benchmarks.scoring import score, score_gradient, scoring_points
from ..benchmarks.suites import Entry
from ..errors import IsmartError
from ..solution import Solution
from ..training import Settings, train

Row = dict[str, Any]
LONG_EVERY, LONG_FACTOR = 5, 4
"""One problem in so many gets so many times the budget."""
VERIFIED_POINTS, VERIFIED_PATHS = 6, 256
_SMOOTH = ("barenblatt", "basket", "hjb-lq", "hjb-2a", "hjb-mixture", "nonlinear-ball", "committor", "merton")
_UNLIKE = ("lq", "waves", "ridges", "kinks", "graph")


def corpus(half: int) -> list[Entry]:
    """Half 0 is for tuning, and half 1 for reporting. Each has 52 problems of the same kinds."""
    entries: list[Entry] = [(name, {"seed": 1 + half + 2 * copy}) for copy in (0, 1) for name in hard.CASES]
    entries += [("manufactured", {"seed": seed}) for seed in range(300 + half, 318, 2)]
    entries += [(f"unlike-{name}", {"seed": 1 + half, "dim": 60 + 40 * half}) for name in _UNLIKE]
    return entries + [(name, {"dim": 10 + 20 * half}) for name in _SMOOTH]


def judge(index: int, entry: Entry, settings: Settings) -> Row:
    """One solve, with its true error at t = 0 beside its estimates."""
    case, row = benchmarks.case(entry[0], **entry[1]), {"problem": " ".join(map(str, [entry[0], *entry[1].values()]))}
    if index % LONG_EVERY == LONG_EVERY - 1 and settings.seconds is not None:
        settings = replace(settings, seconds=LONG_FACTOR * settings.seconds)
    with warnings.catch_warnings(action="ignore"):
        try:
            solution = train(case.problem, settings)
        except IsmartError as error:
            return row | {"refused": type(error).__name__}
        estimate, distances = solution.summary["estimate"], _distances(case, solution)
    figures = {
        name: estimate[name] for name in ("relative", "upper", "gradient", "gradient_upper", "reliable", "limit")
    }
    true = {"true": score(case, solution)["t=0"], "true gradient": score_gradient(case, solution)}
    return row | {**true, **figures, "seconds": solution.summary["seconds"], "error bars": distances}


def _distances(case: benchmarks.Case, solution: Solution) -> list[float]:
    """From `verify` to the reference, in its own error bars, at the points that it calls reliable."""
    assert case.reference is not None
    x = scoring_points(case.problem)
    x = x[:: -(-len(x) // VERIFIED_POINTS)]
    check = solution.verify(0.0, x, paths=VERIFIED_PATHS)
    return torch.as_tensor((check.value - case.reference(0.0, x)).abs() / check.stderr)[check.reliable].tolist()


def totals(rows: list[Row]) -> Row:
    solved = [row for row in rows if "true" in row]
    trusted, distances = [row for row in solved if row["reliable"]], [d for row in solved for d in row["error bars"]]
    ratios = [
        row["gradient_upper"] / true for row in solved if (true := row["true gradient"]) and row["gradient_upper"]
    ]
    return {
        "runs": len(solved),
        "upper above the error": sum(row["upper"] >= row["true"] for row in solved),
        "and within 3 times": sum(row["true"] <= row["upper"] <= 3 * row["true"] for row in solved),
        "runs with ∇u": len(ratios),
        "gradient_upper above the error": sum(ratio >= 1 for ratio in ratios),
        "and that within 3 times": sum(1 <= ratio <= 3 for ratio in ratios),
        "reliable": len(trusted),
        "reliable, error above twice upper": sum(row["true"] > 2 * row["upper"] for row in trusted),
        "verified points": len(distances),
        "within 3 error bars": sum(distance <= 3 for distance in distances),
    }


def calibration(keys: dict[str, Any]) -> Iterator[Row]:
    """The totals of the reporting half, with each run's figures under `details`."""
    settings = Settings.from_keys(({} if "steps" in keys else {"seconds": 10.0}) | keys)
    rows = [judge(index, entry, settings) for index, entry in enumerate(corpus(1))]
    yield totals(rows) | {"details": rows}
