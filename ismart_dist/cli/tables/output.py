"""The cells of the output: one row for each row of the table, with its labels after the results."""

import itertools
import re
from collections.abc import Callable, Iterator

from .records import NUMBER, UNNAMED, kind_of

_FORMULA = re.compile(r"[\t\r]|\s*[=+@\uff1d\uff0b\uff0d\uff20-]")  # spreadsheets also take the full-width signs


def labelled(results: Iterator[list[str]], names: list[str], rows: Callable[[], Iterator[list]]) -> Iterator[list[str]]:
    """`results` are a header and a row a point. `rows` gives the labels of each row, then whether it has a point."""
    header, kept = next(results), list[int]()
    no_result = [""] * (len(header) - 1) + ["1"]  # the last column is `flagged`
    for at, name in enumerate(names):
        if not UNNAMED.fullmatch(name) or not _only_counts(row[at] for row in rows()):
            stem = "label" if UNNAMED.fullmatch(name) else _inert(name)
            options = itertools.chain([stem], (f"{stem}_{k}" for k in itertools.count(2)))
            header, kept = [*header, next(option for option in options if option not in header)], [*kept, at]
    yield header
    yield from ((next(results) if row[-1] else no_result) + [_inert(row[at]) for at in kept] for row in rows())
    yield from results  # those of an array, which has no `rows`


def _only_counts(cells: Iterator[str]) -> bool:
    """Whether a column is empty, or is a default index."""
    first = next(cells)
    return first in ("", "0", "1") and all(cell == (first and str(int(first) + k)) for k, cell in enumerate(cells, 1))


def _inert(cell: str) -> str:
    """A label that a spreadsheet does not run as a formula, and that holds no carriage return to end its row."""
    return "'" * bool(_FORMULA.match(cell) and kind_of(cell) != NUMBER) + re.sub("\r\n?", "\n", cell)
