"""Run benchmarks: errors beside the published ones, races with peers, and the cost of a step."""

import argparse
import io
import math
import os
import platform
import statistics
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

from ..benchmarks.scoring import (
    score,
    score_features,
    score_gradient,
    score_on_paths,
    score_shape,
    score_verification,
    scoring_parameters,
    scoring_points,
)
from ..benchmarks.suites import SUITES
from ..errors import DivergenceError, InputError, ProblemError
from ..files import write_atomically, write_json
from ..runtime import is_leader
from ..runtime.launchers import discover
from ..solution import Solution
from ..studies.split import split_error
from ..training import train
from . import gauntlet, gpu
from .sources import Job, add_setting_flags, flag_keys, resolve
from .studies import STUDIES

_ERRORS = ("t=0", "published", "t=T/2", "published", "on paths", "shape", "∇u", "estimate")
COLUMNS = ("problem", "d", "seed", "seconds", *_ERRORS)
RACES = ("peers", "drdm")
MOST_SEEDS = 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kinds = f"problems; suites: {', '.join(SUITES)}; studies: {', '.join(STUDIES)}; gauntlet; or gpu"
    parser.add_argument("names", nargs="*", metavar="NAME", help=kinds)
    add_setting_flags(parser)
    seeds = "run each problem with each of these, or draw the gauntlet's from them; 0-9 stands for ten"
    parser.add_argument("--seeds", type=seed_range, nargs="+", metavar="N", help=seeds)
    parser.add_argument("--verify", action="store_true", help="also score `verify` against the reference")
    parser.add_argument("--split", action="store_true", help="split each error by its cause; needs several seeds")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write every figure there too")
    parser.add_argument("--all-presets", action="store_true", help="with `gpu`, run every preset at full size")
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="draw `peers` and `drdm` there")
    parser.add_argument("--gain", action="store_true", help="with `gauntlet`, also run with four times the budget")
    parser.add_argument("--summary", action="store_true", help="with `gauntlet`, run nothing and sum up --json FILE")


def seed_range(text: str) -> range:
    """One seed, or FIRST-LAST."""
    first, dash, last = text.partition("-")
    if not 0 < len(seeds := range(int(first), int(last if dash else first) + 1)) <= MOST_SEEDS:
        raise argparse.ArgumentTypeError(f"{text} must run upwards, over at most {MOST_SEEDS:,} seeds, as 0-99 does")
    return seeds


class Record:
    """All figures so far. The file is written after each, so that a stopped benchmark loses none."""

    def __init__(self, path: Path | None) -> None:
        machine: dict[str, Any] = {"processor": platform.machine(), "cores": os.cpu_count(), "torch": torch.__version__}
        if torch.cuda.is_available():
            machine["gpus"] = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
        self.path = path
        self.tables: dict[str, Any] = {"machine": machine, "runs": []}
        self._write()

    def add(self, table: str, row: dict[str, Any]) -> None:
        self.tables.setdefault(table, []).append(row)
        self._write()

    def _write(self) -> None:
        if self.path is not None and is_leader():
            write_json(self.path, _finite(self.tables))


def run(arguments: argparse.Namespace) -> int:
    names, keys = arguments.names or ["paper"], flag_keys(arguments)
    arguments.seeds = arguments.seeds and [seed for seeds in arguments.seeds for seed in seeds]
    if "gauntlet" not in names and (arguments.gain or arguments.summary):
        raise InputError("--gain and --summary are for the gauntlet, as in: ismart bench gauntlet --gain")
    if "gpu" in names or arguments.all_presets:
        return _check_gpu(arguments, keys)
    if "gauntlet" in names:
        return gauntlet.run(arguments, keys)
    studies = [name for name in names if name in STUDIES]
    groups = _jobs([name for name in names if name not in STUDIES], keys, arguments.seeds)
    _check(arguments, studies, groups)
    record = Record(arguments.json)
    code = _solve_all(groups, arguments, record) if groups else 0
    for study in studies:
        for index, row in enumerate(STUDIES[study](keys)):
            record.add(study, row)
            _print_row(row, head=index == 0)
    if arguments.plot:
        from ..report.race import race_figure

        race_figure([row for name in RACES for row in record.tables.get(name, [])]).savefig(
            png := io.BytesIO(), dpi=130
        )
        write_atomically(arguments.plot, png.getvalue())
    return code


def _check_gpu(arguments: argparse.Namespace, keys: dict[str, Any]) -> int:
    """Returns 1 if any check failed."""
    others = arguments.seeds or arguments.verify or arguments.split or arguments.plot
    if arguments.names != ["gpu"] or others or discover().size > 1:
        raise InputError("Run `gpu` alone and without a launcher: ismart bench gpu [--all-presets] [--json FILE]")
    gpu.check_keys(keys)
    record, columns, widths = Record(arguments.json), ("check", "case", "status", "result"), (11, 24, 8, 60)
    _print(columns, widths)
    _print(["---"] * len(columns), widths)
    for row in gpu.run_checks(keys, arguments.all_presets):
        record.add("gpu", row)
        _print([row[name] for name in columns], widths)
    failed = [row for row in record.tables["gpu"] if row["status"] == "FAILED"]
    for row in failed:
        print(f"\nFAILED: {row['check']}, {row['case']}: {row['result']}", *row["log"], sep="\n  ")
    return int(bool(failed))


def _jobs(names: list[str], keys: dict[str, Any], seeds: list[int] | None) -> list[list[Job]]:
    """For each problem, a job for each seed. One without a budget of its own, or from the flags, gets 150 s."""

    def job(name: str, keys: dict[str, Any]) -> Job:
        found = resolve(name, keys)
        return found if found.settings.seconds or found.settings.steps else resolve(name, keys | {"seconds": 150.0})

    entries = [entry for name in names for entry in SUITES.get(name, [(name, {})])]
    return [[job(name, own | keys | {"seed": s}) for s in seeds or [keys.get("seed", 0)]] for name, own in entries]


