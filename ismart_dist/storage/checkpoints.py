"""Checkpoints: one file each, whole or absent, the same under every engine and number of ranks."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ..errors import IsmartWarning, StorageError
from ..files import NewerFormat, read_tensors, write_tensors
from .formats import FORMAT, restored_weights, stored_weights

KEEP = 2
GROUPS = ("weights", "frozen", "optimizer")


class Record(NamedTuple):
    """What a checkpoint's file holds."""

    groups: dict[str, dict[str, Tensor]]
    facts: dict[str, Any]


def newest_first(folder: Path) -> list[Path]:
    return sorted(folder.glob("step-*.safetensors"), reverse=True)


def write(folder: Path, record: Record) -> None:
    tensors = {f"{group}:{name}": v for group in GROUPS for name, v in stored_weights(record.groups[group]).items()}
    path = folder / f"step-{record.facts['position']['step']:010d}.safetensors"
    write_tensors(path, tensors, record.facts | {"format": FORMAT})
    for old in [*newest_first(folder)[KEEP:], *folder.glob("*.partial")]:
        old.unlink()


def _read(path: Path) -> Record:
    tensors, facts = read_tensors(path, FORMAT)
    groups = {
        group: restored_weights({key.split(":")[1]: v for key, v in tensors.items() if key.startswith(f"{group}:")})
        for group in GROUPS
    }
    return Record(groups, facts)


def read_latest(folder: Path) -> Record:
    """The newest whole checkpoint. Damaged ones after it are set aside, with a warning."""
    damaged: list[Path] = []
    for path in newest_first(folder):
        try:
            checkpoint = _read(path)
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
