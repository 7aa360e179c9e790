"""Checkpoints: one file each, whole or absent, the same under every engine and number of ranks."""

import warnings
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from ..errors import IsmartWarning, StorageError
from ..files import NewerFormat, read_tensors, write_tensors
from ..parallel import Grid
from ..schemes.stepping import Stepping
from .recipe import Plan
from .schedule import Position

FORMAT = 3
"""Format 2 lacks `plan.slope_noise`, and format 1 `plan.correlation` too. solution/storage.py has the rest."""
KEEP = 2
_GROUPS = ("weights", "frozen", "optimizer")


@dataclass
class Checkpoint:
    """The round's paths are not stored: `frozen`, `position` and the seed draw them again."""

    spec: dict[str, Any]
    plan: Plan
    position: Position
    weights: dict[str, Tensor]
    frozen: dict[str, Tensor] = field(default_factory=dict)
    optimizer: dict[str, Tensor] = field(default_factory=dict)
    optimizer_name: str = ""
    metrics_bytes: int = 0
    estimate: dict[str, Any] | None = None


def newest_first(folder: Path) -> list[Path]:
    return sorted(folder.glob("step-*.safetensors"), reverse=True)


def write(folder: Path, checkpoint: Checkpoint) -> None:
    tensors = {f"{group}:{name}": v for group in _GROUPS for name, v in getattr(checkpoint, group).items()}
    facts = {key: value for key, value in vars(checkpoint).items() if key not in _GROUPS}
    facts |= {"format": FORMAT, "plan": asdict(checkpoint.plan), "position": asdict(checkpoint.position)}
    write_tensors(folder / f"step-{checkpoint.position.step:010d}.safetensors", tensors, facts)
    for old in [*newest_first(folder)[KEEP:], *folder.glob("*.partial")]:
        old.unlink()


def _read(path: Path) -> Checkpoint:
    tensors, facts = read_tensors(path, FORMAT)
    del facts["format"]
    plan = facts.pop("plan")
    plan = Plan(**plan | {"grid": Grid(**plan["grid"]), "stepping": Stepping(**plan["stepping"])})
    for group in _GROUPS:
        facts[group] = {key.split(":")[1]: v for key, v in tensors.items() if key.startswith(f"{group}:")}
    return Checkpoint(plan=plan, position=Position(**facts.pop("position")), **facts)


def read_latest(folder: Path) -> Checkpoint:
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
