"""The records of any kind of table as points and labels."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .tables.columns import Column, assign
from .tables.header import Layout, find_layout
from .tables.records import GROUPS, NUMERALS, TAG, Record, Refusal, Table, filled


def read_rows(batches: Iterator[list[Record]], table: Table) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The numbers and the labels of each batch. The numbers of a row without coordinates are NaN."""
    sample = next(batches, [])
    layout = Layout(sample[0], 0, []) if table.stored and sample else find_layout(sample, table)
    if layout.question:
        raise layout.question
    rows, reach = filled(sample[layout.start :]), len(layout.first.cells) if table.separator else None
    names = layout.names + [""] * (max((len(row.kinds[:reach]) for row in rows), default=0) - len(layout.names))
    columns = [Column(at, *facts, rows) for at, facts in enumerate(table.stored or [(name, True) for name in names])]
    used = [column.at for column in assign(columns, table)]
    table.labels = {at: columns[at].name for at in sorted(set(range(len(columns))) - set(used))}
    for batch in filter(None, _body(itertools.chain([sample[layout.start :]], batches), table, columns, used)):
        cells = np.array([(record.cells + [""] * len(columns))[: len(columns)] for record in batch], object)
        numbers = _numbers(cells[:, used], table, lone=len(columns) == 1)
        for k in np.flatnonzero(~np.isfinite(numbers).all(1)):
            if any(batch[k].cell(at).lower() not in ("", "na", "nan") for at in used[: table.dim]):  # pandas, R, numpy
                cell, line = batch[k].cell(at := used[np.isfinite(numbers[k]).argmin()])[:40], batch[k].line
                fault = f"holds {cell!r}, which is no plain number with the decimal mark {table.decimal or '.'!r}"
                raise Refusal(f"{columns[at]} {fault if cell else 'is empty'}. Mend it, or remove the row", line)
            table.warnings.setdefault("it has no coordinates. Such rows get empty results, flagged", batch[k].line)
        yield numbers, cells[:, list(table.labels)]


def _body(batches: Iterator[list[Record]], table: Table, columns: list[Column], used: list[int]) -> Iterator[list]:
    """The records that are rows: not comments, blank lines, or the empty rows that a spreadsheet ends on."""
    # A line may leave out labels at its end, but no column of numbers: the rest would have shifted.
    shortest, width = 1 + max(used + [column.at for column in columns if column.numeric]), len(columns)
    tags = 0 not in used and bool(columns[0].name or not columns[0].numeric)  # a label such as #7 starts no comment
    empty, last = [], Record(0, [])
    for batch in batches:
        rows = []
        for row in batch:
            if not "".join(row.cells).strip() and not table.stored:
                empty += [row.line] if row.cells else []
            elif not row.comment or (tags and TAG.match(row.cell(0)) and len(row.cells) >= shortest):
                if "".join(row.cells[width:]).strip() or (table.separator and len(row.cells) < shortest):
                    raise Refusal(f"it has {len(row.kinds)} columns, but the table has {width}. Mend it", row.line)
                if width == 1 and last.line and row.line > last.line + 1 + len(empty):
                    table.warnings.setdefault('it has no row in the output. Write "" for an empty cell', last.line + 1)
                rows += [*(Record(line, []) for line in empty), row]
                empty, last = [], row
            elif tags and set(used) <= set(row.numeric):
                table.warnings.setdefault("it starts with #, so it is a comment, with no row in the output", row.line)
        yield rows
    if empty:
        table.warnings["from here to the end, the rows are empty, and have none in the output"] = empty[0]
    if {cell.strip().lower() for cell in last.cells} & {"total", "totals", "grand total", "sum"}:
        table.warnings["it looks like a row of totals, and was taken as a point. Remove it if it is one"] = last.line


def _numbers(cells: np.ndarray, table: Table, lone: bool) -> np.ndarray:
    """NaN for a cell that is no number under the table's decimal mark, which the first telling cell settles."""
    text = pd.Series(cells.ravel(), dtype=object).str.strip()
    if table.decimal is None:
        marked = text[text.str.contains("[.,]")]
        point, comma = (marked.str.fullmatch(NUMERALS[mark]) for mark in ".,")
        if (point != comma).any():
            table.decimal = "." if point[(point != comma).idxmax()] else ","
        elif point.any():  # All are like 1.250 or 1,250. Semicolons go with decimal commas, and commas with points.
            cell, unpadded = marked[point].iloc[0], lone and not marked.str.endswith("0").any()
            table.decimal = "." if table.separator in ("", ",", " ") or unpadded else ","
            if table.decimal not in cell or (table.decimal == "," and (lone or table.separator != ";")):
                raise Refusal(f"does the mark in {cell} part decimals or thousands? Pass --decimal , or --decimal .")
    other, valid = "." if table.decimal == "," else ",", text.str.fullmatch(NUMERALS[table.decimal or "."])
    if other == "." and not table.separator:
        valid &= ~text.str.contains(r"\.\d+$")  # a workbook's own 1.125 is not 1125
    plain = " ".join(text.where(valid, "nan").to_list()).translate(str.maketrans(",\u2212", ".-", other + GROUPS))
    return np.array(plain.split(), float).reshape(cells.shape)
