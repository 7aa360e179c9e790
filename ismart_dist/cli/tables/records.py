"""A row of any kind of table as cells of text, and what each cell looks like."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

# The kinds of cell. Each is one letter, so that the kinds of a row or a column are a string.
NUMBER = "n"
DRESSED = "d"  # meant as a number, but not read as one: 5%, $5, (5), 5 000
MISSING = "m"  # stands in a number's place: NaN, NA, #DIV/0!
EMPTY = "e"
TEXT = "t"
NUMBER_LIKE = NUMBER + DRESSED + MISSING

# A table's layout is decided from its top: enough characters to pass any preamble, and some rows however wide.
SAMPLE_CHARACTERS = 2**20
SAMPLE_ROWS = 9

_DIGITS = r"(?:\d+\.?|\d*[.,]\d+|\d{1,3}(?:,\d{3})+(?:\.\d*)?|\d{1,3}(?:\.\d{3})+(?:,\d+)?)"
_SIGN = "[+\u2212-]?"
_KIND = re.compile(
    rf"(?P<n>{_SIGN}{_DIGITS}(?:e{_SIGN}\d+)?)"
    rf"|(?P<d>{_SIGN}[$€£¥]\s?{_SIGN}{_DIGITS}|{_SIGN}{_DIGITS}\s?[%$€£¥-]|\({_DIGITS}\)"
    rf"|{_SIGN}\d{{1,3}}(?:[\s']\d{{3}})+(?:[.,]\d*)?)"
    r"|(?P<m>[+-]?(?:nan|inf|infinity)|#?n/?a|null|none|#[a-z/0]+[!?]|#{3,})"
    r"|(?P<e>)",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|#)")


class Refusal(Exception):
    """Why a table cannot be read, with the remedy. `Table` adds the name of the file."""

    def __init__(self, line: int | None, cause: str) -> None:
        super().__init__(cause)
        self.line = line


def kind_of(cell: str) -> str:
    match = _KIND.fullmatch(cell.strip())
    return (match and match.lastgroup) or TEXT


def is_comment(text: str) -> bool:
    """Whether `text` starts with #, other than as a spreadsheet's error value does."""
    return _COMMENT.match(text) is not None


@dataclass
class Record:
    """The cells that start on `line`. A blank line has none; a row of bare separators has empty ones."""

    line: int
    cells: list[str]
    quoted: bool = False  # whether the first cell stood in quotes
    comment: bool = False

    @cached_property
    def kinds(self) -> str:
        """The kind of each cell, up to the last that is not empty."""
        return "".join(map(kind_of, self.cells)).rstrip(EMPTY)

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that hold a number."""
        return [column for column, kind in enumerate(self.kinds) if kind == NUMBER]

    @property
    def width(self) -> int:
        return len(self.kinds)

    @property
    def is_tagged(self) -> bool:
        """Whether the first cell could be a label such as #7, and not the start of a sentence after a #."""
        return bool(self.cell(0)[1:2].strip())

    def cell(self, column: int) -> str:
        return self.cells[column].strip() if column < len(self.cells) else ""

    def kinds_at(self, columns: Iterable[int]) -> str:
        return "".join(self.kinds[column : column + 1] or EMPTY for column in columns)

    def excerpt(self) -> str:
        return repr(", ".join(self.cells[:20])[:60])


def take_sample(records: Iterable[Record]) -> list[Record]:
    sample, size = [], 0
    for record in records:
        sample.append(record)
        size += sum(map(len, record.cells)) + len(record.cells) + 1
        if size > SAMPLE_CHARACTERS and len(sample) >= SAMPLE_ROWS:
            break
    return sample


def filled(records: Iterable[Record]) -> list[Record]:
    """The records that are neither comments nor empty."""
    return [record for record in records if record.width and not record.comment]
