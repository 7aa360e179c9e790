"""The work of a training step, counted operation by operation."""

from collections import Counter
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.utils.flop_counter import flop_registry

from ..paths.streams import Streams
from ..runtime.private import DispatchMode, tree_leaves
from ..training.trainer import Trainer

_ALLOCATIONS = ("empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view")
_LAUNCHES = ("cudaLaunch", "cuLaunch", "cudaGraphLaunch", "cudaMemcpy", "cudaMemset")
_FUSABLE = ("_to_copy", "copy_", "cat", "stack", "roll", "sum", "mean", "linalg_vector_norm", "constant_pad_nd")


class Tally(DispatchMode):
    """Counts `operations`, the `flops` of matrix products, and the `bytes` that all read and write.

    `unfusable bytes` leaves out what a perfect compiler need not store: it counts only the operands and
    results of products and of indexing.
    """

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **kwargs or {}), func.overloadpacket.__name__
        if func.is_view or name in _ALLOCATIONS:
            return result
        tensors = [leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, Tensor)]
        size = sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors)
        fusable = torch.Tag.pointwise in func.tags or name in _FUSABLE or "backward" in name or "zeros" in name
        self.counts.update({"operations": 1, "bytes": size, "unfusable bytes": 0 if fusable else size})
        if func.overloadpacket in flop_registry:
            self.counts["flops"] += flop_registry[func.overloadpacket](*args, **kwargs or {}, out_val=result)
        return result


def count_round(trainer: Trainer) -> dict[str, float]:
    """The counts for each step of one round, with the `normals` drawn. Their traffic is in their own rate."""
    tally, normal, steps = Tally(), Streams.normal, trainer.recipe.period

    def counted(streams: Streams, columns: int) -> Tensor:
        before, numbers = tally.counts.copy(), normal(streams, columns)
        tally.counts = before + Counter(normals=numbers.numel())
        return numbers

    with tally, patch.object(Streams, "normal", counted):
        for _ in range(steps):
            trainer.step(0.0)
    return {name: count / steps for name, count in tally.counts.items()}


def count_launches(trainer: Trainer) -> float:
    """For each step of a round: the kernels, graphs and copies launched on a GPU, or the operations of a CPU."""
    if trainer.world.device.type == "cpu":
        return count_round(trainer)["operations"]
    steps = trainer.recipe.period
    with torch.profiler.profile(
        activities=[torch.profiler.ProfilerActivity.CPU, torch.profiler.ProfilerActivity.CUDA]
    ) as profile:
        for _ in range(steps):
            trainer.step(0.0)
        torch.cuda.synchronize()
    return sum(event.name.startswith(_LAUNCHES) for event in profile.events()) / steps
