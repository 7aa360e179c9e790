"""Parquet, Feather and .xlsx files as records. pyarrow and openpyxl read them, and are imported only here."""

import contextlib
import datetime
import importlib
import itertools
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

from ...errors import suggestion
from .records import Record, Refusal, is_comment, take_sample

BATCH_CELLS = 2**18  # as Python objects, these take some tens of MiB


@dataclass
class Frame:
    """A table whose file states its header and the types of its columns."""

    names: list[str]
    labels: set[int]  # the columns that are not stored as numbers, or are pandas's index
    records: Iterator[Record]


def _library(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        cause = f"reading it needs {package}. Run `pip install {package}`, or install the extra [{extra}]"
        raise Refusal(None, cause) from error


@contextlib.contextmanager
def _reading(form: str) -> Iterator[None]:
    """Both libraries raise errors of many classes on a damaged file."""
    try:
        yield
    except Refusal:
        raise
    except Exception as error:
        cause = f"it is not a whole {form} ({str(error)[:200]}). Save it again as .xlsx, Parquet, Feather or CSV"
        raise Refusal(None, cause) from error


def _text(value: Any) -> str:
    """A stored value as a text file would have it. A float keeps all its digits."""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def read_arrow(file: IO[bytes], parquet: bool) -> Frame:
    arrow = _library("pyarrow", "parquet")
    with _reading(form := "Parquet file" if parquet else "Feather file"):
        if parquet:
            reader = _library("pyarrow.parquet", "parquet").ParquetFile(file)
            schema = reader.schema_arrow
            batches = reader.iter_batches(max(1, BATCH_CELLS // max(1, len(schema))), use_threads=False)
        else:
            reader = arrow.ipc.open_file(file)
            schema, batches = reader.schema, map(reader.get_batch, range(reader.num_record_batches))
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        # pandas stores an evenly spaced index as its start and step alone.
        ranges = [level for level in index if isinstance(level, dict)]
        counters = [itertools.count(level["start"], level["step"]) for level in ranges]
        unnamed = [name for name in index if isinstance(name, str) and name.startswith("__index_level_")]
        names = ["" if name in unnamed else name.strip() for name in schema.names]
        names += [_text(level["name"]) for level in ranges]
    tests = (arrow.types.is_integer, arrow.types.is_floating, arrow.types.is_decimal, arrow.types.is_null)
    numeric = {at for at, f in enumerate(schema) if f.name not in index and any(test(f.type) for test in tests)}
    return Frame(names, set(range(len(names))) - numeric, _arrow_records(batches, counters, form))


def _arrow_records(batches: Iterator[Any], counters: list[Any], form: str) -> Iterator[Record]:
    lines = itertools.count(1)
    with _reading(form):
        for batch in batches:
            rows = max(1, BATCH_CELLS // max(1, batch.num_columns))
            for first in range(0, batch.num_rows if batch.num_columns else 0, rows):
                columns = [column.to_pylist() for column in batch.slice(first, rows).columns]
                for values in zip(*columns, *counters):
                    yield Record(next(lines), list(map(_text, values)))


def read_workbook(file: IO[bytes], sheet: str | None) -> Iterator[Record]:
    """The rows of `sheet`, or of the only visible sheet with numbers on it. A formula gives its saved value."""
    openpyxl = _library("openpyxl", "xlsx")
    with _reading(".xlsx workbook"), warnings.catch_warnings(action="ignore"):  # of styles that it does not know
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {page.title: page for page in book.worksheets}
        if sheet is not None and sheet not in sheets:
            raise Refusal(None, f"it has no sheet {sheet!r}. {suggestion(sheet, sheets).removesuffix('.')}")
        visible = [name for name, page in sheets.items() if page.sheet_state == "visible"]
        options = visible if sheet is None else [sheet]
        if len(options) > 1:
            options = [n for n in options if any(row.numeric for row in take_sample(_sheet_records(sheets[n])))]
        if len(options) > 1:
            raise Refusal(None, f"which of the sheets {', '.join(map(repr, options))} has the points? Pass --sheet")
    return _sheet_records(sheets[options[0]]) if options else iter(())


def _sheet_records(page: Any) -> Iterator[Record]:
    with _reading(".xlsx workbook"):
        page.reset_dimensions()  # some writers state too few rows
        for line, row in enumerate(page.iter_rows(), 1):
            cells = list(map(_cell_text, row)) or [""]
            yield Record(line, cells, comment=is_comment(cells[0]))


def _cell_text(cell: Any) -> str:
    """An id that is stored as 7 and shown as 007 keeps its zeros."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return _text(cell.value)
