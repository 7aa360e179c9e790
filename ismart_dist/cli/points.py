"""A file of points as an array on disk, checked whole before any result is written."""

import contextlib
import io
import itertools
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import InputError
from ..files import open_text
from .table import Row, Table
from .tables.binary import read_arrow, read_workbook
from .tables.output import Labels
from .tables.records import Refusal

LONGEST_LINE = 2**28  # room for a row of 10,000,000 coordinates, the largest dimension
BATCH_NUMBERS = 2**16  # written to disk at once

# The first bytes of each format. They decide, since a pipe has no file name and an extension may be wrong.
_NPY, _PARQUET, _FEATHER, _ZIP = b"\x93NUMPY", b"PAR1", (b"ARROW1", b"FEA1"), b"PK\x03\x04"
_UNREAD = (b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")  # .xls, gzip, xz and zstd


def read_points(path: Path, table: Table, labels: Labels | None = None) -> np.ndarray:
    """One row a point, with the columns that `Table` describes. A path of "-" is standard input.

    `labels` is given the rest of each row. It is left empty by a .npy file, which holds only points.
    """
    try:
        with _seekable(path) as file, table.naming_the_file():
            start = file.read(8)
            file.seek(0)
            if table.sheet is not None and not start.startswith(_ZIP):
                raise Refusal(None, "it is not an .xlsx workbook, so it has no sheets. Leave out --sheet")
            if start.startswith(_NPY):
                return _read_npy(file, table)
            return _spool(_rows(file, start, table), table, labels)
    except OSError as error:
        raise InputError(
            f"Could not read {path}: {error.strerror}. Check the path, and the space for temporary files."
        ) from error


def split_points(points: np.ndarray, table: Table, t: float | None) -> tuple[Any, np.ndarray, dict[str, Any]]:
    """Rows from `read_points` as the times, the coordinates and the parameters. `t` is the flag --t."""
    if table.has_times and t is not None:
        raise InputError(f"{table.name} has a column of times, and --t gives a time too. Leave one out.")
    points = np.array(points, float)
    parameters = table.parameters | dict(zip(table.varying, points[:, table.dim :].T))
    return points[:, -1] if table.has_times else t or 0.0, points[:, : table.dim], parameters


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


def _rows(file: IO[bytes], start: bytes, table: Table) -> Iterator[Row]:
    if start.startswith((_PARQUET, *_FEATHER)):
        return table.read_frame(read_arrow(file, parquet=start.startswith(_PARQUET)))
    if start.startswith(_ZIP):
        return table.read_sheet(read_workbook(file, table.sheet))
    if start.startswith(_UNREAD):
        raise Refusal(None, "it is an archive, or an old or locked workbook. Save the points as CSV or .xlsx")
    return table.read_text(_lines(open_text(file, table.encoding)))


def _lines(text: io.TextIOWrapper) -> Iterator[str]:
    while line := text.readline(LONGEST_LINE):
        if len(line) == LONGEST_LINE:
            raise Refusal(None, "it has a line of over 256 MiB, the limit. Give one row a point, or use .npy")
        yield line


def _spool(rows: Iterator[Row], table: Table, labels: Labels | None) -> np.ndarray:
    with tempfile.TemporaryFile() as spool:
        while batch := list(itertools.islice(rows, max(1, BATCH_NUMBERS // (table.numbers + len(table.label_names))))):
            spool.write(np.array([row.point for row in batch if row.point is not None], float).tobytes())
            if labels is not None:
                for row in batch:
                    labels.add(row.labels, row.point is not None)
        spool.flush()
        return np.memmap(spool, float, "r").reshape(-1, table.numbers + table.has_times)


def _read_npy(file: IO[bytes], table: Table) -> np.ndarray:
    path, dim = table.name, table.numbers
    if table.columns is not None or table.time_column is not None:
        raise InputError(f"{path} is an array, whose columns cannot be picked. Save it with shape (n, {dim}).")
    try:
        points = np.load(file.name, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, SyntaxError) as error:
        raise InputError(f"{path} is not a whole array of numbers ({error}). Save it again with numpy.save.") from error
    if points.ndim == 1 and dim in (1, len(points)):
        points = points.reshape(-1, dim)
    if points.dtype.kind not in "fiu" or points.ndim != 2 or points.shape[1] != dim or not len(points):
        order = f": x, then {', '.join(table.varying)}. Or pass --parameter NAME=VALUE" * bool(table.varying)
        raise InputError(
            f"{path} holds {points.dtype} of shape {points.shape}. Give real numbers of shape (n, {dim}){order}."
        )
    rows = max(1, 2**20 // dim)
    for first in range(0, len(points), rows):
        if not (finite := np.isfinite(points[first : first + rows]).all(1)).all():
            raise InputError(f"{path}, row {first + finite.argmin()} (from 0) is not finite. Fill or remove it.")
    return points
