"""Ranks, shards and engines. The only importer of torch.distributed, deepspeed and mpi4py."""

from .engines import Engine, Samples, make_engine
from .launchers import is_leader
from .precision import tensor_cores
from .sharding import Block, Grid
from .threads import Threads
from .world import World, connect, naming_lost_ranks

__all__ = [
    "Block",
    "Engine",
    "Grid",
    "Samples",
    "Threads",
    "World",
    "connect",
    "is_leader",
    "make_engine",
    "naming_lost_ranks",
    "tensor_cores",
]
