"""The solution file: tensors and JSON. Opening one runs no code from it."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from ..errors import InputError, IsmartWarning, StorageError
from ..files import read_tensors, write_tensors
from ..networks import MakeCore, restore_network
from ..paths.stepping import Stepping
from ..problem import Origin, Problem
from ..problem.identity import changed_parts
from ..problem.timeline import scan_time
from .checkpoints import check_keys
from .formats import FORMAT, ORIGIN, STEPPING, attributes, restored_weights, stored, stored_weights

NAME = "solution.safetensors"
FACTS = {"network": dict, "stepping": dict, "fingerprint": dict, "origin": dict | None, "summary": dict}


def save(
    folder: Path, problem: Problem, network: nn.Module, stepping: Stepping, summary: dict[str, Any], own: bool = False
) -> None:
    """Unless the folder is the run's `own`, another solution that is already there is set aside."""
    path = folder / NAME
    facts = {
        "format": FORMAT,
        "network": network.spec,
        "stepping": stored(stepping, STEPPING),
        "fingerprint": problem.fingerprint(),
        "origin": problem.origin and stored(problem.origin, ORIGIN),
        "summary": summary,
    }
    if not own and path.exists() and not _holds(path, summary):
        if (folder / "run.json").exists():
            raise StorageError(f"{folder} holds another run. Save into a new folder.")
        aside = next(p for n in itertools.count(1) if not (p := folder / f"solution.{n}.safetensors").exists())
        path.rename(aside)
        warnings.warn(f"{folder} held another solution, now kept as {aside.name}.", IsmartWarning, stacklevel=3)
    write_tensors(path, stored_weights(network.state_dict()), facts)


def _holds(path: Path, summary: dict[str, Any]) -> bool:
    try:
        return read_tensors(path, FORMAT)[1]["summary"] == summary
    except StorageError:
        return False


def read(
    folder: Path, problem: Problem | None, built_in: Callable[[Origin], Problem | None], core: MakeCore | None = None
) -> tuple[Problem, nn.Module, Stepping, dict[str, Any]]:
    path = folder if folder.is_file() else folder / NAME
    if not path.is_file():
        remedy = "Run the same solve again to finish it." if (folder / "run.json").exists() else "Check the path."
        raise StorageError(f"There is no solution in {folder}. {remedy}")
    weights, facts = read_tensors(path, FORMAT)
    check_keys(path, facts, FACTS)
    check_keys(path, facts["summary"], {"steps": int, "seconds": int | float, "estimate": dict | None})
    if problem is None and facts["origin"] is not None:
        problem = built_in(Origin(**attributes(facts["origin"], ORIGIN)))
    if not isinstance(problem, Problem):
        raise InputError(
            f"{folder} solves a problem of your own, and a stored run never imports code. Pass the problem: "
            "load(folder, problem), or --problem file.py:name."
        )
    if changed := changed_parts(facts["fingerprint"], problem.fingerprint()):
        raise InputError(
            f"{folder} solves a problem that differs from this one in: {', '.join(changed)}. "
            "Pass the problem that it was trained on."
        )
    network = restore_network(problem.solved, facts["network"], restored_weights(weights), core)
    stepping = Stepping(**attributes(facts["stepping"], STEPPING))
    if facts["format"] < 3:  # its training had none, but `verify` needs them
        stepping = replace(stepping, knots=scan_time(problem).knots)
    return problem, network, stepping, facts["summary"]
