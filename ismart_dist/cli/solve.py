"""Train a solution. The same command resumes it."""

import argparse
import shlex
from pathlib import Path

from ..benchmarks import CATALOGUE
from ..benchmarks.scoring import score
from ..files import write_json
from ..runtime import is_leader
from ..solution.verdict import describe_estimate
from ..training import train
from .sources import add_job_arguments, as_begun, flag_keys, resolve


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="the run folder (default: runs/NAME)")


def run(arguments: argparse.Namespace) -> int:
    job = resolve(arguments.what, flag_keys(arguments))
    problem, out = job.case.problem, arguments.out or Path("runs", job.name)
    job = as_begun(job, arguments.what, flag_keys(arguments), out)
    if is_leader():
        print(problem, flush=True)
    try:
        solution = train(problem, job.settings, out)
    except KeyboardInterrupt as interruption:
        if not hasattr(interruption, "solution"):
            raise
        solution = interruption.solution
    summary = solution.summary
    if is_leader():
        ranks = f" on {summary['ranks']} ranks" * (summary["ranks"] > 1)
        print(f"{summary['status'].capitalize()}: {summary['steps']:,} steps in {summary['seconds']:.0f} s{ranks}")
        print(*(f"  {line}" for line in describe_estimate(summary)), sep="\n")
        if errors := score(job.case, solution):
            shown = (f"{error:.2e}" + f" at {time}" * (problem.horizon is not None) for time, error in errors.items())
            over = f", over the ranges of {', '.join(problem.ranges)}" * bool(problem.ranges)
            print(f"  relative L{job.case.norm} error against the reference{over}: {', '.join(shown)}")
            if summary["status"] == "finished":  # else the folder's summary may be that of an earlier solution
                write_json(out / "summary.json", summary | {"reference_error": errors})
        assert problem.origin is not None
        own = [] if problem.origin.name in CATALOGUE else ["--problem", arguments.what]
        own += [word for text in arguments.set if own and text.startswith("problem.") for word in ("--set", text)]
        print(f"Results are in {out}. To see them: {shlex.join(['ismart', 'report', str(out), *own])}")
    return 0 if summary["status"] == "finished" else 130
