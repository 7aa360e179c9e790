"""Try a set-up without training: the problem's functions, the ranks, and the cost of a step."""

import argparse
import socket

import torch

from ..errors import InputError
from ..runtime import connect, devices
from ..training.forecast import forecast
from .sources import add_job_arguments, flag_keys, resolve

add_arguments = add_job_arguments


def run(arguments: argparse.Namespace) -> None:
    job = resolve(arguments.what, flag_keys(arguments))
    settings = job.settings
    world = connect(settings.device, settings.parallel.timeout, settings.parallel.engine == "deepspeed")
    places = world.gather(f"{socket.gethostname()}, {world.device}, {torch.get_num_threads()} threads")
    if not all(world.gather(world.all_reduce_works())):
        raise InputError("An all-reduce gave a wrong sum. Check the network settings of NCCL or gloo.")
    cost = forecast(job.case.problem, settings, world)
    compiles = settings.compiles(devices.is_gpu(world.device))
    lines = {
        "functions": "finite on trial paths",
        "launcher": f"{world.launch.launcher}, {world.size} rank{'s' * (world.size > 1)}",
        **{f"rank {rank}": place for rank, place in enumerate(places)},
        "all-reduce": "works" if world.size > 1 else "not needed on one rank",
        "engine": f"{settings.parallel.engine}, ZeRO stage {settings.parallel.zero_stage}, {settings.optimizer_name}",
        "network": f"{cost.weights:,} weights",
        "batch": f"{cost.grid.starts} starts × {cost.grid.paths} paths, in {len(cost.grid.blocks)} blocks",
        "memory": f"about {cost.peak_gb:.3g} GiB a rank at the peak, with {cost.largest.starts} starts by the end "
        f"(`memory_gb` allows {cost.budget_gb:.3g} GiB for paths)",
        "time": f"about {cost.step_seconds * 1e3:.3g} ms per step" + ", before compiling" * compiles,
    }
    if world.rank == 0:
        print(job.case.problem, *(f"{name:<14} {text}" for name, text in lines.items()), sep="\n")
