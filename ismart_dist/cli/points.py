"""A file of points as an array on disk, checked whole before any result is written."""

import argparse
import contextlib
import io
import itertools
import json
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import InputError, IsmartWarning
from ..files import open_text
from .tables.binary import read_arrow, read_workbook
from .tables.records import Record, Refusal, Table

LONGEST_LINE = 2**28  # room for a row of 10,000,000 coordinates, the largest dimension

# The first bytes of each format. They decide, since a pipe has no file name and an extension may be wrong.
_NPY, _PARQUET, _FEATHER, _ZIP = b"\x93NUMPY", b"PAR1", (b"ARROW1", b"FEA1"), b"PK\x03\x04"
_UNREAD = (b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")  # .xls, gzip, xz and zstd


def add_table_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--columns", metavar="A,B,C:F", help="the coordinates, by name or by position from 1")
    parser.add_argument("--time-column", metavar="NAME", help="the column of times (default: `t` or `time`)")
    parser.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook, if several hold numbers")
    parser.add_argument("--encoding", type=_encoding, help="needed for code pages other than cp1252, such as cp932")
    parser.add_argument("--decimal", choices=[".", ","], help="the decimal mark, if the table leaves it open")
    parser.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether a first row of numbers is one")
    parser.add_argument("--skip", type=_count, default=0, metavar="N", help="leave out the first N lines, as titles")


def parse_point(text: str, flag: str, dim: int) -> np.ndarray:
    try:
        x = np.array([float(word) for word in text.strip("()[] ").split(",")])
    except ValueError:
        x = np.array([np.nan])
    if len(x) not in (1, dim) or not np.isfinite(x).all():
        wanted = "one finite number" if dim == 1 else f"{dim} finite numbers with commas between, or one for all"
        raise InputError(f"{flag} is {text[:60]!r}, which is no point of this problem. Give {wanted}.")
    return x * np.ones(dim)


def _encoding(name: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), name)
    except LookupError as error:
        raise argparse.ArgumentTypeError(f"{name!r} is no text encoding. Give one such as utf-8 or cp1251.") from error
    return name


def _count(text: str) -> int:
    if not text.isdecimal() or len(text) > 9:
        raise argparse.ArgumentTypeError(f"{text!r} is no number of lines. Give one such as 2.")
    return int(text)


class Points:
    """The table that --points names, where "-" is standard input.

    `numbers` has a row for each point: the coordinates, the parameters that are None in `parameters`, and the time if
    the table has one. The labels wait in `spool`, if there is one, so that their number has no limit.
    """

    def __init__(
        self, flags: argparse.Namespace, dim: int, parameters: dict[str, float | None], spool: IO[str] | None = None
    ) -> None:
        self._flags, self._spool, self._unit = flags, spool, "row"
        self._varying = [name for name, value in parameters.items() if value is None]
        self.table = Table(dim, dim + len(self._varying), parameters, flags, flags.decimal)
        try:
            with _seekable(flags.points) as file:
                self.numbers = self._read(file)
        except Refusal as refusal:
            raise InputError(self._message(*refusal.args)) from refusal
        except OSError as error:
            remedy = "Check the path, and the space for temporary files."
            raise InputError(f"Could not read {flags.points}: {error.strerror}. {remedy}") from error
        if flags.t is not None and self.numbers.shape[1] > self.table.numbers:
            raise InputError(f"{flags.points} has a column of times, and --t gives a time too. Leave one out.")
        for cause, line in self.table.warnings.items():
            warnings.warn(self._message(cause, line), IsmartWarning, stacklevel=1)

    def query(self, first: int, count: int) -> tuple[Any, np.ndarray, dict[str, Any]]:
        """The times, the coordinates and the parameters of `count` points."""
        rows, dim = np.array(self.numbers[first : first + count], float), self.table.dim
        times = rows[:, -1] if rows.shape[1] > self.table.numbers else self._flags.t or 0.0
        return times, rows[:, :dim], self.table.parameters | dict(zip(self._varying, rows[:, dim:].T))

    def labels(self) -> Iterator[list]:
        """For each row of the table, its labels and then whether it has a point. A .npy file has no such rows."""
        if self._spool is not None:
            self._spool.seek(0)
            yield from (row for batch in self._spool for row in json.loads(batch))

    def _message(self, cause: str, line: int = 0) -> str:
        place = f", {self._unit} {line}" if line else ""
        return f"{self._flags.points}{place}: {cause}{'' if cause.endswith(('.', '?')) else '.'}"

    def _read(self, file: IO[bytes]) -> np.ndarray:
        start, table = file.read(8), self.table
        file.seek(0)
        if table.flags.sheet is not None and not start.startswith(_ZIP):
            raise Refusal("it is not an .xlsx workbook, so it has no sheets. Leave out --sheet")
        if table.flags.skip and start.startswith((_NPY, _PARQUET, *_FEATHER)):
            raise Refusal("its format has no titles. Leave out --skip")
        if start.startswith(_UNREAD):
            raise Refusal("it is an archive, or an old or locked workbook. Save the points as CSV or .xlsx")
        if start.startswith(_NPY):
            return _read_npy(file, table, self._varying)
        from .tables.delimited import read_text  # with pandas, which no other command needs

        if start.startswith(_ZIP):
            return self._spooled(_blaming(read_workbook(file, table), ".xlsx workbook", "xlsx"))
        if start.startswith((_PARQUET, *_FEATHER)):
            batches = read_arrow(file, table, parquet=start.startswith(_PARQUET))
            return self._spooled(_blaming(batches, "Parquet or Feather file", "parquet"))
        self._unit = "line"
        return self._spooled(read_text(_lines(open_text(file, self._flags.encoding), self._flags.skip), table))

    def _spooled(self, batches: Iterator[list[Record]]) -> np.ndarray:
        from .table import read_rows

        with tempfile.TemporaryFile() as file:
            for numbers, labels in read_rows(batches, self.table):
                present = np.isfinite(numbers).all(1)
                file.write(numbers[present].tobytes())
                if self._spool is not None:
                    print(json.dumps(np.column_stack([labels, present]).tolist()), file=self._spool)
            if not file.tell():
                raise Refusal("it holds no row of numbers. Give one row a point")
            file.flush()
            return np.memmap(file, float, "r").reshape(-1, numbers.shape[1])


