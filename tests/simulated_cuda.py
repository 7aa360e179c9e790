"""A GPU as a CPU can act it: torch's rules for streams, CUDA graphs, their pools, waits and cuBLAS workspaces.

Tensors are ordinary ones. `torch.cuda.graph` is torch's own, and runs on the stand-ins beneath it.
"""

import gc
import itertools
import sys
import weakref
from collections import defaultdict
from types import SimpleNamespace

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakTensorKeyDictionary

from ismart_dist.runtime import devices

WAITS = ("_local_scalar_dense", "nonzero", "_linalg_check_errors", "_linalg_eigh", "linalg_matrix_exp")
UNSEEN_WAITS = ("_linalg_det",)
"""Stands for a wait within a library, which the mode for debugging misses."""
PRODUCTS = ("mm", "addmm", "bmm", "mv")
ON_THE_HOST = ("empty", "new_empty", "_unsafe_view", "_foreach_add_", "_record_function", "_local_scalar_dense")


class Memory:
    """A pool keeps its peak until its last graph is gone."""

    def __init__(self):
        self.now = self.peak = self.graphs = 0
        self.freed = False

    def take(self, size):
        self.now += size
        self.peak = max(self.peak, self.now)


class Graph:
    card = None

    def __init__(self):
        self.pool = None

    def capture_begin(self, pool=None, **_):
        card = self.card
        if card.capturing is not None:
            raise RuntimeError("beginAllocateToPool: already recording")
        self.pool, self.stream = card.pools[pool or card.new_handle()], card.stream
        assert not self.pool.freed, "a pool that has lost its graphs was used again"
        self.pool.graphs += 1
        self.steps, self.undo, self.workspaces, self.spoiled = [], [], set(), False
        self.slots, self.made = WeakTensorKeyDictionary(), []
        card.capturing = self
        card.collecting_in_capture |= gc.isenabled()

    def run(self, func, name, args, kwargs):
        """As a capture runs nothing, what this writes is undone at its end."""
        if name in WAITS + UNSEEN_WAITS:
            self.spoiled = True
            raise RuntimeError("operation not permitted when stream is capturing")
        if name in PRODUCTS:
            self.workspaces.add(self.card.workspaces.setdefault(self.stream, self.pool))
        if func._schema.is_mutable:
            self.undo += [
                (weakref.ref(part.untyped_storage()), part.untyped_storage().clone()) for part in tree_leaves(args[0])
            ]
        result = func(*args, **kwargs)
        held = tree_map_only(
            torch.Tensor,
            lambda part: SimpleNamespace(slot=self.slots.get(part), own=None if part in self.slots else part),
            (args, kwargs),
        )
        slots = []
        for part in tree_leaves(result):
            slots.append(len(self.made))
            self.made.append(None if part is None else weakref.ref(part))
            if part is not None and not func._schema.is_mutable:
                self.slots[part] = slots[-1]
        self.steps.append((func, held, slots))
        return result

    def capture_end(self):
        for storage, before in reversed(self.undo):
            if storage() is not None:
                with _disable_current_modes():
                    storage().copy_(before)
        self.undo = None
        if self.spoiled:  # the allocator goes on serving the pool
            raise RuntimeError("operation failed due to a previous error during capture")
        self.card.capturing = None
        self.card.open_graphs += 1
        if self.stream.device != self.card.device:  # the kernels went to another stream
            self.steps = []

    def replay(self):
        assert not any(pool.freed for pool in self.workspaces), "the graph's cuBLAS workspace has been freed"
        self.card.launches += 1
        last = {
            part.slot: index
            for index, (_, held, _) in enumerate(self.steps)
            for part in tree_leaves(held)
            if isinstance(part, SimpleNamespace)
        }
        values = {}
        with _disable_current_modes(), torch.no_grad():
            for index, (func, held, slots) in enumerate(self.steps):
                args, kwargs = tree_map_only(
                    SimpleNamespace, lambda part: values[part.slot] if part.own is None else part.own, held
                )
                values.update(zip(slots, tree_leaves(func(*args, **kwargs))))
                used = [part.slot for part in tree_leaves(held) if isinstance(part, SimpleNamespace)]
                for slot in {*used, *slots} - {None}:
                    if last.get(slot, index) == index and not (self.made[slot] and self.made[slot]() is not None):
                        del values[slot]
            for slot, value in values.items():
                if self.made[slot]() in self.slots:
                    self.made[slot]().copy_(value)

    def reset(self):
        self.card.open_graphs -= 1
        self.card.workspaces.pop(self.stream, None)
        self.pool.graphs -= 1
        self.pool.freed, self.steps = not self.pool.graphs, None


