"""The global batch, cut into blocks that do not depend on the number of ranks."""

from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Block:
    index: int
    first_row: int
    first_start: int
    starts: int
    paths: int
    """Paths from each of its starts."""

    @property
    def rows(self) -> int:
        return self.starts * self.paths


@dataclass(frozen=True)
class Grid:
    """`starts` × `paths`, in blocks of at most `block_rows` rows: several whole starts, or part of one."""

    starts: int
    paths: int
    block_rows: int

    @cached_property
    def blocks(self) -> list[Block]:
        across, down = max(1, self.block_rows // self.paths), min(self.paths, self.block_rows)
        corners = [(s, p) for s in range(0, self.starts, across) for p in range(0, self.paths, down)]
        return [
            Block(index, s * self.paths + p, s, min(across, self.starts - s), min(down, self.paths - p))
            for index, (s, p) in enumerate(corners)
        ]

    def chunks(self, rank: int, ranks: int, most_rows: int) -> list[list[Block]]:
        """A rank's blocks, grouped into chunks of at most `most_rows` rows (but at least a block).

        Every rank gets the same number of chunks, the last of them perhaps empty, so that no rank
        waits in a collective call that another skips.
        """
        blocks = self.blocks
        mine = blocks[len(blocks) * rank // ranks : len(blocks) * (rank + 1) // ranks]
        size = max(1, most_rows // blocks[0].rows)
        return [mine[i : i + size] for i in range(0, -(-len(blocks) // ranks), size)]
