"""A schedule, made ready to run: its dead statements dropped, its buffers placed, and its loops compiled."""

import ctypes
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ... import private
from ..agreement import check_agreement, jittered
from ..nests import mapped
from ..recording import NotCompiled, Recording
from .library import functions_of
from .loops import Access, Array, Buffer, Call, Loop
from .lowering import Lowering
from .products import Kernel, Product
from .source import DRIVER, PRELUDE, Source, stored_type

ALIGNMENT = 64
"""Bytes: a line of the cache."""


def fused(recording: Recording, inputs: Sequence[Tensor]) -> "Program":
    """A function of the recording's own arguments. It reads and writes the captured tensors where they lie now.

    The recording is undoable. If this succeeds, the recorded call has been undone, and else it stands.
    """
    try:
        program = Program(Lowering(recording))
    except (RuntimeError, TypeError, KeyError, IndexError, ValueError, AttributeError) as error:
        raise NotCompiled(f"an operator has no fused form ({type(error).__name__}: {error})"[:200]) from error
    module, written = recording.module(), [tensor.detach() for tensor in recording.written]
    places = [place for place, one in enumerate(recording.captured) if any(one is part for part in recording.written)]

    def undo() -> None:
        for tensor, before in reversed(recording.earlier):
            tensor.detach().copy_(before)

    def plain(change: Callable[[Tensor], Tensor]) -> list[Tensor]:
        captured = [change(tensor.detach()) for tensor in recording.captured]
        return [*module(*map(change, inputs), *captured), *(captured[place] for place in places)]

    with torch.no_grad():
        after = [tensor.clone() for tensor in written]
        undo()
        expected, rounded = plain(torch.clone), plain(lambda tensor: jittered(tensor).clone())
        try:
            check_agreement([*program(*inputs), *written], expected, rounded)
        except NotCompiled:
            private.copy_all(written, after)
            raise
        undo()
    return program


def _is_own(buffer: Buffer) -> bool:
    return buffer.held is None and not buffer.is_outer


def _buffers(arrays: Sequence[Array]) -> list[Buffer]:
    return [array.source for array in arrays if isinstance(array.source, Buffer)]


def _living(steps: Sequence[Loop | Call]) -> tuple[list[Loop | Call], dict[Buffer, Loop | Call]]:
    """The steps that lead to a result, and the last of them to read each buffer from memory."""
    kept, last = [], dict[Buffer, Loop | Call]()
    for step in reversed(steps):
        if isinstance(step, Call):
            lives = any(buffer in last for buffer in _buffers(step.results))
            read = _buffers([*step.operands, *step.results]) * lives
        else:
            wanted, read = set[Access](), []
            for target, statement in reversed(list(step.statements.items())):
                if target in wanted or target.buffer in last or not _is_own(target.buffer):
                    wanted.update(access for access in statement.reads if step.passes_on(access))
                    read += [access.buffer for access in statement.reads if not step.passes_on(access)]
                else:
                    del step.statements[target]
            lives = bool(step.statements)
        for buffer in read:
            last.setdefault(buffer, step)
        kept += [step] * lives
    return kept[::-1], last


