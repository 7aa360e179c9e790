"""Count what a step does, for the scaling model in docs/cluster.md. Usage: python scripts/work.py"""

import json
from typing import Any

from ismart_dist.cli.sources import resolve
from ismart_dist.studies.runs import fresh_trainer
from ismart_dist.studies.work import count_round

RECIPES: dict[str, dict[str, Any]] = {
    "hjb-2a": {"network.symmetry": False, "batch.starts": 512},
    "literal/hjb-2a": {"batch.starts": 16, "batch.paths": 32},
}


def main() -> None:
    for what, keys in RECIPES.items():
        job = resolve(what, keys | {"device": "cpu"})
        trainer = fresh_trainer(job.case.problem, job.settings)
        work, paths = count_round(trainer), trainer.plan.grid.starts * trainer.plan.grid.paths
        row = {
            "what": what,
            "operations_per_step": round(work["operations"]),
            "megabytes_per_path": round(work["bytes"] / paths / 1e6, 3),
            "megaflop_per_path": round(work["flops"] / paths / 1e6, 3),
            "gradient_megabytes": round(sum(p.nbytes for p in trainer.frozen.parameters()) / 1e6, 3),
        }
        print(json.dumps(row))


if __name__ == "__main__":
    main()
