"""Paths that outlive their round. A round has a fixed number of steps; a path that needs more goes on in the next."""

import torch
from torch import Tensor

from ..runtime import Block

ENDED = -1.0
"""The time of a row whose path is not carried on."""


class Carried:
    """For each row of this rank, the time and the point (rows, 1 + d) from which its path goes on."""

    def __init__(self, first_row: int = 0, ends: Tensor | None = None) -> None:
        self._first_row, self._ends = first_row, ends

    @classmethod
    def of_chunks(cls, ends: dict[int, Tensor]) -> "Carried":
        """From the ends of each chunk, by its first row."""
        return cls(min(ends), torch.cat([ends[row] for row in sorted(ends)])) if ends else cls()

    def starts(self, first_row: int, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The fresh starts (t, x) of a chunk, with the carried paths in their rows; and which rows are still fresh."""
        if self._ends is None:
            return t, x, torch.ones_like(t)
        ends = self._ends[first_row - self._first_row :][: len(t)]
        goes_on = ends[:, 0] != ENDED
        return ends[:, 0].where(goes_on, t), ends[:, 1:].where(goes_on[:, None], x), (~goes_on).to(t.dtype)

    def stored(self) -> dict[str, Tensor]:
        """Those that go on, with their rows in the whole batch."""
        if self._ends is None or not len(rows := (self._ends[:, 0] != ENDED).nonzero()[:, 0]):
            return {}
        return {"rows": rows.cpu() + self._first_row, "ends": self._ends[rows].cpu()}

    @classmethod
    def restored(cls, stored: dict[str, Tensor], blocks: list[Block], template: Tensor) -> "Carried":
        """The share of `stored`, from all ranks, that lies in this rank's `blocks`."""
        if not stored or not blocks:
            return cls()
        first, count = blocks[0].first_row, sum(block.rows for block in blocks)
        rows, ends = stored["rows"] - first, stored["ends"].new_full((count, stored["ends"].shape[1]), ENDED)
        own = (rows >= 0) & (rows < count)
        ends[rows[own]] = stored["ends"][own]
        return cls(first, ends.to(template))


def joined(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """What all ranks have `stored`."""
    parts = [part for part in parts if part]
    return {name: torch.cat([part[name] for part in parts]) for name in (parts[0] if parts else ())}