class Card(TorchDispatchMode):
    """Counts the `launches` from the host, and the most bytes that were `reserved`."""

    def __init__(self, monkeypatch, gigabytes=24):
        super().__init__()
        self.device = self.launches = self.open_graphs = self.reserved = self.waits = 0
        self.streams = [Stream(index) for index in (0, 0, 1)]
        self.stream, self.capturing, self.sync_mode, self.collecting_in_capture = self.streams[0], None, 0, False
        self.pools, self.outside, self.workspaces = defaultdict(Memory), Memory(), {}
        self.new_handle, self._counted = itertools.count(1).__next__, weakref.WeakSet()
        total = gigabytes * 2**30
        stand_ins = {
            "CUDAGraph": type("Graph", (Graph,), {"card": self}),
            "Stream": lambda device=None: self.streams[1 + (self.device if device is None else device.index or 0)],
            "Event": lambda enable_timing: Event(self),
            "stream": lambda stream: self._setting("stream", stream),
            "device": lambda device: self._setting("device", device.index or 0),
            "current_stream": lambda device=None: self.stream,
            "graph_pool_handle": self.new_handle,
            "synchronize": lambda device=None: self._wait(),
            "empty_cache": lambda: None,
            "get_sync_debug_mode": lambda: self.sync_mode,
            "set_sync_debug_mode": lambda mode: setattr(self, "sync_mode", mode),
            "mem_get_info": lambda device: (total, total),
            "get_device_properties": lambda device: SimpleNamespace(total_memory=total),
            "memory_reserved": lambda device: self.outside.now + self.in_pools,
            "max_memory_reserved": lambda device: self.reserved,
        }
        for name, stand_in in stand_ins.items():
            monkeypatch.setattr(torch.cuda, name, stand_in)
        monkeypatch.setattr(torch.cuda.graph, "default_capture_stream", None)
        monkeypatch.setattr(torch._C, "_host_emptyCache", lambda: None, raising=False)
        monkeypatch.setattr(torch._C, "_cuda_clearCublasWorkspaces", self.workspaces.clear, raising=False)
        monkeypatch.setattr(torch._C, "_cuda_endAllocateToPool", self._end_allocating, raising=False)
        monkeypatch.setattr(devices, "is_gpu", lambda device: True)

    def _setting(self, name, value):
        """As torch's contexts, it is not undone unless it is left."""
        card = self

        class Context:
            def __enter__(self):
                self.before = getattr(card, name)
                setattr(card, name, value)

            def __exit__(self, *exception):
                setattr(card, name, self.before)

        return Context()

    def _end_allocating(self, device, pool):
        self.capturing = None

    def _wait(self):
        self.waits += 1
        if self.sync_mode == "error":
            raise RuntimeError("called a synchronizing CUDA operation")

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        if self.capturing is not None:
            result = self.capturing.run(func, name, args, kwargs)
        else:
            if name in WAITS and not sys._getframe(1).f_code.co_filename.endswith(
                ("soap.py", "optimizer.py")
            ):  # its tensors on the host
                self._wait()
            self.launches += not (func.is_view or name.startswith(ON_THE_HOST))
            result = func(*args, **kwargs)
        if not func.is_view and not func._schema.is_mutable:
            self._count(result)
        return result

    def _count(self, result):
        memory = self.outside if self.capturing is None else self.capturing.pool
        for part in result if isinstance(result, list | tuple) else [result]:
            if isinstance(part, torch.Tensor) and (storage := part.untyped_storage()) not in self._counted:
                self._counted.add(storage)
                memory.take(storage.nbytes())
                weakref.finalize(storage, memory.take, -storage.nbytes())
        self.reserved = max(self.reserved, self.outside.now + self.in_pools)

    @property
    def in_pools(self):
        """A pool's blocks are of 2 MiB or more."""
        return sum(max(2**21, pool.peak) for pool in self.pools.values() if not pool.freed)

    @classmethod
    def _should_skip_dynamo(cls):
        return False


class Stream:
    def __init__(self, device):
        self.device = device


class Event:
    """The card's clock goes on by a millisecond with each launch."""

    def __init__(self, card):
        self.card = card

    def record(self, stream):
        self.time = self.card.launches

    def synchronize(self):
        self.card._wait()

    def elapsed_time(self, end):
        return float(end.time - self.time)
