"""The ranks of a run, and the few ways in which they agree."""

import atexit
import os
import re
import socket
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ..errors import InputError, IsmartError, RankLost
from . import devices, interfaces, private
from .devices import Seat, check_seats, choose_backend, gpu_identity, pick_device
from .launchers import Launch, discover, exchange, open_store
from .lifeline import LOST, Lifeline
from .shutdown import wait_for_idle_workers

T = TypeVar("T")
_side_groups: dict[tuple[Any, str], Any] = {}
_lost: set[Any] = set()
"""Groups that have lost a rank."""


@dataclass(frozen=True)
class World:
    launch: Launch
    device: torch.device
    neighbours: int = 1
    """The ranks that share this host's memory, this one included."""
    control: Any = None
    """A gloo group for decisions, so that agreeing never waits for a GPU."""
    timeout: timedelta = timedelta(seconds=300)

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

    def take_leaders(self, tensor: Tensor) -> None:
        """Overwrite `tensor` with rank 0's, over the group that carries the gradients."""
        if self.size > 1:
            dist.broadcast(tensor, 0)

    def lifeline(self) -> AbstractContextManager[None]:
        """Inside, a rank on a GPU does not outlive another. On a CPU, gloo's own errors see to that."""
        if self.size == 1 or self.device.type == "cpu":
            return nullcontext()
        return Lifeline(_side_group("lifeline", self.timeout))

    def all_reduce_works(self) -> bool:
        """Sum a number over the group that carries the gradients."""
        probe = torch.ones(1, device=self.device)
        if self.size > 1:
            dist.all_reduce(probe)
        return int(probe) == self.size

    def free_memory(self) -> int:
        """Bytes that this rank can expect to get."""
        if devices.is_gpu(self.device):
            torch.cuda.empty_cache()  # what an earlier solve has left with torch's allocator
            return torch.cuda.mem_get_info(self.device)[0]
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**33]
        if os.environ.get("SLURM_MEM_PER_NODE", "0") != "0":
            limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20)
        try:
            with open("/sys/fs/cgroup/memory.max") as file:
                limits.append(int(file.read()))
        except (OSError, ValueError):
            pass
        return min(min(limits) // self.neighbours, _address_space_left())


def _address_space_left() -> int:
    """Under `ulimit -v`, which some schedulers set."""
    if sys.platform != "linux":
        return sys.maxsize
    import resource

    limit, pages = resource.getrlimit(resource.RLIMIT_AS)[0], int(Path("/proc/self/statm").read_text().split()[0])
    return sys.maxsize if limit == resource.RLIM_INFINITY else max(0, limit - pages * resource.getpagesize())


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
        _lost.add(dist.group.WORLD)
        raise RankLost(f"{LOST} ({cause})") from error


def _side_group(purpose: str, timeout: timedelta) -> Any:
    """A gloo group of all ranks, made once for each purpose."""
    key = (dist.group.WORLD, purpose)
    if key not in _side_groups:
        _side_groups[key] = dist.new_group(backend="gloo", timeout=timeout)
    return _side_groups[key]


def _disconnect() -> None:
    """An orderly end waits for NCCL's pending collectives, which never finish once a rank has failed."""
    _side_groups.clear()
    if not dist.is_initialized():
        return
    if dist.get_backend() == "nccl" and (dist.group.WORLD in _lost or hasattr(sys, "last_value")):
        private.abort_process_group()
    else:
        dist.destroy_process_group()


@contextmanager
def leaving_no_trace() -> Iterator[None]:
    """Put back the environment and the threads, and end a group that a single process started for DeepSpeed.

    A group of several ranks stays for the next run, with its interface: a launcher lets them meet only once.
    """
    environment, threads, had_group = dict(os.environ), torch.get_num_threads(), dist.is_initialized()
    try:
        yield
    finally:
        if not had_group and dist.is_initialized() and dist.get_world_size() == 1:
            _disconnect()
            if deepspeed := sys.modules.get("deepspeed"):  # it remembers the group
                deepspeed.comm.comm.cdb = deepspeed.utils.groups._WORLD_GROUP = None
        for name in os.environ.keys() - environment.keys() - {interfaces.VARIABLE}:
            del os.environ[name]
        os.environ.update({name: value for name, value in environment.items() if os.environ.get(name) != value})
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)


def _start_group(launch: Launch, device: str, timeout: timedelta) -> None:
    """The ranks first tell each other their devices, since a group of unlike ones would hang."""
    store, meeting_host = open_store(launch, timeout) if launch.size > 1 else (dist.HashStore(), "localhost")
    seat = Seat(socket.gethostname(), interfaces.address_towards(meeting_host))
    try:
        seat = replace(seat, gpu=gpu_identity(pick_device(device, launch.local_rank)))
    except InputError as error:
        seat = replace(seat, failure=str(error))
    seats = [Seat(**facts) for facts in exchange(store, launch, vars(seat))]
    check_seats(seats)
    if interface := interfaces.reachable_interface(seats, launch.rank):
        os.environ[interfaces.VARIABLE] = interface  # gloo reads it for every new group
    backend = choose_backend(seats)
    dist.init_process_group(backend, store=store, rank=launch.rank, world_size=launch.size, timeout=timeout)
    atexit.register(_disconnect)


def connect(device: str = "auto", timeout_seconds: float = 300.0, needs_group: bool = False) -> World:
    """Join the other ranks, if there are any. A process group that the user started is used as it is."""
    launch, timeout = discover(), timedelta(seconds=timeout_seconds)
    if dist.is_available() and dist.is_initialized():
        launch = Launch(launch.launcher, dist.get_rank(), dist.get_world_size(), launch.local_rank)
    if launch.size == 1 and not needs_group:
        return World(launch, pick_device(device, launch.local_rank))
    if not dist.is_initialized():
        _start_group(launch, device, timeout)
    atexit.unregister(wait_for_idle_workers)  # once, however many runs there are
    atexit.register(wait_for_idle_workers)
    control = None if dist.get_backend() == "gloo" else _side_group("control", timeout)
    world = World(launch, torch.device("cpu"), 1, control, timeout)
    place = world.together(lambda: pick_device(device, launch.local_rank))
    return replace(world, device=place, neighbours=_share_cores(world))
