"""Run benchmarks, and print their errors beside the published ones."""

import argparse
import os
import platform
import warnings
from pathlib import Path
from typing import Any

import torch

from ..benchmarks.scoring import score, score_gradient, score_on_paths, score_verification, scoring_points
from ..benchmarks.suites import SUITES
from ..errors import Interrupted
from ..files import write_json
from ..parallel import is_leader
from ..solution import Solution
from ..training import train
from .sources import Job, add_setting_flags, flag_keys, resolve

COLUMNS = ("problem", "d", "seed", "seconds", "t=0", "published", "t=T/2", "published", "on paths", "estimate")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"problems, or suites: {', '.join(SUITES)}")
    add_setting_flags(parser)
    parser.add_argument("--seeds", type=int, nargs="+", metavar="N", help="run each problem with each of these")
    parser.add_argument("--verify", action="store_true", help="also score `verify` against the reference")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write every figure there too")


def run(arguments: argparse.Namespace) -> None:
    keys = flag_keys(arguments)
    if not keys.keys() & {"seconds", "steps"}:
        keys["seconds"] = 150.0
    entries = [entry for name in arguments.names or ["paper"] for entry in SUITES.get(name, [(name, {})])]
    seeds = arguments.seeds or [keys.get("seed", 0)]
    jobs = [resolve(name, own | keys | {"seed": seed}) for name, own in entries for seed in seeds]
    machine = {"processor": platform.machine(), "cores": os.cpu_count(), "torch": torch.__version__}
    _print(COLUMNS)
    _print(["---"] * len(COLUMNS))
    rows = []
    for job in jobs:
        solution = train(job.case.problem, job.settings, None)
        if solution.summary["status"] != "finished":
            raise Interrupted("The benchmark was stopped.")
        if is_leader():
            rows.append(row := _measure(job, solution))
            errors, published = row["errors"], [*job.case.published, None, None]
            figures = [errors.get("t=0"), published[0], errors.get("t=T/2"), published[1], row["on_paths"]]
            figures.append(solution.summary["estimate"]["relative"])
            facts = [row["problem"], row["dim"], job.settings.seed, round(solution.summary["seconds"])]
            _print(facts + ["" if figure is None else f"{figure:.2e}" for figure in figures])
            if arguments.verify and (check := score_verification(job.case, solution)):
                row["verify"] = check
                print("  verify:", ", ".join(f"{name} {value:.3g}" for name, value in check.items()), flush=True)
            if arguments.json:
                write_json(arguments.json, {"machine": machine, "runs": rows})


def _print(cells: Any) -> None:
    if is_leader():
        print(
            "| " + " | ".join(f"{cell!s:<{w}}" for cell, w in zip(cells, (22, 7, 4, 7) + (9,) * 6)) + " |", flush=True
        )


def _measure(job: Job, solution: Solution) -> dict[str, Any]:
    case, problem = job.case, job.case.problem
    parameters = problem.origin.parameters if problem.origin else {}
    with warnings.catch_warnings(action="ignore"):
        value = float(solution(0.0, scoring_points(problem)[:1]))
    return {
        "problem": " ".join([job.name, *(f"{k}={v:g}" for k, v in parameters.items() if k != "dim")]),
        "dim": problem.dim,
        "errors": score(case, solution),
        "published": case.published,
        "on_paths": score_on_paths(case, solution),
        "gradient": score_gradient(case, solution),
        "first_value": value,
        "summary": solution.summary,
    }
