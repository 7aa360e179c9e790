"""Ranks, shards, engines and staging. The only importer of torch.distributed, deepspeed and mpi4py."""

from .engines import Engine, MakeOptimizer, TorchEngine
from .launchers import is_leader
from .precision import tensor_cores
from .private import copy_all
from .regression import Samples
from .sharding import Block, Grid
from .staging import Stager, rows_of_tile
from .stopwatch import Stopwatch
from .threads import Threads
from .world import World, connect, leaving_no_trace, naming_lost_ranks
from .zero import DeepSpeedEngine

__all__ = [
    "Block",
    "DeepSpeedEngine",
    "Engine",
    "Grid",
    "MakeOptimizer",
    "Samples",
    "Stager",
    "Stopwatch",
    "Threads",
    "TorchEngine",
    "World",
    "connect",
    "copy_all",
    "is_leader",
    "leaving_no_trace",
    "naming_lost_ranks",
    "rows_of_tile",
    "tensor_cores",
]
