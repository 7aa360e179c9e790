"""A file of points as an array on disk, checked whole before any result is written."""

import io
import itertools
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files import encoding_of
from .table import Table

LONGEST_LINE = 2**28


def read_points(path: Path, table: Table) -> np.ndarray:
    """(n, d), or (n, d + 1) if `table` finds a column of times. A path of "-" is standard input."""
    try:
        with open(sys.stdin.fileno() if str(path) == "-" else path, "rb", buffering=2**16) as file:
            assert isinstance(file, io.BufferedReader)
            head = file.peek(2**16)
            if head.startswith(b"\x93NUMPY"):
                return _read_npy(path, table.dim)
            if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
                raise InputError(f"{path} is a workbook or an archive. Save the points as CSV or .npy.")
            text = io.TextIOWrapper(file, encoding_of(head), errors="replace")
            return _spool(table, iter(lambda: _line(text, path), ""))
    except OSError as error:
        raise InputError(
            f"Could not read {path}: {error.strerror}. Check the path, and the space for temporary files."
        ) from error


def _line(text: io.TextIOWrapper, path: Path) -> str:
    line = text.readline(LONGEST_LINE)
    if len(line) == LONGEST_LINE:
        raise InputError(f"{path} has a line of over 256 MiB, the limit. Give one row a point, or use .npy.")
    return line


def _spool(table: Table, lines: Iterable[str]) -> np.ndarray:
    rows = table.rows(lines)
    with tempfile.TemporaryFile() as spool:
        while batch := list(itertools.islice(rows, max(1, 2**16 // table.dim))):
            spool.write(np.array(batch).tobytes())
        spool.flush()
        return np.memmap(spool, float, "r").reshape(-1, table.dim + table.has_times)


def _read_npy(path: Path, dim: int) -> np.ndarray:
    try:
        points = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, SyntaxError) as error:
        raise InputError(f"{path} is not a whole array of numbers ({error}). Save it again with numpy.save.") from error
    if points.ndim == 1 and dim in (1, len(points)):
        points = points.reshape(-1, dim)
    if points.dtype.kind not in "fiu" or points.ndim != 2 or points.shape[1] != dim or not len(points):
        raise InputError(f"{path} holds {points.dtype} of shape {points.shape}. Give real numbers of shape (n, {dim}).")
    rows = max(1, 2**20 // dim)
    for first in range(0, len(points), rows):
        if not (finite := np.isfinite(points[first : first + rows]).all(1)).all():
            raise InputError(f"{path}, row {first + finite.argmin()} (from 0) is not finite. Fill or remove it.")
    return points