def _lines(text: IO[str], skip: int) -> Iterator[tuple[int, str]]:
    for number, line in itertools.islice(enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1), skip, None):
        if len(line) == LONGEST_LINE:
            raise Refusal("it is longer than 256 MiB, the limit. Give one row a point, or use .npy", number)
        if "\ufffd" in line:
            raise Refusal("it cannot be decoded. Pass --encoding, or save the table as UTF-8", number)
        yield number, line.lstrip("\ufeff").rstrip("\x1a\n")  # files joined end to end keep these marks


def _blaming(batches: Iterator[list[Record]], form: str, extra: str) -> Iterator[list[Record]]:
    """pyarrow and openpyxl may be lacking, and raise errors of many classes on a damaged file."""
    warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it does not know
    try:
        yield from batches
    except ImportError as error:
        raise Refusal(
            f"reading it needs {error.name}. Install that with pip, or install the extra [{extra}]"
        ) from error
    except Refusal:
        raise
    except Exception as error:
        raise Refusal(f"it is not a whole {form} ({str(error)[:200]}). Save it again, or as CSV") from error


@contextlib.contextmanager
def _seekable(path: Path) -> Iterator[Any]:
    """The file itself, or a temporary copy of what comes through a pipe."""
    piped = str(path) == "-"
    with open(sys.stdin.fileno() if piped else path, "rb", closefd=not piped) as file:
        if file.seekable() and not piped:
            yield file
            return
        with tempfile.NamedTemporaryFile() as copy:
            shutil.copyfileobj(file, copy)
            copy.seek(0)
            yield copy


def _read_npy(file: IO[bytes], table: Table, varying: list[str]) -> np.ndarray:
    dim = table.numbers
    if table.flags.columns is not None or table.flags.time_column is not None:
        raise Refusal(f"it is an array, whose columns cannot be picked. Save it with shape (n, {dim})")
    try:
        points = np.load(file.name, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, SyntaxError) as error:
        raise Refusal(f"it is not a whole array of numbers ({error}). Save it again with numpy.save") from error
    if points.ndim == 1 and dim in (1, len(points)):
        points = points.reshape(-1, dim)
    if points.dtype.kind not in "fiu" or points.ndim != 2 or points.shape[1] != dim or not len(points):
        order = f": x, then {', '.join(varying)}. Or pass --parameter NAME=VALUE" * bool(varying)
        raise Refusal(f"it holds {points.dtype} of shape {points.shape}. Give real numbers of shape (n, {dim}){order}")
    rows = max(1, 2**20 // dim)
    for first in range(0, len(points), rows):
        if not (finite := np.isfinite(points[first : first + rows]).all(1)).all():
            raise Refusal(f"row {first + finite.argmin()} (from 0) is not finite. Fill or remove it")
    return points