def _check(arguments: argparse.Namespace, studies: list[str], groups: list[list[Job]]) -> None:
    if arguments.plot and (not set(studies) & set(RACES) or arguments.plot.suffix.lower() != ".png"):
        raise InputError("--plot draws a race as PNG. Use it as in: ismart bench peers --plot race.png")
    if studies and discover().size > 1:
        raise InputError(f"`{studies[0]}` measures one process. Run it without a launcher.")
    if studies and not groups and (arguments.seeds or arguments.verify):
        raise InputError(f"--seeds and --verify are for problems and suites. Give `{studies[0]}` one --seed.")
    if arguments.split:
        if len(set(arguments.seeds or ())) < 2 or not groups:
            raise InputError("--split tells noise from bias by comparing runs. Name a problem, and add --seeds 0 1 2.")
        for job, *_ in groups:
            problem = job.case.problem
            if job.case.reference is None or problem.horizon is None or problem.dim > 10_000 or problem.parameters:
                raise InputError(
                    f"--split needs a horizon, a reference, d ≤ 10,000 and no parameters. Leave out {job.name}."
                )


def _solve_all(groups: list[list[Job]], arguments: argparse.Namespace, record: Record) -> int:
    """A run that diverges or is refused does not end the others. Returns the highest exit code of such runs."""
    code = 0
    _print(COLUMNS)
    _print(["---"] * len(COLUMNS))
    for jobs in groups:
        solutions, case = [], jobs[0].case
        for job in jobs:
            try:
                solution = train(job.case.problem, job.settings)
            except (DivergenceError, ProblemError) as error:
                code, row = max(code, error.exit_code), {"problem": _title(job), "dim": case.problem.dim}
                record.add(
                    "failed", row := row | {"seed": job.settings.seed, "error": f"{type(error).__name__}: {error}"}
                )
                _print(row.values())
                continue
            solutions += [solution] * arguments.split
            if is_leader():
                record.add("runs", _measure(job, solution, arguments.verify))
        if is_leader() and len(solutions) > 1 and case.reference is not None:
            record.add("split", {"problem": jobs[0].name} | split_error(case, case.reference, solutions))
    for index, row in enumerate(record.tables.get("split", [])):
        _print_row(row, head=index == 0)
    runs = record.tables["runs"]
    ratios = [theirs / ours for row in runs for theirs, ours in zip(row["published"], row["errors"].values()) if ours]
    if len(ratios) > 2:
        row = {"published errors": len(ratios), "times ours, geometric mean": statistics.geometric_mean(ratios)}
        record.add("ratios", row := row | {"least": min(ratios)})
        _print_row(row, head=True)
    return code


def _title(job: Job) -> str:
    origin = job.case.problem.origin
    parameters = origin.parameters if origin else {}
    return " ".join([job.name, *(f"{k}={v:g}" for k, v in parameters.items() if k != "dim")])


def _print(cells: Iterable[Any], widths: Iterable[int] = (22, 7, 4, 7) + (9,) * 8) -> None:
    if is_leader():
        print("| " + " | ".join(f"{cell!s:<{w}}" for cell, w in zip(cells, widths)) + " |", flush=True)


def _print_row(row: dict[str, Any], head: bool) -> None:
    """A line of a Markdown table. Lists and tables within the row go to the JSON file alone."""
    cells = {name: value for name, value in row.items() if not isinstance(value, list | dict)}
    widths = [max(len(name), 22 if isinstance(value, str) else 8) for name, value in cells.items()]
    if head:
        print()
        _print(cells, widths)
        _print(["---"] * len(cells), widths)
    _print(map(_show, cells.values()), widths)


def _show(value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return f"{value:.2e}" if 0 < value < 0.1 else f"{value:.3g}" if value < 1000 else f"{value:.0f}"


def _finite(value: Any) -> Any:
    """JSON has no infinity, so the error of a run that diverged is null."""
    if isinstance(value, dict):
        return {key: _finite(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _measure(job: Job, solution: Solution, verify: bool) -> dict[str, Any]:
    """Print a run's line, and return all its figures."""
    case, problem = job.case, job.case.problem
    with warnings.catch_warnings(action="ignore"):
        value = float(solution(0.0, scoring_points(problem)[:1], **scoring_parameters(problem, 1)))
    row: dict[str, Any] = {
        "problem": _title(job),
        "dim": problem.dim,
        "errors": score(case, solution),
        "published": job.published,
        "on_paths": score_on_paths(case, solution),
        "shape": score_shape(case, solution),
        "gradient": score_gradient(case, solution),
        "first_value": value,
        "summary": solution.summary,
    }
    errors, published = row["errors"], [*job.published, None, None]
    figures = [errors.get("t=0"), published[0], errors.get("t=T/2"), published[1], row["on_paths"]]
    figures += [row["shape"], row["gradient"], solution.summary["estimate"]["relative"]]
    facts = [row["problem"], row["dim"], job.settings.seed, round(solution.summary["seconds"])]
    _print(facts + ["" if figure is None else f"{figure:.2e}" for figure in figures])
    if features := score_features(case, solution):
        row["features"] = features
        print("  " + ", ".join(f"{name} {value:.6g}" for name, value in features.items()), flush=True)
    if verify and (check := score_verification(case, solution)):
        row["verify"] = check
        print("  verify:", ", ".join(f"{name} {value:.3g}" for name, value in check.items()), flush=True)
    return row
