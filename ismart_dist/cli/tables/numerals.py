"""Cells as numbers, under one decimal mark for the whole table."""

import math
import re
from dataclasses import dataclass

from .records import NUMBER, Record, Refusal, kind_of

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+", re.ASCII)


@dataclass
class Numerals:
    """Reads numbers. If `decimal` is not given, the first cells that show a mark settle it."""

    decimal: str | None = None

    def settle(self, rows: list[Record], columns: list[int], semicolons: bool) -> None:
        """Find the decimal mark in a sample. Those who part columns by `semicolons` write decimal commas."""
        cells = ((row.line, row.cell(column).replace("\u2212", "-")) for row in rows for column in columns)
        marked = [(line, cell) for line, cell in cells if "," in cell and kind_of(cell) == NUMBER]
        if self.decimal is not None or not marked:
            return
        if any(cell.rfind(".") > cell.rfind(",") for _, cell in marked):
            self.decimal = "."
        elif all(_GROUPED.fullmatch(cell) for _, cell in marked) and not semicolons:
            line, cell = marked[0]
            raise Refusal(line, f"does the comma in {cell} mark decimals or thousands? Pass --decimal , or --decimal .")
        else:
            self.decimal = ","

    def read(self, line: int, cells: list[str]) -> list[float] | None:
        """None unless every cell is a finite number."""
        joined = "".join(cells)
        if "\u2212" in joined:
            cells = [cell.replace("\u2212", "-") for cell in cells]
        if self.decimal is None and ("." in joined or "," in joined):
            self.decimal = "." if "." in joined else ","
        other = "." if self.decimal == "," else ","
        if other in joined:
            cells = [self._ungrouped(line, cell.strip(), other) for cell in cells]
        try:
            values = [float(cell.replace(",", ".")) for cell in cells] if other == "." else list(map(float, cells))
        except ValueError:
            return None
        return values if "_" not in joined and all(map(math.isfinite, values)) else None

    def _ungrouped(self, line: int, cell: str, mark: str) -> str:
        """1,234.5 without its thousands mark. Without decimals after it, a point could be a decimal one."""
        whole, point, rest = cell.partition(self.decimal or ".")
        if _GROUPED.fullmatch(whole.replace(mark, ",")) and (point or mark == ",") and mark not in rest:
            return cell.replace(mark, "")
        if mark in cell and kind_of(cell) == NUMBER:
            cause = f"{cell[:40]!r} does not use the table's decimal mark, {self.decimal!r}. Use one throughout"
            raise Refusal(line, cause)
        return "?" if mark in cell else cell
