"""Ranks, shards and engines. The only importer of torch.distributed, deepspeed and mpi4py."""

from .compiler import Compiler
from .engines import Engine, MakeOptimizer, make_engine
from .fused import Fused
from .launchers import is_leader
from .precision import tensor_cores
from .regression import Samples, field_with
from .replay import Replayer, copy_all
from .sharding import Block, Grid
from .threads import Threads
from .world import World, connect, leaving_no_trace, naming_lost_ranks

__all__ = [
    "Block",
    "Compiler",
    "Engine",
    "Fused",
    "Grid",
    "MakeOptimizer",
    "Replayer",
    "Samples",
    "Threads",
    "World",
    "connect",
    "copy_all",
    "field_with",
    "is_leader",
    "leaving_no_trace",
    "make_engine",
    "naming_lost_ranks",
    "tensor_cores",
]
