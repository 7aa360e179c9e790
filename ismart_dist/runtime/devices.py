"""Which device each rank trains on, and which backend can join those devices."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from ..errors import InputError, IsmartWarning

_GRANTS = ("SLURM_GPUS_ON_NODE", "SLURM_GPUS", "SLURM_GPUS_PER_NODE", "SLURM_GPUS_PER_TASK")
"""SLURM sets these to a count of GPUs."""
_GRANTED_IDS = ("SLURM_JOB_GPUS", "SLURM_STEP_GPUS")
"""And these to a list of their numbers, in which 0 is a GPU."""


@dataclass(frozen=True)
class Seat:
    """What a rank tells the others before they form a group."""

    host: str
    address: str | None = None
    """Its own address on the way to the ranks' meeting point."""
    gpu: str | None = None
    """The UUID of its GPU, since a scheduler may show every rank a different one as number 0."""
    failure: str | None = None
    """Why it has no device."""


def is_gpu(device: torch.device) -> bool:
    return device.type == "cuda"


def _why_no_gpu() -> str:
    if torch.version.cuda is None:
        return f"torch {torch.__version__} is built without CUDA. Install a CUDA build"
    return (
        f"torch {torch.__version__} finds no usable GPU. It is built for CUDA {torch.version.cuda}, so check that "
        "nvidia-smi shows that version or a later one (CUDA 13 needs driver 580), or install a build for your driver"
    )


def _gpu_or_cpu(env: Mapping[str, str]) -> str:
    """What device=auto means. A GPU that is there but out of reach is never passed over in silence."""
    if torch.cuda.is_available():
        return "cuda"
    granted = [name for name in _GRANTS if env.get(name, "0") not in ("", "0")] + list(filter(env.get, _GRANTED_IDS))
    if granted:
        raise InputError(f"This job was given GPUs ({granted[0]} is set), but {_why_no_gpu()}; or set device=cpu.")
    visible = env.get("CUDA_VISIBLE_DEVICES")
    if any(Path("/dev").glob("nvidia[0-9]*")) if visible is None else visible not in ("", "-1", "NoDevFiles"):
        message = f"Running on the CPU, although a GPU seems to be meant: {_why_no_gpu()}; or set device=cpu."
        warnings.warn(message, IsmartWarning, stacklevel=2)
    return "cpu"


def pick_device(wanted: str, local_rank: int) -> torch.device:
    if wanted == "auto":
        wanted = _gpu_or_cpu(os.environ)
    try:
        device = torch.device(wanted)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f"`device` is {wanted!r}. Use auto, cpu, cuda or cuda:N.")
    if device.type == "cuda":
        if not torch.cuda.is_available():  # the count below also includes GPUs whose driver is too old
            raise InputError(f"`device` is {wanted!r}, but {_why_no_gpu()}; or use device=cpu.")
        if (device.index or 0) >= torch.cuda.device_count():
            raise InputError(f"`device` is {wanted!r}, but torch sees no such GPU here. Use device=cuda.")
        if device.index is None:  # a scheduler may show each rank only its own GPU
            device = torch.device("cuda", local_rank % torch.cuda.device_count())
        torch.cuda.set_device(device)
    return device


def gpu_identity(device: torch.device) -> str | None:
    return str(torch.cuda.get_device_properties(device).uuid) if device.type == "cuda" else None


def check_seats(seats: Sequence[Seat]) -> None:
    """Refuse ranks that could not train together. All ranks see the same seats, so none waits for the rest."""
    for rank, seat in enumerate(seats):
        if seat.failure is not None:
            raise InputError(f"Rank {rank}, on {seat.host}: {seat.failure}")
    without = [(rank, seat.host) for rank, seat in enumerate(seats) if seat.gpu is None]
    if 0 < len(without) < len(seats):
        raise InputError(
            "Rank {}, on {}, has no usable GPU, while other ranks have one. ".format(*without[0])
            + "Check nvidia-smi there, or set device=cpu for all."
        )


def choose_backend(seats: Sequence[Seat]) -> str:
    """NCCL refuses two ranks on one GPU. gloo carries CUDA tensors too, through the host."""
    gpus = {(seat.host, seat.gpu) for seat in seats if seat.gpu is not None}
    if 0 < len(gpus) < len(seats):
        warnings.warn(
            f"{len(seats)} ranks share {len(gpus)} GPU{'s' * (len(gpus) > 1)}, so gradients go through gloo and not "
            "NCCL. That serves to try a set-up; for speed, start one rank for each GPU.",
            IsmartWarning,
            stacklevel=2,
        )
    return "nccl" if len(gpus) == len(seats) else "gloo"
