"""Write u and its gradient as one .pt2 or .onnx file, which needs neither this package nor the problem's code."""

import argparse
from pathlib import Path

from ..api import load
from .sources import add_problem_flag, flagged_problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("file", type=Path, metavar="FILE", help="ends in .pt2 (torch.export) or .onnx")
    parser.add_argument(
        "--control", action="store_true", help="add the feedback of a control problem as a third output"
    )
    add_problem_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    solution = load(arguments.folder, flagged_problem(arguments))
    solution.export(arguments.file, control=arguments.control)
    problem, dtype = solution.problem, str(next(solution.network.parameters()).dtype).removeprefix("torch.")
    inputs = ["t (B,)", f"x (B, {problem.dim})", *(f"{name} (B,)" for name in problem.parameters)]
    outputs = ["u (B,)", f"du (B, {problem.dim})"]
    outputs += [f"a (B, {problem.control.size})"] if arguments.control and problem.control else []
    print(f"Wrote {arguments.file}, and checked it against the solution.")
    print(f"  {', '.join(inputs)} -> {', '.join(outputs)}, in {dtype}")