def _offsets(steps: Sequence[Loop | Call], last: dict[Buffer, Loop | Call]) -> tuple[dict[Buffer, int], int]:
    """In one block of memory, and its size. A buffer takes the place that was freed last, which is in the cache."""
    offsets, end = dict[Buffer, int](), 0
    free, ending = defaultdict[int, list[int]](list), defaultdict[Loop | Call, list[tuple[int, int]]](list)
    for step in steps:
        written = _buffers(step.results) if isinstance(step, Call) else [target.buffer for target in step.statements]
        for buffer in written:
            if buffer in last and buffer not in offsets and _is_own(buffer):
                size = -(-buffer.size * stored_type(buffer).itemsize // ALIGNMENT) * ALIGNMENT
                offsets[buffer], end = (free[size].pop(), end) if free[size] else (end, end + size)
                ending[last[buffer]].append((size, offsets[buffer]))
        for size, offset in ending.pop(step, ()):
            free[size].append(offset)
    return offsets, end


def _table(kind: Any, values: Sequence[Any]) -> Any:
    return (kind * len(values))(*values)


class Program:
    """It runs on one tile of a batch, or on many. Each thread then has a lane, with memory of its own."""

    def __init__(self, lowering: Lowering) -> None:
        steps, last = _living(lowering.schedule.steps)
        self._offsets, size = _offsets(steps, last)
        self._memory = torch.zeros(1, size, dtype=torch.uint8, device="cpu")
        self._arguments, self.results = ([one.layout for one in own] for own in (lowering.arguments, lowering.results))
        self._slots = {buffer: 1 + slot for slot, buffer in enumerate(_buffers(lowering.arguments + lowering.results))}
        self.kernels = len(steps)
        """How many loops, products and operators of torch it has."""

        def is_stored(buffer: Buffer, loop: Loop) -> bool:
            return not _is_own(buffer) or (buffer in last and last[buffer].place > loop.place)

        sources: dict[Loop | Call, Source | Product] = {}
        for step in steps:
            if isinstance(step, Loop):
                sources[step] = Source(step, self._place, is_stored)
            elif isinstance(step.operator, Kernel):
                sources[step] = Product(step.operator, [*step.operands, *step.results], self._place)
        driver, *functions = functions_of(PRELUDE, [DRIVER, *(source.definition for source in sources.values())])
        self._loops = {
            loop: (function, _table(ctypes.c_longlong, source.places), _table(ctypes.c_double, source.numbers))
            for (loop, source), function in zip(sources.items(), functions)
        }
        held = [0 if buffer.held is None else buffer.held.untyped_storage().data_ptr() for buffer in self._slots]
        self._addresses = _table(ctypes.c_void_p, [self._memory.data_ptr(), *held])
        self._strides = _table(ctypes.c_longlong, [size] + [0] * len(held))
        self._work = _table(ctypes.c_longlong, [1 + len(held), 0, 1, 1])
        """For the driver: how many addresses there are, the first tile and that after the last, and the lanes."""
        self._prepared: dict[tuple[Call, int], Callable[[], Any]] = {}
        self._steps: list[Callable[[], Any]] = []
        for are_loops, group in itertools.groupby(steps, sources.__contains__):
            run: list[Any] = list(group)
            if not are_loops:
                self._steps += [partial(self._in_each_lane, call) for call in run]
                continue
            entries = [ctypes.cast(part, ctypes.c_void_p) for loop in run for part in self._loops[loop]]
            tables = self._addresses, self._strides, self._work
            self._steps.append(partial(driver, *tables, ctypes.c_longlong(len(run)), _table(ctypes.c_void_p, entries)))

    @property
    def calls(self) -> int:
        """That Python makes for it."""
        return len(self._steps)

    def _place(self, buffer: Buffer) -> tuple[int, int]:
        if _is_own(buffer):
            return 0, self._offsets[buffer]
        return self._slots.setdefault(buffer, 1 + len(self._slots)), 0

    def _tensor(self, lane: int, array: Array) -> Tensor:
        buffer, layout, _ = array
        if not isinstance(buffer, Buffer):
            return torch.full(array.shape, buffer, dtype=array.dtype, device="cpu")
        if buffer.held is not None:
            return buffer.held.as_strided(layout.shape, layout.stride(), layout.storage_offset())
        start = (lane * self._strides[0] + self._offsets.get(buffer, 0)) // array.dtype.itemsize
        memory = self._memory.view(-1).view(array.dtype)
        return memory.as_strided(layout.shape, layout.stride(), start + layout.storage_offset())

    def _prepare(self, call: Call, lane: int) -> Callable[[], Any]:
        tensor = partial(self._tensor, lane)
        (args, kwargs), results = mapped(Array, call.arguments, tensor), list(map(tensor, call.results))
        if call.takes_out:
            return partial(call.operator, *args, out=results[0])
        return lambda: [result.copy_(found) for result, found in zip(results, call.operator(*args, **kwargs))]

    def _in_each_lane(self, call: Call) -> None:
        for lane in range(self._work[3]):
            if (call, lane) not in self._prepared:
                self._prepared[call, lane] = self._prepare(call, lane)
            self._prepared[call, lane]()

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        """`inputs` are contiguous, and of the recorded shapes and dtypes."""
        results = [torch.empty(one.shape, dtype=one.dtype, device="cpu") for one in self.results]
        self._run(1, inputs, [result.data_ptr() for result in results])
        return results

    def stacked(self, tiles: int, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        """Each result holds the rows of so many `tiles` in turn. So does an input, unless it is common to them."""
        shapes = [(tiles * one.shape[0], *one.shape[1:]) for one in self.results]
        results = [torch.empty(shape, dtype=one.dtype, device="cpu") for shape, one in zip(shapes, self.results)]
        self._set_strides(inputs, [result.nbytes // tiles for result in results])
        self._run(tiles, inputs, [result.data_ptr() for result in results])
        return results

    def side_by_side(self, tiles: int, inputs: Sequence[Tensor]) -> Tensor:
        """A row for each tile, with all its results, which must be of one dtype."""
        *starts, size = itertools.accumulate((one.nbytes for one in self.results), initial=0)
        table = torch.empty(tiles, size // self.results[0].itemsize, dtype=self.results[0].dtype, device="cpu")
        self._set_strides(inputs, [size] * len(starts))
        self._run(tiles, inputs, [table.data_ptr() + start for start in starts])
        return table

    def _set_strides(self, inputs: Sequence[Tensor], of_results: list[int]) -> None:
        strides = [one.nbytes * (one.nbytes < tensor.nbytes) for one, tensor in zip(self._arguments, inputs)]
        self._strides[1 : 1 + len(inputs) + len(of_results)] = strides + of_results

    def _run(self, tiles: int, inputs: Sequence[Tensor], results: list[int]) -> None:
        """Torch's operators find a tile in its lane. So if there are any, each lane takes one tile at a time."""
        self._addresses[1 : 1 + len(inputs) + len(results)] = [tensor.data_ptr() for tensor in inputs] + results
        if (lanes := min(torch.get_num_threads(), tiles)) > len(self._memory):
            self._memory, self._prepared = self._memory.new_zeros(lanes, self._memory.shape[1]), {}
            self._addresses[0] = self._memory.data_ptr()
        at_once = tiles if len(self._steps) == 1 else lanes
        with private.below_autograd():
            for first in range(0, tiles, at_once):
                last = min(tiles, first + at_once)
                self._work[1:] = first, last, min(lanes, last - first)
                for step in self._steps:
                    step()
