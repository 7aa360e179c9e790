"""Staged functions: each is recorded once for each shape of its arguments, and then runs without its Python."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from types import EllipsisType
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, fx

from .. import devices, private
from . import graphs, inductor
from .fusion import Program, fused
from .nests import all_leaves, mapped
from .recording import Flat, NotCompiled, Recording, active_recorder, record
from .replay import replayed
from .tiles import ByRows, Tiles

F = TypeVar("F")
PATIENCE, FUSING_PATIENCE = 32, 4
"""Plain calls before a function is recorded on a CPU. About as many replays win back what recording costs. A run that
fuses is long, and waits only to see that the shape recurs."""
PAYBACK_SECONDS = 1e-3
"""For each operator of a graph. Fusing takes about half of that, and at least halves the time of a call. So with less
time left, a function is only replayed."""
MOST_NUMBERS = 2**21
"""On a CPU, operators on larger inputs take far longer than their dispatch, and replay gains nothing."""
FEW_ROWS = 4
MOST_COMPILED = 3
"""Shapes of one function on a GPU. Each takes up to a minute to compile, so further ones are only captured."""
ROUNDING = 1e-3
"""By how much a replay may differ. Torch differentiates a few operators, such as `prod`, otherwise while recording."""
COMPARED = 2**14
"""Entries of each result that a check compares, so that it needs no second copy of a large one."""


class Stager:
    """Makes staged functions, and keeps their account. Close it, or use it in a `with`, to free their CUDA graphs.

    A staged function is replayed on a CPU, and captured as a graph on a GPU. With `compiles`, a CPU fuses it
    instead, and a GPU has Inductor compile it first. Where one of these fails it runs in the next best way, and
    `report` is told once for each cause.

    If `repeatable`, every call runs in the same way from the first on, so a run that resumes gives the same bits.
    """

    def __init__(
        self,
        enabled: bool = True,
        compiles: bool = False,
        repeatable: bool = False,
        report: Callable[[str], None] | None = None,
    ) -> None:
        self.enabled, self.compiles, self.repeatable, self._report = enabled, compiles, repeatable, report
        self.recorded: Counter[str] = Counter()
        self.compiled: Counter[str] = Counter()
        self.graph_launches: Counter[str] = Counter()
        self.refused: dict[str, str] = {}
        """For each function that runs as it is, or without a graph, the reason."""
        self.compile_seconds = 0.0
        self.seconds_left = math.inf
        """Of the run, if it has a limit of time."""
        self.tile: int | None = None
        """The paths of a tile, if functions that go by rows are to be fused in `Tiles`."""
        self.nested = False
        """Whether a staged function is running as it is, to be recorded or checked. Those it calls are part of it."""
        self.epoch = 0
        """Raise it when the functions change what they do: they are then recorded anew."""
        self._pools: dict[torch.device, graphs.Pool] = {}
        self._reported: set[str] = set()

    def stage(
        self,
        name: str,
        function: Callable[..., Any],
        compiles: bool = True,
        fuses: bool = True,
        gives: ByRows | None = None,
    ) -> Callable[..., Any]:
        """`function` takes and returns nests of tensors and of hashable constants. Autograd does not follow it.

        It may read other tensors, and write to them, as long as they change only in place. It may call other staged
        functions: if it does not `compile` itself on a GPU, their compiled kernels go into its CUDA graph. One that
        is called too seldom to pay for it on a CPU should not be `fused`. One that treats each row of its first tensor
        by itself may say what it `gives`.
        """
        staged = _Staged(self, name, function, compiles, fuses)
        return staged if gives is None else partial(staged.in_tiles, gives)

    def fuses(self, row: Tensor) -> bool:
        """Whether it would fuse a function of a few such rows."""
        return self.compiles and not devices.is_gpu(row.device) and FEW_ROWS * row.numel() <= MOST_NUMBERS

    def pool(self, device: torch.device) -> graphs.Pool:
        if device not in self._pools:
            self._pools[device] = graphs.Pool(device)
        return self._pools[device]

    def release(self) -> None:
        """Give the memory of all CUDA graphs back. Those that are needed again are captured again."""
        for pool in self._pools.values():
            pool.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.release()

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Inside, every function runs as it is."""
        enabled, self.enabled = self.enabled, False
        try:
            yield
        finally:
            self.enabled = enabled

    def lose(self, name: str, way: str, reason: str) -> None:
        if self._report is not None and reason not in self._reported:
            self._reported.add(reason)
            self._report(f"The {name} cannot be {way}, since {reason}. The result is the same, but the run is slower.")

    def account(self) -> dict[str, Any]:
        return {"recorded": dict(self.recorded), "refused": self.refused, "graph_launches": dict(self.graph_launches)}


