"""Finding out which launcher started this process, and where the ranks meet."""

import json
import os
import re
import socket
import subprocess
import time
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from ..errors import InputError

_SPECIAL_STEPS = 4_000_000_000  # SLURM numbers its batch and interactive shells above this


@dataclass(frozen=True)
class Launch:
    launcher: str = "none"
    rank: int = 0
    size: int = 1
    local_rank: int = 0


def discover(env: Mapping[str, str] = os.environ) -> Launch:
    """The innermost launcher wins: torchrun or mpirun may themselves run inside a SLURM job."""

    def launch(launcher: str, rank: str, size: str, local_rank: str) -> Launch:
        return Launch(launcher, int(env[rank]), int(env[size]), int(env.get(local_rank, 0)))

    if "RANK" in env and "WORLD_SIZE" in env:
        return launch("torchrun", "RANK", "WORLD_SIZE", "LOCAL_RANK")
    if "OMPI_COMM_WORLD_SIZE" in env:
        return launch("mpirun", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK")
    if "MPI_LOCALRANKID" in env and "PMI_SIZE" in env:  # MPICH and Intel MPI
        return launch("mpirun", "PMI_RANK", "PMI_SIZE", "MPI_LOCALRANKID")
    # A batch script has SLURM_NTASKS too, but without srun it is a single process.
    in_step = int(env["SLURM_STEP_ID"]) < _SPECIAL_STEPS if "SLURM_STEP_ID" in env else "MASTER_PORT" in env
    size = "SLURM_STEP_NUM_TASKS" if "SLURM_STEP_NUM_TASKS" in env else "SLURM_NTASKS"
    if in_step and "SLURM_PROCID" in env and size in env:
        return launch("srun", "SLURM_PROCID", size, "SLURM_LOCALID")
    return Launch()


def is_leader() -> bool:
    """Whether this process is the one that prints and writes. Needs no process group."""
    return (dist.get_rank() if dist.is_available() and dist.is_initialized() else discover().rank) == 0


def first_host(nodelist: str) -> str:
    """The first name in a SLURM list such as "gpu[07-09,12],cpu3"."""
    return re.sub(r"\[(\d+)[^]]*]", r"\1", nodelist).split(",")[0]


def _slurm_address(env: Mapping[str, str]) -> tuple[str, int]:
    job, step = int(env.get("SLURM_JOB_ID", 0)), int(env.get("SLURM_STEP_ID", 0))
    port = int(env.get("MASTER_PORT", 20_000 + (31 * job + step) % 10_000))
    if "MASTER_ADDR" in env:
        return env["MASTER_ADDR"], port
    host = first_host(env.get("SLURM_STEP_NODELIST") or env.get("SLURM_JOB_NODELIST", "localhost"))
    try:  # a node's name need not be a host name
        node = subprocess.run(["scontrol", "show", "node", host], capture_output=True, text=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return host, port
    address = re.search(r"NodeAddr=(\S+)", node.stdout)
    return address[1] if address else host, port


def _mpi_store(launch: Launch, timeout: timedelta) -> dist.TCPStore:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "This process was started by mpirun, which needs mpi4py and an MPI library. "
            "Install it from the checkout with: pip install '.[mpi]'"
        ) from error
    hosts = MPI.COMM_WORLD.allgather(socket.gethostname())
    host = os.environ.get("MASTER_ADDR", "127.0.0.1" if len(set(hosts)) == 1 else hosts[0])
    store = None
    if launch.rank == 0:
        store = dist.TCPStore(host, 0, launch.size, True, timeout, wait_for_workers=False)
    port = MPI.COMM_WORLD.bcast(store.port if store else None)
    return store or dist.TCPStore(host, port, launch.size, False, timeout)


def _attempt(store: dist.Store, launch: Launch, timeout: timedelta) -> str:
    """A name that the ranks of this attempt share, and that no earlier attempt had.

    torchrun's store outlives a restart, and the dead attempt's addresses in it would be dialled again. Its count of
    restarts is no such name: each node counts only its own failures. So every rank posts a fresh token, and rank 0
    answers each token that it sees, stale ones too, until all ranks have confirmed.
    """
    token = uuid.uuid4().hex
    if launch.rank:
        store.set(f"token/{launch.rank}", token)
        name = store.get(f"answer/{token}").decode()
        store.set(f"{name}/confirmed/{launch.rank}", "")
        return name
    waiting, deadline = list(range(1, launch.size)), time.monotonic() + timeout.total_seconds()
    while waiting := [rank for rank in waiting if not store.check([f"{token}/confirmed/{rank}"])]:
        if time.monotonic() > deadline:
            raise dist.DistStoreError(f"rank {waiting[0]} never came")
        for rank in waiting:
            if store.check([f"token/{rank}"]):
                store.set(f"answer/{store.get(f'token/{rank}').decode()}", token)
        time.sleep(0.01)
    return token


def open_store(launch: Launch, timeout: timedelta) -> tuple[dist.Store, str]:
    """The key-value store through which the ranks find each other, and its host."""
    if launch.launcher == "mpirun":
        return (own := _mpi_store(launch, timeout)), own.host
    if launch.launcher == "srun":
        return (own := dist.TCPStore(*_slurm_address(os.environ), launch.size, launch.rank == 0, timeout)), own.host
    store, _, _ = next(dist.rendezvous("env://", launch.rank, launch.size, timeout=timeout))
    return dist.PrefixStore(_attempt(store, launch, timeout), store), os.environ["MASTER_ADDR"]


def exchange(store: dist.Store, launch: Launch, value: Any) -> list[Any]:
    """Every rank's `value`, through JSON, before there is a process group."""
    store.set(f"seat/{launch.rank}", json.dumps(value))
    values = [json.loads(text) for text in store.multi_get([f"seat/{rank}" for rank in range(launch.size)])]
    if store.add("seats read", 1) == launch.size:
        store.set("all seats read", "")
    if launch.rank == 0:  # the store may live in this process, which is free to fail once this returns
        store.wait(["all seats read"])
    return values
