"""Ranks, shards and engines. The only importer of torch.distributed, deepspeed and mpi4py."""

from .engines import Engine, Samples, make_engine
from .launchers import is_leader
from .sharding import Block, Grid
from .world import World, connect

__all__ = ["Block", "Engine", "Grid", "Samples", "World", "connect", "is_leader", "make_engine"]