@dataclass
class _Variant:
    """A function for one shape of its arguments."""

    recording: Recording
    nest: Callable[[Sequence[Tensor]], Any]
    """Gives its flat results their structure."""
    kernels: Flat | None = None
    """If it is compiled. They take the recording's arguments."""
    run: Flat | None = None
    """Its replay or its CUDA graph."""
    loops: Program | None = None
    """If it is fused. These run in place of the replay, which only serves the checks."""
    age: int = 0
    """Its calls."""

    def compiled_call(self, *inputs: Tensor) -> Sequence[Tensor]:
        assert self.kernels is not None
        arguments = [*inputs, *(tensor.detach() for tensor in self.recording.captured)]
        return self.kernels(*arguments) if (outer := active_recorder()) is None else outer.call(self.kernels, arguments)

    def module(self) -> fx.GraphModule:
        if self.kernels is None:
            return self.recording.module()
        graph = fx.Graph()
        arguments = [graph.placeholder(node.name) for node in self.recording.graph.find_nodes(op="placeholder")]
        graph.output(graph.call_function(self.kernels, tuple(arguments)))
        return fx.GraphModule(torch.nn.Module(), graph)


class _Staged:
    def __init__(self, stager: Stager, name: str, function: Callable[..., Any], compiles: bool, fuses: bool) -> None:
        self.stager, self.name, self.function = stager, name, function
        self._compiles, self._fuses, self._is_plain = compiles and stager.compiles, fuses and stager.compiles, False
        self._calls: Counter[Any] = Counter()
        self._variants: dict[Any, _Variant] = {}

    def __call__(self, *arguments: Any) -> Any:
        stager = self.stager
        if not stager.enabled or self._is_plain or (stager.nested and not stager.compiled and not self._compiles):
            return self.function(*arguments)
        leaves = all_leaves(arguments)
        inputs, key = _inputs(leaves), self._key(leaves, Tensor.size)
        if (variant := self._variants.get(key)) is None:
            on_gpu = devices.is_gpu(inputs[0].device)
            self._compiles, self._fuses = self._compiles and on_gpu, self._fuses and not on_gpu
            self._calls[key] += 1
            if self._is_due(self._calls[key], inputs):
                return self._record(key, arguments, inputs)
            return self.function(*arguments)
        if stager.nested:
            return (
                self.function(*arguments) if variant.kernels is None else variant.nest(variant.compiled_call(*inputs))
            )
        return self._run(variant, arguments, inputs)

    def _key(self, leaves: list[Any], shape_of: Callable[[Tensor], tuple[int, ...]]) -> Any:
        return self.stager.epoch, *((shape_of(one), one.dtype) if isinstance(one, Tensor) else one for one in leaves)

    def in_tiles(self, gives: ByRows, *arguments: Any) -> Any:
        """Tiles go one by one, until they are fused and whenever a check is due."""
        stager = self.stager
        if stager.tile is None or stager.nested or not stager.enabled:
            return self(*arguments)
        inputs = _inputs(leaves := all_leaves(arguments))
        tiles = Tiles.of(len(inputs[0]), stager.tile, gives)
        variant = self._variants.get(self._key(leaves, tiles.shape_of))
        if variant is not None and variant.loops is not None and not _is_checked(variant.age + 1):
            variant.age += 1
            return variant.nest(tiles.run(variant.loops, inputs))
        if tiles.number == 1:
            return self(*arguments)
        found = [self(*_filled(arguments)(own)) for own in tiles.cut(inputs)]
        return _filled(found[0])(tiles.joined(list(map(_tensors, found))))

    def _is_due(self, calls: int, inputs: list[Tensor]) -> bool:
        if self._compiles:
            return active_recorder() is None
        if self.stager.nested or devices.is_gpu(inputs[0].device):
            return not self.stager.nested
        small = inputs[0].is_cpu and max(tensor.numel() for tensor in inputs) <= MOST_NUMBERS
        return small and (self.stager.repeatable or calls > (FUSING_PATIENCE if self._fuses else PATIENCE))

    def _as_a_whole(self, *arguments: Any) -> Any:
        nested, self.stager.nested = self.stager.nested, True
        try:
            return self.function(*arguments)
        finally:
            self.stager.nested = nested

    def _record(self, key: Any, arguments: Any, inputs: list[Tensor]) -> Any:
        stager, results, as_arguments = self.stager, [], _filled(arguments)

        def flat(*tensors: Tensor) -> Sequence[Tensor]:
            results.append(self._as_a_whole(*as_arguments(tensors)))
            return _tensors(results[0])

        if self._compiles:
            with stager.suspended():
                recording = record(flat, inputs)[1]
        elif stager.compiles and devices.is_gpu(inputs[0].device) and self._calls[key] == 1:
            return self._as_a_whole(*arguments)  # so that what it calls is compiled before it is recorded
        else:
            recording = record(flat, inputs, undoable=self._fuses)[1]
            if self._fuses and stager.repeatable and recording.fault is None and not recording.written:
                # A first call also fills caches, unless trial paths have. Its loops would then round otherwise.
                results.clear()
                recording = record(flat, inputs, undoable=True)[1]
        if recording.fault is not None:
            self._refuse("compiled" if self._compiles else _way(inputs), recording.fault)
            return results[0]
        self._variants[key] = variant = _Variant(recording, _filled(results[0]))
        stager.recorded[self.name] += 1
        if self._fuses and (stager.repeatable or PAYBACK_SECONDS * len(recording.graph.nodes) <= stager.seconds_left):
            variant.loops = self._compiled(fused, recording, inputs)
            self._fuses = variant.loops is not None
        elif self._compiles and not recording.written:
            variant.kernels = self._compiled(inductor.compiled, recording, inputs)
            self._compiles = variant.kernels is not None and stager.compiled[self.name] < MOST_COMPILED
        if variant.loops is not None:
            return variant.nest(variant.loops(*inputs))
        return results[0] if variant.kernels is None else variant.nest(variant.compiled_call(*inputs))

    def _compiled(self, compiler: Callable[..., F], recording: Recording, inputs: list[Tensor]) -> F | None:
        stager, began, kernels = self.stager, time.perf_counter(), None
        try:
            kernels = compiler(recording, inputs)
            stager.compiled[self.name] += 1
        except NotCompiled as error:
            stager.lose(self.name, "compiled", str(error))
        stager.compile_seconds += time.perf_counter() - began
        return kernels

    def _refuse(self, way: str, reason: str) -> None:
        self.stager.refused[self.name] = reason
        self.stager.lose(self.name, way, reason)
        self._variants = {key: variant for key, variant in self._variants.items() if variant.kernels is not None}
        self._is_plain = not self._variants

    def _run(self, variant: _Variant, arguments: Any, inputs: list[Tensor]) -> Any:
        stager, recording = self.stager, variant.recording
        captures = devices.is_gpu(inputs[0].device) and self.name not in stager.refused
        if variant.kernels is not None and not captures:
            return variant.nest(variant.compiled_call(*inputs))
        if variant.run is None or not getattr(variant.run, "is_open", True):
            try:
                variant.age, variant.run = 0, self._captured(variant, inputs) if captures else replayed(recording)
            except graphs.NotCaptured as error:
                self._refuse(_way(inputs), str(error))
                return self(*arguments)
        variant.age += 1
        stager.graph_launches.update({self.name: 1} if captures else {})
        if _is_checked(variant.age) and not self._is_faithful(variant, variant.run, arguments, inputs):
            self._refuse(_way(inputs), "its replay gives other results, as when it reads a number that changes")
            return self(*arguments)
        return variant.nest((variant.loops or variant.run)(*inputs))

    def _captured(self, variant: _Variant, inputs: list[Tensor]) -> graphs.Graph:
        captured = [tensor.detach() for tensor in variant.recording.captured]
        return self.stager.pool(inputs[0].device).capture(variant.module(), inputs, captured, variant.recording.written)

    def _is_faithful(self, variant: _Variant, run: Flat, arguments: Any, inputs: list[Tensor]) -> bool:
        """Whether `run` gives what the function does. It changes nothing."""
        written = [tensor.detach() for tensor in variant.recording.written]
        before = [tensor.clone() for tensor in written]
        plain = _tensors(self._as_a_whole(*arguments)) if variant.kernels is None else variant.compiled_call(*inputs)
        expected = _some_entries([*plain, *written])
        del plain
        private.copy_all(written, before)
        found = _some_entries([*run(*inputs), *written])
        private.copy_all(written, before)
        pairs = zip(found, expected, strict=True)
        return not any((ours - theirs).norm() > ROUNDING * theirs.norm() for ours, theirs in pairs)


