"""Write one self-contained HTML page about one run or several."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from ..api import load
from ..benchmarks import CATALOGUE, case
from ..errors import InputError
from ..files import write_atomically
from ..problem import Problem
from ..storage.folder import read_metrics
from .points import Points, add_table_flags, parse_point
from .sources import add_parameter_flag, add_problem_flag, flagged_parameters, flagged_problem

if TYPE_CHECKING:  # the report imports matplotlib, which no other command should wait for
    from ..report import NamedPoint, Request

MOST_POINTS = 24
"""Each is a column of a table, and takes fresh paths."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # else `--at -1,0` would be read as two flags
    parser.add_argument("folders", type=Path, nargs="+", metavar="DIR")
    parser.add_argument("--out", type=Path, metavar="FILE.html", help="default: report.html in the first folder")
    parser.add_argument(
        "--at", action="append", default=[], metavar="X1,X2", help="show u and its gradient here; may be repeated"
    )
    parser.add_argument("--points", type=Path, metavar="FILE", help="as --at, for each row of a table")
    parser.add_argument("--through", metavar="X1,X2", help="the slices pass through this point (default: the first)")
    parser.add_argument("--t", type=float, help="the time of the points and the slices (default: 0; slices also T/2)")
    add_table_flags(parser)
    add_parameter_flag(parser, "its column in --points, or else the middle of its range")
    add_problem_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    from ..report import Shown, render

    problem, shown = flagged_problem(arguments), []
    out = arguments.out or arguments.folders[0] / ("report.html" if len(arguments.folders) == 1 else "comparison.html")
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out is {out}. Name a file that ends in .html.")
    for folder in arguments.folders:
        solution = load(folder, problem)
        origin = solution.problem.origin
        known = case(origin.name, **origin.parameters) if origin and origin.name in CATALOGUE else None
        shown.append(Shown(str(folder), solution, read_metrics(folder), known))
    requests = {run.name: _request(arguments, run.solution.problem) for run in shown}
    write_atomically(out, render(shown, requests).encode())
    print(f"Wrote {out}")


def _request(arguments: argparse.Namespace, problem: Problem) -> "Request":
    from ..report import NamedPoint, Request

    t, given = arguments.t, flagged_parameters(arguments, problem)
    if t is not None and problem.horizon is not None and not 0 <= t <= problem.horizon:
        raise InputError(f"--t is {t:g}. Give a time from 0 to the horizon, {problem.horizon:g}.")
    values = {name: problem.usual_value(name) if value is None else value for name, value in given.items()}
    points = [NamedPoint(t or 0.0, parse_point(text, "--at", problem.dim), values) for text in arguments.at]
    points += [] if arguments.points is None else _listed(Points(arguments, problem.dim, given))
    if len(points) > MOST_POINTS:
        raise InputError(f"A report shows up to {MOST_POINTS} points. For more, use `ismart eval`.")
    through = None if arguments.through is None else parse_point(arguments.through, "--through", problem.dim)
    if through is None and points and _is_inside(problem, points[0].x):
        through = points[0].x
    return Request(points, through, t, given)


def _is_inside(problem: Problem, x: np.ndarray) -> bool:
    return problem.walls is None or bool(problem.walls.distance(torch.from_numpy(x)[None]) <= 0)


def _listed(points: Points) -> list["NamedPoint"]:
    from ..report import NamedPoint

    times, x, parameters = points.query(0, MOST_POINTS + 1)  # enough to tell that they are too many
    times, *columns = np.broadcast_arrays(times, *parameters.values(), x[:, 0])
    return [NamedPoint(times[k], x[k], dict(zip(parameters, (c[k] for c in columns)))) for k in range(len(x))]
