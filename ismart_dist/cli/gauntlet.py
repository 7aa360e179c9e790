"""`ismart bench gauntlet`: run the seeds that a file of results lacks, and sum up."""

import argparse
import json
import os
import platform
from pathlib import Path
from typing import Any

import torch

from ..benchmarks.gauntlet import draw, tally
from ..benchmarks.gauntlet.trial import trial
from ..errors import InputError
from ..files import write_json
from ..runtime import is_leader
from ..training import Settings

SEEDS = range(100)
SECONDS = 150.0
GAIN = 4
BUDGETS = ("seconds", "steps")


def run(arguments: argparse.Namespace, keys: dict[str, Any]) -> int:
    if arguments.names != ["gauntlet"] or arguments.verify or arguments.split or arguments.plot:
        raise InputError("Run `gauntlet` alone: ismart bench gauntlet [--seeds 0-99] [--seconds S] [--json FILE]")
    if arguments.summary:
        record = _read(arguments.json)
        for row in sorted(record["runs"], key=lambda row: row["seed"]):
            _say(tally.line(row))
    else:
        record = _solve_all(arguments, keys if keys.keys() & BUDGETS else keys | {"seconds": SECONDS})
    _say("", *tally.summary(record["runs"], record["longer"], record["settings"].get("seconds")))
    return 0


def _say(*lines: str) -> None:
    if is_leader():
        print(*lines, sep="\n", flush=True)


def _read(path: Path | None) -> dict[str, Any]:
    if path is None:
        raise InputError("--summary reads a file of results. Name it with --json FILE.")
    try:
        record = json.loads(path.read_bytes())
        return {key: record[key] for key in ("machine", "settings", "runs", "longer")}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} holds no results of the gauntlet ({error!r}). Name another file.") from error


def _solve_all(arguments: argparse.Namespace, keys: dict[str, Any]) -> dict[str, Any]:
    Settings.from_keys(keys)  # else a bad setting would count as a refusal of every problem
    machine = {"processor": platform.machine(), "cores": os.cpu_count(), "torch": torch.__version__}
    record: dict[str, Any] = {"machine": machine | {"threads": torch.get_num_threads()}, "settings": keys}
    record |= _read(path) if (path := arguments.json) and path.exists() else {"runs": [], "longer": []}
    if record["settings"] != keys:
        raise InputError(f"{path} holds runs with {record['settings']}, not {keys}. Give those, or name another file.")
    tables = {"runs": keys}
    if arguments.gain:
        tables["longer"] = keys | {name: GAIN * keys[name] for name in keys.keys() & BUDGETS}

    def save() -> None:
        if path is not None and is_leader():
            write_json(path, record)

    save()
    for seed in arguments.seeds or SEEDS:
        missing = [table for table in tables if all(row["seed"] != seed for row in record[table])]
        if not missing:
            continue
        drawn = draw(seed)
        for table in missing:
            record[table].append(row := trial(drawn, tables[table]))
            save()
            _say(tally.line(row) + f" | {GAIN} times the budget" * (table == "longer"))
    return record
