"""Arrays, the statements that compute them, and the order of the loops that hold those.

Every entry of a buffer is written once. So a statement may join any loop of its shape that comes after the loops which
write its operands, or that very loop if it reads the entry that is being written. A value that no other loop reads
never leaves the processor's registers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor


@dataclass(eq=False)
class Buffer:
    size: int
    dtype: torch.dtype
    held: Tensor | None = None
    """The tensor whose storage it is, if the function has captured that."""
    is_outer: bool = False
    """Whether it is an argument or a result, and so lies elsewhere at each call."""
    is_torchs: bool = False
    """Whether torch reads or writes it too."""
    writers: list["Loop | Call"] = field(default_factory=list)


class Index(NamedTuple):
    """A further axis, along which the place of each entry is read from memory."""

    places: Any
    """An `Array` of whole numbers; or within a loop, its `Access`."""
    stride: int
    length: int


class Array(NamedTuple):
    """A view of a buffer, or one number in every entry."""

    source: Buffer | float
    layout: Tensor
    """On the meta device: it has the shape, strides, offset and dtype."""
    indexed: Index | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.layout.shape)

    @property
    def dtype(self) -> torch.dtype:
        return self.layout.dtype


class Access(NamedTuple):
    """The entry of a buffer that a loop touches, with one stride for each of its counters."""

    buffer: Buffer
    offset: int
    strides: tuple[int, ...]
    indexed: Index | None = None


class Statement(NamedTuple):
    target: Access
    formula: str
    operands: dict[str, tuple[Access | float, torch.dtype]]
    """By the formula's fields, each with the type to which it is converted."""
    largest: bool = False
    """Whether it takes the largest value in place of the sum."""

    @property
    def sums(self) -> bool:
        """Whether the target is the sum of the formula over some counters."""
        return 0 in self.target.strides or self.target.indexed is not None

    @property
    def reads(self) -> list[Access]:
        read = [operand for operand, _ in self.operands.values() if isinstance(operand, Access)]
        return read + [access.indexed.places for access in (*read, self.target) if access.indexed]


@dataclass(eq=False)
class Loop:
    place: int
    lengths: tuple[int, ...]
    """Of its counters, the innermost last."""
    statements: dict[Access, Statement] = field(default_factory=dict)

    def passes_on(self, access: Access) -> bool:
        return access in self.statements and not self.statements[access].sums


@dataclass(eq=False)
class Call:
    """Of one of torch's own operators. Its arguments hold `Array`s in the places of tensors."""

    place: int
    operator: Any
    arguments: tuple[Any, dict[str, Any]]
    operands: list[Array]
    results: list[Array]
    takes_out: bool = False


def dense(shape: Sequence[int], dtype: torch.dtype, axes: Sequence[int]) -> Tensor:
    """A layout with `axes` in this order, the contiguous one last."""
    strides, stride = [1] * len(shape), 1
    for axis in reversed(axes):
        strides[axis], stride = stride, stride * max(1, shape[axis])
    return torch.empty_strided(shape, strides, dtype=dtype, device="meta")


def constant(number: float, shape: Sequence[int], dtype: torch.dtype) -> Array:
    rounded = torch.tensor(number, dtype=dtype, device="cpu").item()
    return Array(rounded, torch.empty_strided(shape, [0] * len(shape), dtype=dtype, device="meta"))


def held(tensor: Tensor) -> Array:
    """Where a dense tensor lies."""
    size = tensor.untyped_storage().nbytes() // tensor.itemsize
    layout = torch.empty(size, dtype=tensor.dtype, device="meta")
    layout = layout.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
    return Array(Buffer(size, tensor.dtype, held=tensor.detach(), is_torchs=True), layout)


def _access(array: Array, shape: Sequence[int], axes: Sequence[int]) -> Any:
    if not isinstance(array.source, Buffer):
        return array.source
    strides = array.layout.expand(shape).stride()
    indexed = array.indexed and array.indexed._replace(places=_access(array.indexed.places, shape, axes))
    return Access(array.source, int(array.layout.storage_offset()), tuple(strides[axis] for axis in axes), indexed)


class Schedule:
    """Loops and calls, in the order in which they run."""

    def __init__(self, rows: int | None) -> None:
        """`rows` is the length of the batch, if that is to be the innermost axis."""
        self.rows, self.steps = rows, list[Loop | Call]()
        self._latest: dict[Any, Loop] = {}
        self._kinds: dict[Loop | Call, Any] = {}

    def axes_of(self, shape: Sequence[int]) -> list[int]:
        """Those longer than one, in the order of the loops over them. The innermost is laid out contiguously.

        It is the batch, or else the longest. So vector instructions serve whether d is 1 or 1,000.
        """
        axes = [axis for axis, length in enumerate(shape) if length != 1]
        batches = [axis for axis in axes if self.rows and shape[axis] % self.rows == 0]
        inner = batches[0] if batches else max(reversed(axes), key=shape.__getitem__, default=None)
        return sorted(axes, key=lambda axis: axis == inner)

    def fresh(self, shape: Sequence[int], dtype: torch.dtype, axes: Sequence[int] | None = None) -> Array:
        return Array(
            Buffer(math.prod(shape), dtype), dense(shape, dtype, self.axes_of(shape) if axes is None else axes)
        )

    def assign(
        self,
        target: Array,
        shape: Sequence[int],
        formula: str,
        operands: dict[str, tuple[Array, torch.dtype]],
        largest: bool = False,
    ) -> None:
        """target = formula, with all arrays broadcast to `shape`. Over the axes that `target` lacks, it is summed."""
        if not math.prod(shape):
            return
        axes = self.axes_of(shape)
        accesses = {name: (_access(array, shape, axes), dtype) for name, (array, dtype) in operands.items()}
        statement = Statement(_access(target, shape, axes), formula, accesses, largest)
        # Most processors have no vector instructions for 64-bit integers, so those are kept out of the other loops.
        whole = any(access.buffer.dtype == torch.int64 for access in (statement.target, *statement.reads))
        loop = self._loop_for(statement, (tuple(shape[axis] for axis in axes), whole))
        loop.statements[statement.target] = statement
        statement.target.buffer.writers.append(loop)

    def _loop_for(self, statement: Statement, kind: tuple[tuple[int, ...], bool]) -> Loop:
        first, beside = 0, []
        for access in statement.reads:
            passing = [step for step in access.buffer.writers if isinstance(step, Loop) and step.passes_on(access)]
            passing = [step for step in passing if self._kinds[step] == kind]
            beside += passing
            first = max(first, *(step.place + (not passing) for step in passing or access.buffer.writers), 0)
        for loop in (*beside, self._latest.get(kind)):
            if loop is not None and loop.place >= first:
                return loop
        self.steps.append(loop := Loop(len(self.steps), kind[0]))
        self._latest[kind], self._kinds[loop] = loop, kind
        return loop

    def call(self, call: Call) -> None:
        self.steps.append(call)
        for array in (*call.operands, *call.results):
            if isinstance(array.source, Buffer):
                array.source.is_torchs = True
        for array in call.results:
            assert isinstance(array.source, Buffer)
            array.source.writers.append(call)

    def fence(self) -> None:
        """Later statements join no earlier loop."""
        self._latest, self._kinds = {}, dict.fromkeys(self._kinds)
