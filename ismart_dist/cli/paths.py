"""Write paths under the learned feedback and stopping rule, as CSV on standard output."""

import argparse
import re
import sys
from pathlib import Path

import numpy as np

from ..api import load
from ..errors import InputError
from .points import parse_point
from .sources import add_parameter_flag, add_problem_flag, flagged_parameters, flagged_problem

USUAL_TIMES = 11


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # else `--at -1,0` would be read as two flags
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("--at", action="append", required=True, metavar="X1,X2", help="a start; may be repeated")
    parser.add_argument("--t", type=float, default=0.0, help="the time of the starts (default: 0)")
    parser.add_argument("--times", metavar="T1,T2", help=f"when to look (default: {USUAL_TIMES} even times up to T)")
    parser.add_argument("--paths", type=int, default=1000, help="from each start (default: 1000)")
    parser.add_argument("--seed", type=int, default=0)
    add_parameter_flag(parser, "none")
    add_problem_flag(parser)


def _times(arguments: argparse.Namespace, horizon: float | None) -> np.ndarray:
    if arguments.times is None and horizon is None:
        raise InputError("This problem has no horizon. Say when to look at its paths, as in --times 0,1,2.")
    if arguments.times is None:
        return np.linspace(arguments.t, horizon or 0.0, USUAL_TIMES)
    try:
        return np.array([float(word) for word in arguments.times.split(",")])
    except ValueError:
        raise InputError(f"--times is {arguments.times[:60]!r}. Give numbers with commas between.") from None


def run(arguments: argparse.Namespace) -> None:
    solution = load(arguments.folder, flagged_problem(arguments))
    problem, times = solution.problem, _times(arguments, solution.problem.horizon)
    starts = np.stack([parse_point(text, "--at", problem.dim) for text in arguments.at])
    given = {name: value for name, value in flagged_parameters(arguments, problem).items() if value is not None}
    found = solution.paths(arguments.t, starts, times, arguments.paths, arguments.seed, **given)
    parts = {"x": found.x, "u": found.u, "a": found.control, "regime": found.regime}
    parts = {name: part for name, part in parts.items() if part is not None}
    names = [
        name if part.ndim == 3 else ",".join(f"{name}_{k + 1}" for k in range(part.shape[3]))
        for name, part in parts.items()
    ]
    print(",".join(["start", "path", "t", *names, "end_time"]))
    digits = 17 if next(solution.network.parameters()).itemsize == 8 else 9
    for start, path in np.ndindex(found.end_time.shape):
        own = (part[start, path] for part in parts.values())
        columns = [0 * times + start + 1, 0 * times + path + 1, times, *own, 0 * times + found.end_time[start, path]]
        np.savetxt(sys.stdout, np.column_stack(columns), f"%.{digits}g", ",")
