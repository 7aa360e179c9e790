"""Count what a step does, for the scaling model in docs/cluster.md. Usage: python benchmarks/work.py"""

import json
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry

from ismart_dist.cli.sources import resolve
from ismart_dist.parallel import connect
from ismart_dist.training.trainer import Trainer, first_checkpoint

RECIPES: dict[str, dict[str, Any]] = {
    "hjb-2a": {"network.symmetry": False, "batch.starts": 512},
    "paper/hjb-2a": {"batch.starts": 16, "batch.paths": 32},
}


class Traffic(TorchDispatchMode):
    """Operations other than views, the bytes of their operands and results, and their matrix work."""

    operations = size = flops = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if not func.is_view:
            tensors = [leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor)]
            self.operations += 1
            self.size += sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors)
        if func.overloadpacket in flop_registry:
            self.flops += flop_registry[func.overloadpacket](*args, **kwargs or {}, out_val=result)
        return result


def main() -> None:
    for what, keys in RECIPES.items():
        job, world = resolve(what, keys), connect("cpu")
        start = first_checkpoint(job.case.problem, job.settings, world.device)
        trainer = Trainer(job.case.problem, job.settings, world, start)
        steps, paths = trainer.recipe.period, start.plan.grid.starts * start.plan.grid.paths
        with Traffic() as traffic:
            for _ in range(steps):
                trainer.step(0.0)
        row = {
            "what": what,
            "operations_per_step": traffic.operations // steps,
            "megabytes_per_path": round(traffic.size / steps / paths / 1e6, 3),
            "megaflop_per_path": round(traffic.flops / steps / paths / 1e6, 3),
            "gradient_megabytes": round(sum(p.nbytes for p in trainer.frozen.parameters()) / 1e6, 3),
        }
        print(json.dumps(row))


if __name__ == "__main__":
    main()