def _inputs(leaves: list[Any]) -> list[Tensor]:
    return [leaf.detach().contiguous() for leaf in leaves if isinstance(leaf, Tensor)]


def _is_checked(age: int) -> bool:
    """At calls 1, 8, 64 and so on."""
    return not age & (age - 1) and age.bit_length() % 3 == 1


def _way(inputs: list[Tensor]) -> str:
    return "captured as a CUDA graph" if devices.is_gpu(inputs[0].device) else "replayed"


def _some_entries(tensors: Sequence[Tensor]) -> list[Tensor]:
    entries = (tensor.detach().flatten()[:: tensor.numel() // COMPARED | 1] for tensor in tensors)
    return [part.double().nan_to_num(0, 0, 0) for part in entries]


def _tensors(nest: Any) -> list[Tensor]:
    return [leaf for leaf in all_leaves([nest]) if isinstance(leaf, Tensor)]


def _filled(model: Any) -> Callable[[Sequence[Tensor]], Any]:
    """A function that puts tensors in the places of those of the nest `model`."""
    slots = mapped(Tensor, model, lambda tensor: ...)

    def fill(tensors: Sequence[Tensor]) -> Any:
        supply = iter(tensors)
        return mapped(EllipsisType, slots, lambda slot: next(supply))

    return fill
