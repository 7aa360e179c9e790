"""Write values, gradients and error bars at the points of a file, as CSV on standard output."""

import argparse
import csv
import io
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..api import load
from ..errors import InputError, IsmartWarning
from ..problem import Problem
from ..solution import Solution
from ..solution.query import check_names
from ..solution.solution import REASONS
from .points import Points, add_table_flags
from .sources import add_parameter_flag, add_problem_flag, flagged_parameters, flagged_problem
from .tables.output import labelled

FEW_POINTS = 1024


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument(
        "--points", type=Path, required=True, help="text, .xlsx, Parquet, Feather or .npy; one row a point"
    )
    parser.add_argument("--t", type=float, help="the time (default: the table's column `t`, or else 0)")
    parser.add_argument("--gradient", action="store_true", help="add the columns du_1 to du_d")
    parser.add_argument(
        "--hessian", nargs="?", const="full", choices=["full", "diagonal"], help="add d2u_1_1 to d2u_d_d"
    )
    parser.add_argument("--time-derivative", action="store_true", help="add the column du_dt")
    parser.add_argument(
        "--sensitivity", nargs="?", const="", metavar="A,B", help="add du_dA for these parameters, or for all"
    )
    parser.add_argument("--should-stop", action="store_true", help="add should_stop: 1 where exercise beats going on")
    parser.add_argument("--decision", action="store_true", help="add the index of the best action on the date t")
    parser.add_argument("--control", action="store_true", help="add the feedback, as a_1 to a_m")
    parser.add_argument("--verify", action="store_true", help="add error, stderr, value (corrected) and reliable")
    parser.add_argument(
        "--verify-gradient", action="store_true", help="as --verify, and add gradient_k and gradient_stderr_k"
    )
    parser.add_argument("--paths", type=int, help="paths per point for --verify")
    add_table_flags(parser)
    add_parameter_flag(parser, "the table's column of that name")
    add_problem_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    solution = load(arguments.folder, flagged_problem(arguments))
    problem = solution.problem
    _check_outputs(problem, arguments)
    counts = dict.fromkeys([*REASONS, "unreliable"], 0)
    with tempfile.TemporaryFile("w+") as spool:
        points = Points(arguments, problem.dim, flagged_parameters(arguments, problem), spool)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # labels may hold any letter, whatever the locale
        names = list(points.table.labels.values())
        results = (line.split(",") for line in _results(solution, points, arguments, counts))
        csv.writer(sys.stdout, lineterminator="\n").writerows(labelled(results, names, points.labels))
    for name, count in counts.items():
        if count:
            reason = REASONS.get(name, "have an error estimate that does not hold")
            warnings.warn(f"{count:,} of {len(points.numbers):,} points {reason}.", IsmartWarning, stacklevel=1)


def _check_outputs(problem: Problem, arguments: argparse.Namespace) -> None:
    for flag, asked, part, name in (
        ("--sensitivity", arguments.sensitivity is not None, problem.ranges, "parameters"),
        ("--should-stop", arguments.should_stop, problem.obstacle, "early exercise"),
        ("--decision", arguments.decision, problem.decides, "decision"),
        ("--control", arguments.control, problem.control, "control"),
    ):
        if asked and not part:
            raise InputError(f"This problem has no {name}. Leave out {flag}.")
    check_names(problem, dict.fromkeys(_sensitivities(problem, arguments)))


def _sensitivities(problem: Problem, arguments: argparse.Namespace) -> list[str]:
    if arguments.sensitivity is None:
        return []
    return [name.strip() for name in arguments.sensitivity.split(",") if name.strip()] or list(problem.ranges)


def _results(
    solution: Solution, points: Points, arguments: argparse.Namespace, counts: dict[str, int]
) -> Iterator[str]:
    """The header, then one line a point. Adds to `counts` the points that are flagged, by reason."""
    dim = solution.problem.dim
    paths = 64 if arguments.paths is None and len(points.numbers) > FEW_POINTS else arguments.paths
    digits = 17 if next(solution.network.parameters()).itemsize == 8 else 9
    rows = max(1, min(2**14, 2**20 // dim ** (2 if arguments.hessian == "full" else 1)))
    for first in range(0, len(points.numbers), rows):
        t, x, parameters = points.query(first, rows)
        with warnings.catch_warnings(action="ignore", category=IsmartWarning):
            columns = _columns(solution, t, x, parameters, arguments, paths, counts)
        if first == 0:
            yield ",".join(columns)
        np.savetxt(text := io.StringIO(), np.column_stack(list(columns.values())), f"%.{digits}g", ",")
        yield from text.getvalue().splitlines()


def _columns(
    solution: Solution,
    t: object,
    x: np.ndarray,
    parameters: dict[str, Any],
    arguments: argparse.Namespace,
    paths: int | None,
    counts: dict[str, int],
) -> dict[str, np.ndarray]:
    columns, flags = {"u": solution(t, x, **parameters)}, solution.flags(t, x, **parameters)
    axes = range(1, x.shape[1] + 1)
    if arguments.gradient:
        columns[",".join(f"du_{k}" for k in axes)] = solution.gradient(t, x, **parameters)
    if arguments.hessian:
        diagonal = arguments.hessian == "diagonal"
        entries = solution.hessian(t, x, diagonal=diagonal, **parameters).reshape(len(x), -1)
        columns[",".join(f"d2u_{j}_{k}" for j in axes for k in ([j] if diagonal else axes))] = entries
    if arguments.time_derivative:
        columns["du_dt"] = solution.time_derivative(t, x, **parameters)
    for name in _sensitivities(solution.problem, arguments):
        columns[f"du_d{name}"] = solution.sensitivity(name, t, x, **parameters)
    if arguments.should_stop:
        columns["should_stop"] = solution.should_stop(t, x, **parameters)
    if arguments.decision:
        columns["decision"] = solution.decision(t, x, **parameters)
    if arguments.control:
        feedback = solution.control(t, x, **parameters)
        columns[",".join(f"a_{k + 1}" for k in range(feedback.shape[1]))] = feedback
    if arguments.verify or arguments.verify_gradient:
        check = solution.verify(t, x, paths=paths, gradient=arguments.verify_gradient, **parameters)
        columns |= {name: getattr(check, name) for name in ("error", "stderr", "value", "reliable")}
        for name in ("gradient", "gradient_stderr") if arguments.verify_gradient else ():
            columns[",".join(f"{name}_{k}" for k in axes)] = getattr(check, name)
        counts["unreliable"] += int((~check.reliable).sum())
    for name, flag in flags.items():
        counts[name] += int(flag.sum())
    return columns | {"flagged": np.any(list(flags.values()), 0)}
