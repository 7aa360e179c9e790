"""Text as records. The csv module splits it; this file chooses the separator."""

import contextlib
import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .header import find_layout
from .names import is_known
from .records import EMPTY, NUMBER, SAMPLE_CHARACTERS, SAMPLE_ROWS, TEXT, Record, Refusal, filled, is_comment

# In order of preference. The semicolon is always tried, and so also stands for no separator, in a single column.
SEPARATORS = ("\t", ";", ",", "|", " ")
COMMA_QUESTION = "does its comma mark decimals or part two columns? Pass --decimal , or --decimal ."
_SPACED_DECIMAL = re.compile(r"(?<!\S)[+-]?\d+,\d+(?!\S)")  # as in "Fund 1,5"
_AS_SPACES = str.maketrans("\t\xa0", "  ")


class _Fit(NamedTuple):
    """How well a separator reads the top of a file. More is better, and the weightiest merit comes first."""

    numbers: int  # in the fullest row, up to the dimension
    only_numbers: bool  # in most rows
    header: int  # 2 if a header is split to match, 1 if it is one cell, and 0 without one
    complete: int  # minus the rows that lack numbers; under --header, which lets any line above them pass, also those
    even: int  # minus the rows that are unlike the first


def split(lines: Iterable[str], dim: int, decimal: str | None, header: bool | None) -> tuple[Iterator[Record], str]:
    """The records of `lines`, and the separator under which their top looks most like a table of points.

    csv.Sniffer is no help here: titles, comments and decimal commas all mislead it.
    """
    lines, top, size = iter(lines), [], 0
    for line in lines:
        top.append(line)
        if (size := size + len(line)) > SAMPLE_CHARACTERS and len(top) >= SAMPLE_ROWS:
            break
    text = "".join(top)
    options = [s for s in SEPARATORS if s == ";" or s in (text.translate(_AS_SPACES) if s == " " else text)]
    if "," in options and decimal == ".":
        options.sort(key=lambda option: option != ",")
    elif "," in options and decimal == "," and '"' not in text:
        options.remove(",")
    fits = {option: _fit(top, option, dim, header) for option in options}
    separator = max(fits, key=fits.__getitem__)
    best, spaces = fits[separator], fits.get(" ")
    if separator == "," and decimal is None and spaces and spaces.numbers == best.numbers and best.header < 2:
        for number, line in enumerate(top, 1):
            if not best.only_numbers and _SPACED_DECIMAL.search(line) and not is_comment(line):
                raise Refusal(number, COMMA_QUESTION)
    return _records(itertools.chain(top, lines), separator, _is_padded(top, separator)), separator


def _is_padded(top: list[str], separator: str) -> bool:
    """Whether a space after the separator is for looks, and not the start of a label."""
    parted = [line for line in top if separator in line and not is_comment(line)]
    return all(f"{separator} " in line for line in parted) or any(f'{separator} "' in line for line in parted)


def _records(source: Iterable[str], separator: str, padded: bool) -> Iterator[Record]:
    lines, number = iter(source), 1
    for line in lines:
        line = line.lstrip("\ufeff").rstrip("\x1a")  # files joined end to end keep these marks of a start and an end
        quoted, comment = line.lstrip(" ").startswith('"'), is_comment(line)
        runs_on = line.count('"') % 2 == 1 and not comment  # a cell in quotes may hold line breaks
        if separator == " ":
            line = line.translate(_AS_SPACES).lstrip() if runs_on else line.translate(_AS_SPACES).strip()
        reader = csv.reader(
            itertools.chain([line], lines if runs_on else ()),
            delimiter=separator,
            skipinitialspace=padded or separator == " ",
            strict=runs_on,
        )
        try:
            cells = next(reader)
        except csv.Error as error:
            cause = f"it cannot be split into cells ({error}). Look for an open quote, or a cell of over 128 KiB"
            raise Refusal(number, cause) from error
        blank = len(cells) == 1 and not quoted and not cells[0].strip()
        yield Record(number, [] if blank else cells, quoted, comment)
        number += reader.line_num


def _fit(top: list[str], separator: str, dim: int, header: bool | None) -> _Fit:
    sample: list[Record] = []
    with contextlib.suppress(Refusal):
        sample.extend(_records(top, separator, _is_padded(top, separator)))
    if (layout := find_layout(sample, dim, separator, header)) is None:
        # The commonest separator is the likeliest to show the fault.
        return _Fit(0, False, 0, sum(line.count(separator) for line in top if separator != " "), 0)
    rows, names = filled(sample[layout.start :]), layout.names or []
    if layout.question and TEXT in layout.first.kinds:  # as in "id,0", which is better asked about than left whole
        rows, names = rows[1:], layout.first.cells
    numbers = min(dim, max(len(row.numeric) for row in [layout.first, *rows]))
    only_numbers = 2 * sum(set(row.kinds) <= {NUMBER, EMPTY} for row in rows) > len(rows)
    maybe_title = layout.maybe_title or (separator == " " and not any(map(is_known, names)))  # spaces split any title
    return _Fit(
        numbers,
        only_numbers,
        0 if maybe_title else min(2, len(names)),
        -sum(len(record.numeric) < numbers for record in (filled(sample) if header else rows)),
        -sum(row.kinds != layout.first.kinds for row in rows) if only_numbers else 0,
    )
