"""Parquet, Feather and .xlsx files as batches of records, read by pyarrow and openpyxl."""

import itertools
import re
from collections.abc import Iterator
from typing import IO, Any

from ...errors import suggestion
from .records import BATCH_ROWS, COMMENT, Record, Refusal, Table

BATCH_CELLS = 2**18  # as Python objects, these take some tens of MiB


def read_arrow(file: IO[bytes], table: Table, parquet: bool) -> Iterator[list[Record]]:
    from pyarrow import ipc, types
    from pyarrow.parquet import ParquetFile

    reader = ParquetFile(file) if parquet else ipc.open_file(file)
    schema = reader.schema_arrow if parquet else reader.schema
    index, rows = (schema.pandas_metadata or {}).get("index_columns", []), BATCH_CELLS // (len(schema) + 1) + 1
    ranges = [level for level in index if isinstance(level, dict)]  # an even index is stored as its start and step
    counters, lines = [itertools.count(level["start"], level["step"]) for level in ranges], itertools.count(1)
    numeric = (types.is_integer, types.is_floating, types.is_decimal)
    table.stored = [(f.name.strip(), f.name not in index and any(test(f.type) for test in numeric)) for f in schema]
    table.stored += [(_text(level["name"]), False) for level in ranges]
    for batch in reader.iter_batches(rows) if parquet else map(reader.get_batch, range(reader.num_record_batches)):
        for first in range(0, batch.num_rows, rows):
            columns = [column.to_pylist() for column in batch.slice(first, rows).columns]
            yield [Record(next(lines), list(map(_text, values))) for values in zip(*columns, *counters)]


def read_workbook(file: IO[bytes], table: Table) -> Iterator[list[Record]]:
    """The rows of the sheet asked for, or of the only visible one with numbers. A formula gives its saved value."""
    from openpyxl import load_workbook

    pages = {page.title: page for page in load_workbook(file, read_only=True, data_only=True).worksheets}
    if (sheet := table.flags.sheet) is not None and sheet not in pages:
        raise Refusal(f"it has no sheet {sheet!r}. {suggestion(sheet, pages)}")
    visible = (name for name, page in pages.items() if page.sheet_state == "visible")
    names = [sheet] if sheet else [name for name in visible if any(row.numeric for row in _rows(pages[name]))]
    if len(names) > 1:
        raise Refusal(f"which of the sheets {', '.join(map(repr, names))} has the points? Pass --sheet")
    rows = itertools.islice(_rows(pages[names[0]]) if names else [], table.flags.skip, None)
    yield from iter(lambda: list(itertools.islice(rows, min(BATCH_ROWS, BATCH_CELLS // table.numbers + 1))), [])


def _rows(page: Any) -> Iterator[Record]:
    page.reset_dimensions()  # some writers state too few rows
    for line, row in enumerate(page.iter_rows(), 1):
        cells = [_text(cell.value, cell.number_format or "") for cell in row] or [""]
        yield Record(line, cells, bool(COMMENT.match(cells[0])))


def _text(value: Any, number_format: str = "") -> str:
    """A stored value as a text file would have it. A float keeps its digits, and 7 shown as 007 its zeros."""
    if type(value) is int and re.fullmatch("00+", number_format):
        return str(value).zfill(len(number_format))
    return "" if value is None else str(value).removesuffix(" 00:00:00" if type(value) is not str else "")
