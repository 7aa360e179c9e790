"""Checkpoints: one file each, whole or absent, the same under every engine and number of ranks."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ..errors import IsmartWarning, StorageError
from ..files import NewerFormat, read_tensors, write_tensors
from .formats import FORMAT, migrated, restored_weights, stored_weights

KEEP = 2
GROUPS = ("weights", "frozen", "optimizer", "kept", "carried")
FACTS = {"spec": dict, "plan": dict, "position": dict, "optimizer_name": str, "estimate": dict | None}


class Record(NamedTuple):
    """What a checkpoint's file holds."""

    groups: dict[str, dict[str, Tensor]]
    facts: dict[str, Any]


def check_keys(path: Path, facts: dict[str, Any], kinds: Mapping[str, Any]) -> None:
    """Refuse a header that lacks one of the keys of `kinds`, or has something else under it."""
    for key, kind in kinds.items():
        if key not in facts or not isinstance(facts[key], kind):
            raise StorageError(
                f"{path} is damaged or is not ours: it has no `{key}`. Restore it, or choose a new folder."
            )


def newest_first(folder: Path) -> list[Path]:
    return sorted(folder.glob("step-*.safetensors"), reverse=True)


def path_of(folder: Path, step: int) -> Path:
    return folder / f"step-{step:010d}.safetensors"


def write(folder: Path, record: Record, pinned: int | None = None) -> None:
    """The checkpoint of the step `pinned` is neither written over nor rotated away."""
    tensors = {f"{group}:{name}": v for group in GROUPS for name, v in stored_weights(record.groups[group]).items()}
    path, spared = path_of(folder, record.facts["position"]["step"]), pinned and path_of(folder, pinned)
    if path != spared or not path.exists():
        write_tensors(path, tensors, record.facts | {"format": FORMAT})
    rotate(folder, pinned)


def rotate(folder: Path, pinned: int | None) -> None:
    for old in [*newest_first(folder)[KEEP:], *folder.glob("*.partial")]:
        if pinned is None or old != path_of(folder, pinned):
            old.unlink()


def read(path: Path) -> Record:
    tensors, facts = read_tensors(path, FORMAT)
    check_keys(path, facts, FACTS)
    groups = {
        group: restored_weights({key.split(":")[1]: v for key, v in tensors.items() if key.startswith(f"{group}:")})
        for group in GROUPS
    }
    return Record(groups, migrated(facts))


def read_latest(folder: Path) -> Record:
    """The newest whole checkpoint. Damaged ones after it are set aside, with a warning."""
    damaged: list[Path] = []
    for path in newest_first(folder):
        try:
            checkpoint = read(path)
        except NewerFormat:
            raise
        except StorageError:
            damaged.append(path)
            continue
        for bad in damaged:
            bad.replace(bad.with_suffix(".damaged"))
            warnings.warn(f"The checkpoint {bad} is damaged. Going on from {path.name}.", IsmartWarning, stacklevel=2)
        return checkpoint
    raise StorageError(f"{folder} holds no whole checkpoint to go on from. Restore one, or choose a new folder.")
