"""The run folder. Only rank 0 opens it."""

import json
import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import filelock
import tomli_w
from torch import nn

from ..errors import InputError, IsmartWarning, StorageError
from ..files import NewerFormat, check_format, read_tensors, write_atomically, write_json
from ..paths.stepping import Stepping
from ..problem import Problem
from ..problem.identity import Fingerprint
from . import checkpoints, solutions
from .formats import FORMAT

Conflict = Callable[[dict[str, Any]], str | None]
"""Given the stored settings, how they rule out going on, if they do."""


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path, self.checkpoints, self.metrics = path, path / "checkpoints", path / "metrics.jsonl"
        self._lock = filelock.FileLock(path / ".lock")
        self.finished_step: int | None = None
        """That of the finished solution in the folder, whose checkpoint is kept for as long as it is."""

    def open(
        self, problem: Problem, dotted: dict[str, Any], tables: dict[str, Any], conflict: Conflict
    ) -> checkpoints.Record | None:
        """Claim the folder for this run, and return the checkpoint to go on from, if there is one.

        `dotted` and `tables` are the run's settings, flat for run.json and nested for config.toml.
        """
        self._check_free()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            if _can_lock(self.path):
                self._lock.acquire(timeout=2)
            else:
                message = f"The file system of {self.path} has no locks. See to it that no other run uses this folder."
                warnings.warn(message, IsmartWarning, stacklevel=2)
        except filelock.Timeout as error:
            raise StorageError(
                f"Another process is solving in {self.path}. Let it end, or choose a new folder."
            ) from error
        except OSError as error:
            raise StorageError(f"Could not open {self.path}: {error.strerror}. Choose another folder.") from error
        checkpoint, fingerprint = None, problem.fingerprint()
        if checkpoints.newest_first(self.checkpoints) or (self.path / solutions.NAME).exists():
            self._check_same(problem, conflict)
            self.finished_step = self._finished_step()
            checkpoint = self._to_go_on_from()
        self._describe(problem, fingerprint, dotted, tables)
        with open(self.metrics, "ab") as file:  # lines after the checkpoint will be written again
            file.truncate(min(file.tell(), checkpoint.facts["metrics_bytes"] if checkpoint else 0))
        return checkpoint

    def _finished_step(self) -> int | None:
        try:
            summary = read_tensors(self.path / solutions.NAME, FORMAT)[1].get("summary") or {}
        except NewerFormat:
            raise
        except StorageError:  # absent or damaged: the checkpoints will give another
            return None
        return summary["steps"] if summary.get("status") == "finished" else None

    def _to_go_on_from(self) -> checkpoints.Record:
        """The latest checkpoint. After an extension that came out worse, only its spent budget is taken from it."""
        latest = checkpoints.read_latest(self.checkpoints)
        if self.finished_step is not None and (latest.facts["estimate"] or {}).get("worse"):
            with suppress(StorageError):
                groups, facts = checkpoints.read(checkpoints.path_of(self.checkpoints, self.finished_step))
                return checkpoints.Record(
                    groups, latest.facts | {key: facts[key] for key in ("plan", "optimizer_name")}
                )
        return latest

    def publish(self, problem: Problem, network: nn.Module, stepping: Stepping, summary: dict[str, Any]) -> None:
        """Make this the folder's solution. Its checkpoint is already written."""
        solutions.save(self.path, problem, network, stepping, summary, own=True)
        write_json(self.path / "summary.json", summary)
        if summary["status"] == "finished":
            self.finished_step = summary["steps"]
            checkpoints.rotate(self.checkpoints, self.finished_step)

    def forget_extension(self) -> None:
        """Go back to the checkpoint of the finished solution."""
        if self.finished_step and (kept := checkpoints.path_of(self.checkpoints, self.finished_step)).exists():
            for path in checkpoints.newest_first(self.checkpoints):
                if path > kept:
                    path.unlink()

    def begun_with(self) -> dict[str, Any]:
        """The settings of the run that `open` would go on with; none if there is no such run."""
        begun = (self.path / "run.json").is_file() and checkpoints.newest_first(self.checkpoints)
        return read_description(self.path)["settings"] if begun else {}

    def close(self) -> None:
        self._lock.release()

    def _check_free(self) -> None:
        if self.path.is_dir() and not (self.path / "run.json").exists():
            ours = ("config.toml", "metrics.jsonl", "summary.json", "checkpoints", solutions.NAME)
            if taken := [name for name in ours if (self.path / name).exists()]:
                raise StorageError(f"{self.path} is not a run folder, but holds {taken[0]}. Choose a new folder.")

    def _check_same(self, problem: Problem, conflict: Conflict) -> None:
        stored = read_description(self.path)
        if changed := solutions.changed_parts(stored["fingerprint"], problem):
            raise InputError(
                f"{self.path} holds a run of another problem: it differs in {', '.join(changed)}. "
                "Choose a new folder, or restore the problem."
            )
        if difference := conflict(stored["settings"]):
            raise InputError(
                f"{self.path} holds a run with {difference}. Choose a new folder, or use the same setting."
            )

    def _describe(
        self, problem: Problem, fingerprint: Fingerprint, dotted: dict[str, Any], tables: dict[str, Any]
    ) -> None:
        write_json(self.path / "run.json", {"format": FORMAT, "settings": dotted, "fingerprint": fingerprint})
        tables = dict(tables)
        if problem.origin is not None:
            tables["problem"] = {"name": problem.origin.name, **problem.origin.parameters}
        write_atomically(self.path / "config.toml", tomli_w.dumps(tables).encode())

    def record(self, line: dict[str, Any]) -> None:
        try:
            with open(self.metrics, "ab") as file:
                file.write(json.dumps(line).encode() + b"\n")
        except OSError as error:
            raise StorageError(
                f"Could not write {self.metrics}: {error.strerror}. Free some space, then resume."
            ) from error

    def save(self, record: checkpoints.Record) -> None:
        with open(self.metrics, "ab") as file:
            os.fsync(file.fileno())
            record.facts["metrics_bytes"] = file.tell()
        checkpoints.write(self.checkpoints, record, self.finished_step)


def _can_lock(folder: Path) -> bool:
    """Lustre and NFS may refuse flock. A lock that is only a file would outlive a killed run, and block its resume."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def read_description(folder: Path) -> dict[str, Any]:
    path = folder / "run.json"
    try:
        stored = dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise StorageError(f"Could not read {path} ({error}). Restore it, or choose a new folder.") from error
    if isinstance(stored.get("format"), int):
        check_format(path, stored["format"], FORMAT)
    checkpoints.check_keys(path, stored, {"format": int, "settings": dict, "fingerprint": dict})
    return stored


def read_metrics(folder: Path) -> list[dict[str, Any]]:
    """The whole lines of metrics.jsonl; none for a folder that holds only a solution."""
    path = folder / "metrics.jsonl"
    try:
        return [json.loads(line) for line in path.read_bytes().split(b"\n")[:-1]] if path.is_file() else []
    except ValueError as error:
        raise StorageError(f"{path} is damaged ({error}). Restore it, or remove it.") from error
