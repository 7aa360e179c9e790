"""The ranks of a run, and the few ways in which they agree."""

import atexit
import os
import re
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from ..errors import InputError, IsmartError, RankLost
from .launchers import Launch, discover, open_store
from .shutdown import wait_for_idle_workers

T = TypeVar("T")
_control_groups: dict[Any, Any] = {}


@dataclass(frozen=True)
class World:
    launch: Launch
    device: torch.device
    neighbours: int = 1
    """The ranks that share this host's memory, this one included."""
    control: Any = None
    """A gloo group for decisions, so that agreeing never waits for a GPU."""

    @property
    def rank(self) -> int:
        return self.launch.rank

    @property
    def size(self) -> int:
        return self.launch.size

    def sum(self, values: Sequence[float]) -> list[float]:
        if self.size == 1:
            return list(values)
        total = torch.tensor(values, dtype=torch.float64)
        dist.all_reduce(total, group=self.control)
        return total.tolist()

    def gather(self, value: T) -> list[T]:
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value, group=self.control)
        return values

    def broadcast(self, value: T) -> T:
        """Rank 0's value."""
        box = [value]
        if self.size > 1:
            dist.broadcast_object_list(box, 0, group=self.control)
        return box[0]

    def together(self, work: Callable[[], T]) -> T:
        """Run `work` on every rank. If it raises one of our errors on any, it is raised on all."""
        try:
            result, failure = work(), None
        except IsmartError as error:
            failure = error
        for found in self.gather(failure):
            if found is not None:
                raise failure or found
        return result

    def lead(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0 alone, and share its result or its error."""
        result: Any = self.together(lambda: work() if self.rank == 0 else None)
        return self.broadcast(result)

    def all_reduce_works(self) -> bool:
        """Sum a number over the group that carries the gradients."""
        probe = torch.ones(1, device=self.device)
        if self.size > 1:
            dist.all_reduce(probe)
        return int(probe) == self.size

    def free_memory(self) -> int:
        """Bytes that this rank can expect to get."""
        if self.device.type == "cuda":
            return torch.cuda.mem_get_info(self.device)[0]
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**33]
        if os.environ.get("SLURM_MEM_PER_NODE", "0") != "0":
            limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20)
        try:
            with open("/sys/fs/cgroup/memory.max") as file:
                limits.append(int(file.read()))
        except (OSError, ValueError):
            pass
        return min(limits) // self.neighbours


def _pick_device(wanted: str, local_rank: int) -> torch.device:
    if wanted == "auto":
        wanted = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(wanted)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f"`device` is {wanted!r}. Use auto, cpu, cuda or cuda:N.")
    if device.type == "cuda":
        if (device.index or 0) >= torch.cuda.device_count():
            raise InputError(f"`device` is {wanted!r}, but torch sees no such GPU here. Use device=cpu.")
        if device.index is None:  # a scheduler may show each rank only its own GPU
            device = torch.device("cuda", local_rank % torch.cuda.device_count())
        torch.cuda.set_device(device)
    return device


def _share_cores(world: World) -> int:
    """Give each rank its share of the cores that it may use, and count the ranks on this host."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    host = socket.gethostname()
    neighbours = [theirs for name, theirs in world.gather((host, cores)) if name == host]
    if "OMP_NUM_THREADS" not in os.environ:
        share = max(1, len(cores) // sum(bool(cores & theirs) for theirs in neighbours))
        torch.set_num_threads(min(share, int(os.environ.get("SLURM_CPUS_PER_TASK", share))))
    return len(neighbours)


@contextmanager
def naming_lost_ranks() -> Iterator[None]:
    """Turn the backends' errors about a closed or silent connection into ours."""
    try:
        yield
    except RuntimeError as error:
        if isinstance(error, IsmartError) or not (isinstance(error, dist.DistError) or "gloo" in str(error).lower()):
            raise
        cause = re.sub(r"^\[.*?] ", "", str(error)).partition("\n")[0].partition(". ")[0]
        raise RankLost(
            "Another rank has died, or has not answered within `parallel.timeout`. Its own output says why. "
            f"The same command resumes from the last checkpoint. ({cause})"
        ) from error


def _disconnect() -> None:
    _control_groups.clear()
    if dist.is_initialized():
        dist.destroy_process_group()


def connect(device: str = "auto", timeout_seconds: float = 300.0, needs_group: bool = False) -> World:
    """Join the other ranks, if there are any. A process group that the user started is used as it is."""
    launch, timeout = discover(), timedelta(seconds=timeout_seconds)
    if dist.is_available() and dist.is_initialized():
        launch = Launch(launch.launcher, dist.get_rank(), dist.get_world_size(), launch.local_rank)
    place = _pick_device(device, launch.local_rank)
    if launch.size == 1 and not needs_group:
        return World(launch, place)
    if not dist.is_initialized():
        store = open_store(launch, timeout) if launch.size > 1 else dist.HashStore()
        backend = "nccl" if place.type == "cuda" else "gloo"
        dist.init_process_group(backend, store=store, rank=launch.rank, world_size=launch.size, timeout=timeout)
        atexit.register(_disconnect)
    atexit.unregister(wait_for_idle_workers)  # once, however many runs there are
    atexit.register(wait_for_idle_workers)
    if dist.get_backend() != "gloo" and dist.group.WORLD not in _control_groups:
        _control_groups[dist.group.WORLD] = dist.new_group(backend="gloo", timeout=timeout)
    control = _control_groups.get(dist.group.WORLD)
    return World(launch, place, _share_cores(World(launch, place, 1, control)), control)
