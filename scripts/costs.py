"""Time and memory of a step. Usage: python scripts/costs.py dimension|presets|ranks|zero

Each row is a fresh process, so that its peak memory is its own.
"""

import json
import os
import subprocess
import sys
from typing import Any

from ismart_dist.cli import main as ismart
from ismart_dist.cli.sources import resolve
from ismart_dist.runtime import is_leader
from ismart_dist.studies.costs import step_cost

LARGE = {"method": "II", "network.width": 3072, "network.depth": 8, "batch.paths": 1, "scheme.nodes": 2}
ZERO = [{"parallel.engine": "deepspeed", "parallel.zero_stage": stage} for stage in range(4)]
TABLES: dict[str, list[tuple[str, dict[str, Any], int, int]]] = {  # what, settings, steps, ranks
    "presets": [("literal/hjb-2a", {}, 2, 0)],
    "ranks": [(what, {"seconds": 60, "compile": "auto"}, 440, n) for what in ("hjb-2a", "unlike-lq") for n in (1, 2)],
    "zero": [("burgers-200d", LARGE | engine, 2, 2) for engine in [{}, *ZERO]],
}


def measure(what: str, keys: dict[str, Any], steps: int) -> None:
    job = resolve(what, keys)
    cost = step_cost(job.case.problem, job.settings, steps)
    if is_leader():
        print(json.dumps({"what": what, **keys, "ranks": int(os.environ.get("WORLD_SIZE", 1)), **cost}), flush=True)


def main(table: str) -> None:
    for what, keys, steps, ranks in TABLES[table]:
        loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
        launcher = ["-m", "torch.distributed.run", f"--nproc_per_node={ranks}", *loopback] if ranks > 1 else []
        threads = {"OMP_NUM_THREADS": "1"} if ranks else {}
        command = [sys.executable, *launcher, __file__, what, json.dumps({"compile": "never"} | keys), str(steps)]
        subprocess.run(command, env=os.environ | threads, check=True)


if __name__ == "__main__":
    if len(sys.argv) == 4:
        measure(sys.argv[1], json.loads(sys.argv[2]), int(sys.argv[3]))
    elif sys.argv[1:] == ["dimension"]:
        sys.exit(ismart(["bench", "dimension"]))
    elif sys.argv[1:] and sys.argv[1] in TABLES:
        main(sys.argv[1])
    else:
        sys.exit(__doc__)
