"""Write one self-contained HTML page about one run or several."""

import argparse
from pathlib import Path

from ..api import load
from ..benchmarks import CATALOGUE, case
from ..errors import InputError
from ..files import write_atomically
from ..storage.folder import read_metrics
from .sources import add_problem_flag, flagged_problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", type=Path, nargs="+", metavar="DIR")
    parser.add_argument("--out", type=Path, metavar="FILE.html", help="default: report.html in the first folder")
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
    write_atomically(out, render(shown).encode())
    print(f"Wrote {out}")
