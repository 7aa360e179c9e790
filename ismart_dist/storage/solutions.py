"""The solution file: tensors and JSON. Opening one runs no code from it."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..errors import InputError, IsmartWarning, StorageError
from ..files import read_tensors, write_tensors
from ..networks import MakeCore, restore_network
from ..paths.stepping import Stepping
from ..problem import Origin, Problem, identity
from ..problem.functions import quietly
from ..problem.timeline import scan_time
from ..runtime import tensor_cores
from . import old_fingerprints
from .checkpoints import check_keys
from .formats import FORMAT, ORIGIN, STEPPING, attributes, migrated, restored_weights, stored, stored_weights
from .old_faults import fault_of

NAME = "solution.safetensors"
FACTS = {"network": dict, "stepping": dict, "fingerprint": dict, "origin": dict | None, "summary": dict}
READINGS, READING_TOLERANCE = 32, 2e-4
"""The points at which a file notes u, and the share of u's size by which rounding on another device may move it."""


def changed_parts(fingerprint: dict[str, Any], problem: Problem) -> list[str]:
    """In which `problem` differs from the one that a stored `fingerprint`, of any format, was taken of."""
    if "fields" not in fingerprint:
        return old_fingerprints.changed_parts(fingerprint, problem)
    return identity.changed_parts(fingerprint, problem.fingerprint())


def _readings(problem: Problem, network: nn.Module) -> list[float]:
    """u at fixed points near the region. They show whatever else has changed the meaning of its weights."""
    problem, weight = problem.solved, next(network.parameters())
    example = {"t": torch.empty(1), "x": torch.empty(1, problem.dim)}
    t, x = problem.places().around(example, max(2, min(READINGS, 2**14 // problem.dim)), 0.01, 0).values()
    with quietly(), tensor_cores(False):
        return network(t.to(weight), x.to(weight)).nan_to_num(0, 0, 0).tolist()


def _check_readings(folder: Path, noted: list[float], found: list[float]) -> None:
    """The quantile allows for a point that rounding has put beyond a jump."""
    ours, theirs = torch.tensor(noted, dtype=torch.float64), torch.tensor(found, dtype=torch.float64)
    if (ours - theirs).abs().quantile(0.8) > READING_TOLERANCE * ours.abs().mean():
        raise InputError(
            f"The solution in {folder} would not answer as it did. Its network is built around the operations of the "
            "problem's functions, and of a `network` of your own. Pass those as they were written then."
        )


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
        "readings": _readings(problem, network),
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
    facts = migrated(facts)
    if problem is None and facts["origin"] is not None:
        problem = built_in(Origin(**attributes(facts["origin"], ORIGIN)))
    if not isinstance(problem, Problem):
        raise InputError(
            f"{folder} solves a problem of your own, and a stored run never imports code. Pass the problem: "
            "load(folder, problem), or --problem file.py:name."
        )
    problem = problem.frozen()
    if changed := changed_parts(facts["fingerprint"], problem):
        raise InputError(
            f"{folder} solves a problem that differs from this one in: {', '.join(changed)}. "
            "Pass the problem that it was trained on."
        )
    network = restore_network(problem.solved, facts["network"], restored_weights(weights), core)
    stepping = Stepping(**attributes(facts["stepping"], STEPPING))
    if facts["format"] < (3 if problem.obstacle is None else 4):  # its training lacked some, but `verify` needs them
        stepping = replace(stepping, knots=scan_time(problem.solved).knots)
    if "readings" in facts:
        _check_readings(folder, facts["readings"], _readings(problem, network))
    summary = facts["summary"]
    if fault := fault_of(problem, network):
        summary = summary | {
            "fault": fault,
            "estimate": summary["estimate"] and summary["estimate"] | {"reliable": False},
        }
        message = f"An earlier release solved {folder} wrongly: {fault}. Solve the problem again, in a new folder."
        warnings.warn(message, IsmartWarning, stacklevel=3)
    return problem, network, stepping, summary
