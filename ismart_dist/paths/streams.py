"""Random numbers that belong to blocks of paths, not to the process that draws them."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cache, cached_property

import numpy as np
import torch
from torch import Generator, Tensor

Key = tuple[int, ...]
NORMALS_AHEAD = 256
"""The most for one row. Each draw costs a call for every block, so narrow ones are made for many steps at once."""


class Purpose(IntEnum):
    """The part of a key that keeps one seed's uses apart."""

    PILOT = 0
    STARTS = 1
    PATHS = 2
    VERIFY = 3


@cache
def _normal_table(dtype: torch.dtype) -> Tensor:
    """The 65,536 mid-quantiles of the normal law, scaled to variance one."""
    table = torch.special.ndtri((torch.arange(2**16, dtype=torch.float64) + 0.5) / 2**16)
    return (table / table.square().mean().sqrt()).to(dtype)


class Streams:
    """One random stream per block of rows, seeded by `key` and the block's index.

    A row's numbers therefore do not depend on which other blocks are drawn beside it, which is what
    makes results independent of ranks and chunk sizes.
    """

    is_pure = False
    """Whether a draw is a function of tensors alone, so that it can be part of a graph."""

    def __init__(self, key: Key, blocks: Sequence[tuple[int, int]], template: Tensor) -> None:
        """`blocks` holds (index, rows) pairs; `template` gives the dtype and device."""
        self._seeds = [np.random.SeedSequence([len(key), *key, index]) for index, _ in blocks]
        self._key, self._blocks = key, blocks
        self.sizes = [rows for _, rows in blocks]
        self.template = template
        self._ready, self._calls = dict[int, list[Tensor]](), dict[int, int]()
        """By their columns: the normals that have been drawn ahead, and for how many calls that was last done."""

    def fork(self, purpose: int) -> "Streams":
        """Independent streams for the same blocks."""
        return Streams((*self._key, purpose), self._blocks, self.template)

    def widened(self, factor: int) -> "Streams":
        """Independent streams, with `factor` neighbouring rows for each of these."""
        return Streams((*self._key, factor), [(index, rows * factor) for index, rows in self._blocks], self.template)

    @cached_property
    def _bits(self) -> list[np.random.SFC64]:
        return [np.random.SFC64(seed) for seed in self._seeds]

    @cached_property
    def generators(self) -> list[Generator | None]:
        device = self.template.device
        if device.type == "meta":
            return [None] * len(self._seeds)
        return [Generator(device).manual_seed(int(s.generate_state(5, np.uint64)[4] >> 1)) for s in self._seeds]

    def each(self, draw: Callable[..., Tensor], *rows: Tensor) -> Tensor:
        """`draw(*block_of_rows, generator)` for each block, joined."""
        pieces = zip(*(tensor.split(self.sizes) for tensor in rows), self.generators)
        return torch.cat([draw(*piece) for piece in pieces])

    def pooled(self, count: int, draw: Callable[..., Tensor], *rows: Tensor) -> Tensor:
        """`each`, for a `draw` of so many neighbouring samples for each row, which need not be independent."""
        return self.each(draw, *rows)

    def blank(self, columns: int) -> Tensor:
        return self.template.new_empty(sum(self.sizes), columns)

    def uniform(self, columns: int) -> Tensor:
        return self.each(lambda blank, generator: blank.uniform_(generator=generator), self.blank(columns))

    def normal(self, columns: int) -> Tensor:
        if self.template.device.type != "cpu":
            return self.each(lambda blank, generator: blank.normal_(generator=generator), self.blank(columns))
        if not (ready := self._ready.setdefault(columns, [])):
            self._calls[columns] = calls = min(2 * self._calls.get(columns, 0), NORMALS_AHEAD // columns) or 1
            ready += reversed(self._normals(calls, columns).unbind())
        return ready.pop()

    def _normals(self, calls: int, columns: int) -> Tensor:
        """For so many calls. On a CPU, 16 raw bits and a table are several times faster than torch.randn."""
        counts = [rows * columns for rows in self.sizes]
        raw = [bits.random_raw((calls, -(-n // 4))).view(np.uint16)[:, :n] for bits, n in zip(self._bits, counts)]
        index = torch.from_numpy(np.concatenate(raw, 1)).view(-1, columns).long()
        return _normal_table(self.template.dtype).expand(len(index), -1).gather(1, index).view(calls, -1, columns)


class MirroredStreams(Streams):
    """Antithetic paths: of the paths from one start, every second takes the negated normals of the one before."""

    def __init__(self, plain: Streams, paths: Sequence[int]) -> None:
        """`paths` holds, for each block, the rows that share a start."""
        super().__init__(plain._key, plain._blocks, plain.template)
        self._paths = paths

    def normal(self, columns: int) -> Tensor:
        numbers = super().normal(columns)
        alike = len(set(self._paths)) == 1  # as is usual, and then one operation serves all blocks
        for block, paths in zip([numbers] if alike else numbers.split(self.sizes), self._paths):
            by_start = block.view(-1, paths, columns)
            by_start[:, 1::2] = -by_start[:, :-1:2]
        return numbers


class Narrowed(Streams):
    """The numbers of some `rows` of other streams. Only a user's own draws, through `each`, are fresh ones."""

    def __init__(self, whole: Streams, rows: Tensor) -> None:
        self._whole, self._rows, self.sizes, self.template = whole, rows, [len(rows)], whole.template
        self.generators = whole.generators[:1]

    def uniform(self, columns: int) -> Tensor:
        return self._whole.uniform(columns)[self._rows]

    def normal(self, columns: int) -> Tensor:
        return self._whole.normal(columns)[self._rows]


class Merged(Streams):
    """Normals for steps that each span `merge` steps of other streams, so that both follow one Brownian motion."""

    def __init__(self, fine: Streams, merge: int) -> None:
        super().__init__(fine._key, fine._blocks, fine.template)
        self._fine, self._merge = fine, merge

    def normal(self, columns: int) -> Tensor:
        return (
            sum((self._fine.normal(columns) for _ in range(self._merge - 1)), self._fine.normal(columns))
            / self._merge**0.5
        )
