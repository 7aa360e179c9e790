"""A batch, cut into tiles of equal size, for a function that treats each row by itself.

Such a function is fused for one tile. That one form then serves a batch that has grown, and each thread takes whole
tiles with memory of its own. Threads that shared each loop would be slower than one, unless the loop were very long:
they would hand most of their values from cache to cache.

The first axis of each argument and result holds the batch, or several copies of it one after another, as under a
stencil. An argument without axes, or with one row, is common to all rows. A result in another order may still be
handed on to a second such function, which then finds it as the first left it in each tile.
"""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .. import private
from .fusion import Program

ByRows = Literal["rows", "sums"]
"""What such a function returns."""
FEWEST_ROWS, FEWEST_NUMBERS = 32, 2**12
"""A tile has one or the other. A smaller one would spend most of its time on the weights, as every tile must."""


def rows_of_tile(rows: int, width: int, threads: int) -> int:
    """A batch of so many `rows`, halved until each thread has a part."""
    while threads > 1 and rows % 2 == 0 and (rows >= 2 * FEWEST_ROWS or rows * width >= 2 * FEWEST_NUMBERS):
        rows, threads = rows // 2, threads // 2
    return rows


class Tiles(NamedTuple):
    number: int
    rows: int
    """Of each."""
    gives: ByRows

    @classmethod
    def of(cls, batch: int, rows: int, gives: ByRows) -> "Tiles":
        """A regression has more samples than paths. Its batch is halved, so that it has as many tiles as they have."""
        if gives == "rows":
            return cls(1, batch, gives) if batch % rows else cls(batch // rows, rows, gives)
        own = batch
        while own % 2 == 0 and own > 2 * rows:
            own //= 2
        return cls(batch // own, own, gives)

    def shape_of(self, tensor: Tensor) -> tuple[int, ...]:
        """Its shape in one tile."""
        shape = tensor.shape
        return (shape[0] // self.number, *shape[1:]) if shape and shape[0] != 1 else shape

    def cut(self, inputs: Sequence[Tensor]) -> Iterator[Sequence[Tensor]]:
        """Those of each tile."""
        return zip(
            *(
                [tensor] * self.number if self.shape_of(tensor) == tensor.shape else tensor.chunk(self.number)
                for tensor in map(self._by_tiles, inputs)
            )
        )

    def joined(self, results: Sequence[Sequence[Tensor]]) -> Sequence[Tensor]:
        """Those of the batch, from those of each tile."""
        if self.gives == "rows":
            return [self._by_copies(torch.cat(parts)) for parts in zip(*results)]
        table = torch.stack([torch.cat([part.flatten() for part in own]) for own in results])
        return private.unflattened(table.sum(0), results[0])

    def run(self, program: Program, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        """The same as `joined`, to the last bit, with all tiles in one call."""
        if self.number == 1:
            return program(*inputs)
        inputs = list(map(self._by_tiles, inputs))
        if self.gives == "rows":
            return list(map(self._by_copies, program.stacked(self.number, inputs)))
        return private.unflattened(program.side_by_side(self.number, inputs).sum(0), program.results)

    def _copies(self, tensor: Tensor) -> int:
        return tensor.shape[0] // (self.number * self.rows) if tensor.ndim else 0

    def _by_tiles(self, tensor: Tensor) -> Tensor:
        return _exchanged(tensor, copies, self.number) if (copies := self._copies(tensor)) > 1 else tensor

    def _by_copies(self, tensor: Tensor) -> Tensor:
        return _exchanged(tensor, self.number, copies) if (copies := self._copies(tensor)) > 1 else tensor


def _exchanged(tensor: Tensor, outer: int, inner: int) -> Tensor:
    """Its rows are `outer` groups of `inner` blocks each, and become `inner` groups of `outer`."""
    return tensor.unflatten(0, (outer, inner, -1)).transpose(0, 1).flatten(0, 2)
