"""What is known of a table, its rows as cells of text, and what a cell or the name of a column looks like."""

import re
from argparse import Namespace
from dataclasses import dataclass, field
from functools import cached_property

BATCH_ROWS = 2**12  # the most that are read at a time. The first batch is the sample that decides the layout.

# The kinds of cell. Each is one letter, so that the kinds of a row are a string.
NUMBER, EMPTY, TEXT = "n", "e", "t"
SPOILT = "s"  # stands in a number's place, but is not read as one: 5%, $5, (5), 5 000, NaN, #DIV/0!

GROUPS = "\xa0\u202f'"  # these part thousands, as does whichever of point and comma is not the decimal mark
_NUMERAL = r"[-+\u2212]?(?:(?:\d+|[1-9]\d{0,2}(?:G\d{3})+)(?:M\d*)?|M\d+)(?:[eE][-+\u2212]?\d+)?"  # G: group, M: mark
NUMERALS = {mark: _NUMERAL.replace("M", f"[{mark}]").replace("G", f"[{by}{GROUPS}]") for mark, by in zip(".,", ",.")}
_DRESSED = r"[-+\uff0d($€£¥\s]*\d+(?:[,.\s]\d{3})*(?:[.,\uff0e]\d+)?\s?[-)%$€£¥]?"
_MISSING = r"[+-]?(?:nan|inf|infinity)|#?n/?a|null|none|#[a-z/0]+[!?]|#{3,}"
_KIND = re.compile(rf"(?P<n>{'|'.join(NUMERALS.values())})|(?P<s>{_DRESSED}|{_MISSING})|(?P<e>)", re.IGNORECASE)
COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|#)")  # but not a spreadsheet's error value
TAG = re.compile(r"#(\S| \d+( |$))")  # starts a label such as #7, in a table whose rows start with labels

TIME = re.compile(r"t|(?i:time)")  # `T` as often means a maturity or a temperature
COORDINATE = re.compile(r"[xX]_?(\d{1,9})")
ID = re.compile(r"(.*[\W_])?(id|Id|ID)|.*[a-z](Id|ID)")
_LABEL_WORDS = "name|label|date|index|row|case|scenario|code|zip|key|no|nr|number|ticker|note|remark|comment"
LABEL = re.compile(rf"{ID.pattern}|(?i:(.*[\W_])?({_LABEL_WORDS})s?\.?)|#")
UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.1|__index_level_\d+__")  # an index, as pandas, readr and Arrow name it


class Refusal(Exception):
    """Why a table cannot be read, with the remedy. A second argument is the line. `Points` names the file."""


@dataclass
class Table:
    """What the problem needs, what the flags say, and, from `decimal` on, what reading has found."""

    dim: int
    numbers: int  # in a row, apart from its time: the coordinates, and the parameters that have no value
    parameters: dict[str, float | None]  # None for one that the table must hold
    flags: Namespace  # those of `add_table_flags`
    decimal: str | None  # the flag's, or else the table's, once a cell has shown it
    separator: str = ""  # empty unless the file is text
    stored: list[tuple[str, bool]] = field(default_factory=list)  # Arrow's name of each column, and if it is numeric
    labels: dict[int, str] = field(default_factory=dict)  # the name of each, by its place
    warnings: dict[str, int] = field(default_factory=dict)  # each with the first line that it concerns


def kind_of(cell: str) -> str:
    return str(match.lastgroup) if (match := _KIND.fullmatch(cell.strip())) else TEXT


@dataclass
class Record:
    """The cells that start on `line`. A blank line has none; a row of bare separators has empty ones."""

    line: int
    cells: list[str]
    comment: bool = False
    quoted: bool = False  # whether the first cell stood in quotes

    @cached_property
    def kinds(self) -> str:
        """The kind of each cell, up to the last that is not empty."""
        return "".join(map(kind_of, self.cells)).rstrip(EMPTY)

    @cached_property
    def numeric(self) -> list[int]:
        return [column for column, kind in enumerate(self.kinds) if kind == NUMBER]

    def cell(self, column: int) -> str:
        return self.cells[column].strip() if column < len(self.cells) else ""


def filled(records: list[Record]) -> list[Record]:
    """The records that are neither comments nor empty."""
    return [record for record in records if record.kinds and not record.comment]
