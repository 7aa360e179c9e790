"""Results as CSV, with one row for each row of the table, and its labels after them."""

import csv
import itertools
import json
import re
from collections.abc import Iterator
from types import SimpleNamespace
from typing import IO

from .records import NUMBER, kind_of

_FORMULA = re.compile(r"[\t\r]|\s*[=+@\uff1d\uff0b\uff0d\uff20-]")  # spreadsheets also take the full-width signs
_BARE = "\n"  # in the spool, a point without labels, which is too common to pass through JSON
_CSV = csv.writer(SimpleNamespace(write=str))  # `writerow` returns the line


class Labels:
    """The labels of each row, and whether it has a point. They wait in `spool`, so their number has no limit."""

    def __init__(self, spool: IO[str]) -> None:
        self._spool, self._rows = spool, 0
        self._origins: list[str] = []
        self._informative: set[int] = set()

    def add(self, cells: list[str], has_point: bool) -> None:
        if has_point and not cells:
            self._spool.write(_BARE)
            return
        self._origins = self._origins if self._rows else cells
        for at, (cell, origin) in enumerate(zip(cells, self._origins)):
            if cell != (str(int(origin) + self._rows) if origin in ("0", "1") else ""):
                self._informative.add(at)
        self._spool.write(json.dumps([has_point, *cells]) + "\n")
        self._rows += 1

    def join(self, names: list[str], results: Iterator[str]) -> Iterator[str]:
        """The lines of output: `results`, which are a header and one line a point, then the labels called `names`.

        A column without a name is left out if it is empty or only counts the rows, as a default index does.
        """
        kept = [at for at, name in enumerate(names) if name or at in self._informative]
        header = next(results)
        yield header + _appended(_distinct([names[at] or "label" for at in kept], header.split(",")))
        no_result = "," * header.count(",") + "1"  # the last column is `flagged`
        self._spool.seek(0)
        for line in self._spool:
            has_point, *cells = (True,) if line == _BARE else json.loads(line)
            yield (next(results) if has_point else no_result) + _appended([str(cells[at]) for at in kept])
        yield from (f"{line}\n" for line in results)  # those of an array, which adds no rows here


def _distinct(names: list[str], results: list[str]) -> list[str]:
    """`names`, with a number after any that is already in use."""
    taken, distinct = set(results), []
    for name in names:
        options = itertools.chain([name], (f"{name}_{k}" for k in itertools.count(2)))
        distinct.append(next(option for option in options if option not in taken))
        taken.add(distinct[-1])
    return distinct


def _appended(cells: list[str]) -> str:
    """The end of a line. An apostrophe keeps a spreadsheet from running a label as a formula."""
    texts = [f"'{cell}" if _FORMULA.match(cell) and kind_of(cell) != NUMBER else cell for cell in cells]
    return _CSV.writerow(["", *texts]).removesuffix("\r\n") + "\n" if cells else "\n"
