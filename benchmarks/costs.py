"""Time and memory of a step. Usage: python benchmarks/costs.py dimension|presets|ranks|zero

Each row is a fresh process, so that its peak memory is its own.
"""

import json
import os
import subprocess
import sys
import time
from typing import Any

from ismart_dist.cli.sources import resolve
from ismart_dist.parallel import connect
from ismart_dist.training.process import peak_memory_gb, tuned_process
from ismart_dist.training.trainer import Trainer, first_checkpoint

GENERAL = {"network.symmetry": False}
LARGE = {"method": "II", "network.width": 3072, "network.depth": 8, "batch.paths": 1, "scheme.nodes": 2}
ZERO = [{"parallel.engine": "deepspeed", "parallel.zero_stage": stage} for stage in range(4)]
TABLES: dict[str, list[tuple[str, dict[str, Any], int, int]]] = {  # what, settings, steps, ranks
    "dimension": [
        ("hjb-2a", {"problem.dim": 10**k, "network.symmetry": pooled}, 11 if k > 4 else 44, 0)
        for k in range(2, 7)
        for pooled in (False, True)
    ],
    "presets": [("paper/hjb-2a", {}, 2, 0)],
    "ranks": [("hjb-2a", GENERAL | batch, 55, n) for batch in ({}, {"batch.starts": 2048}) for n in (1, 2)],
    "zero": [("burgers-200d", LARGE | engine, 2, 2) for engine in [{}, *ZERO]],
}


def measure(what: str, keys: dict[str, Any], steps: int) -> None:
    job = resolve(what, keys)
    problem, settings = job.case.problem, job.settings
    world = connect(settings.device, needs_group=settings.parallel.engine == "deepspeed")
    with tuned_process():
        start = world.lead(lambda: first_checkpoint(problem, settings, world.device))
        trainer = Trainer(problem, settings, world, start)
        del start
        for _ in range(trainer.recipe.period * (steps > 20)):  # warm up
            trainer.step(0.0)
        began = time.perf_counter()
        for _ in range(steps):
            trainer.step(0.0)
    seconds, peak = (time.perf_counter() - began) / steps, max(world.gather(peak_memory_gb(world.device)))
    row = {"what": what, **keys, "ranks": world.size, "paths": trainer.plan.grid.starts * trainer.plan.grid.paths}
    row["weights"] = sum(parameter.numel() for parameter in trainer.frozen.parameters())
    if os.path.exists("/proc/self/statm"):
        with open("/proc/self/statm") as file:
            row["held_gb"] = round(int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**30, 2)
    if world.rank == 0:
        print(json.dumps(row | {"step_ms": round(1e3 * seconds, 1), "peak_gb": round(peak, 2)}), flush=True)


def main(table: str) -> None:
    for what, keys, steps, ranks in TABLES[table]:
        loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
        launcher = ["-m", "torch.distributed.run", f"--nproc_per_node={ranks}", *loopback] if ranks > 1 else []
        threads = {"OMP_NUM_THREADS": "1"} if ranks else {}
        command = [sys.executable, *launcher, __file__, what, json.dumps(keys), str(steps)]
        subprocess.run(command, env=os.environ | threads, check=True)


if __name__ == "__main__":
    if len(sys.argv) == 4:
        measure(sys.argv[1], json.loads(sys.argv[2]), int(sys.argv[3]))
    elif sys.argv[1:] and sys.argv[1] in TABLES:
        main(sys.argv[1])
    else:
        sys.exit(__doc__)
