"""Which columns are coordinates, which is the time, which are parameters, and which are labels."""

import csv
import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from ...errors import suggestion
from .names import coordinate_number, is_id, is_label, is_time, is_unnamed
from .records import DRESSED, EMPTY, NUMBER, TEXT, Record, Refusal

MOST_LISTED = 8  # columns named in one message
_ZERO_PADDED = re.compile(r"0\d+")


@dataclass
class Column:
    """One column, as the sample shows it."""

    at: int
    name: str
    kinds: str
    rows: list[Record]
    stored_as_label: bool = False  # a Parquet or Feather file has it as text, or as pandas's index

    def __str__(self) -> str:
        return f"`{self.name[:40]}`" if self.name else f"column {self.at + 1}"

    @cached_property
    def numbers(self) -> int:
        return self.kinds.count(NUMBER) + self.kinds.count(DRESSED)

    @property
    def is_numeric(self) -> bool:
        return self.numbers >= max(1, self.kinds.count(TEXT)) and not self.stored_as_label

    @property
    def is_vacant(self) -> bool:
        return not self.numbers and TEXT not in self.kinds

    @property
    def is_zero_padded(self) -> bool:
        return self.is_whole and any(_ZERO_PADDED.fullmatch(row.cell(self.at)) for row in self.rows)

    @property
    def is_whole(self) -> bool:
        return all(row.cell(self.at).isdecimal() for row, kind in zip(self.rows, self.kinds) if kind == NUMBER)


@dataclass
class Roles:
    coordinates: list[Column]
    time: Column | None
    labels: list[Column]
    parameters: list[Column]


def describe(names: list[str], rows: list[Record], width: int, stored_as_labels: Collection[int]) -> list[Column]:
    kinds = map("".join, zip(*(row.kinds[:width].ljust(width, EMPTY) for row in rows)))
    named = itertools.chain(names, itertools.repeat(""))
    return [Column(at, name, kind, rows, at in stored_as_labels) for at, (kind, name) in enumerate(zip(kinds, named))]


def assign(
    columns: list[Column],
    dim: int,
    picked: str | None,
    time_name: str | None,
    line: int,
    family: Mapping[str, float | None],
) -> Roles:
    """The role of each column. `picked` and `time_name` are the flags --columns and --time-column.

    `family` holds the problem's parameters, each with the value that --parameter gives it, or None.
    """
    parameters = _find_parameters(columns, family)
    coordinates = [] if picked is None else _pick(columns, picked)
    taken = {column.at for column in [*coordinates, *parameters]}
    free = [column for column in columns if column.at not in taken]
    time = _find_time(free) if time_name is None else _find(columns, time_name, "--time-column")
    if picked is None:
        coordinates = _infer([column for column in free if column is not time], dim, time, line)
    elif len(coordinates) != dim:
        raise Refusal(None, f"--columns picks {len(coordinates)} columns, but the problem has {dim}. Pick {dim}")
    used = [column.at for column in [*coordinates, time] if column is not None]
    if len(taken := set(used)) < len(used):
        raise Refusal(None, "--columns and --time-column pick one column twice. Give each column one role")
    for column in parameters:
        if column.at in taken:
            raise Refusal(None, f"{column} holds a parameter. Leave it out of --columns and --time-column")
    return Roles(coordinates, time, [column for column in free if column.at not in taken], parameters)


def _find_parameters(columns: list[Column], family: Mapping[str, float | None]) -> list[Column]:
    """The column of each parameter that has no value yet. Capitals matter only where they tell two names apart."""
    found = []
    for name, value in family.items():
        alike = [c for c in columns if c.name.lower() == name.lower() and c.name not in (*family, "t", "x")]
        named = [column for column in columns if column.name == name] or alike
        if value is not None and named:
            raise Refusal(None, f"it has the column {named[0]}, and --parameter gives `{name}` too. Leave one out")
        if len(named) > 1:
            raise Refusal(None, f"{len(named)} columns are named {name!r}. Keep one for that parameter")
        if value is None and not named:
            cause = f"the parameter `{name}` is missing"
            raise Refusal(None, f"{cause}. Add a column with the header {name}, or pass --parameter {name}=VALUE")
        found += named
    return found


def _listed(columns: Sequence[Column]) -> str:
    return ", ".join(map(str, columns[:MOST_LISTED])) + ", ..." * (len(columns) > MOST_LISTED)


def _pick(columns: list[Column], picked: str) -> list[Column]:
    """The columns of a list such as `spot,vol`, `2,3` or `x1:x100`."""
    names, found = {column.name for column in columns}, []
    words = [word.strip() for word in next(csv.reader([picked.replace("\n", " ")], skipinitialspace=True), [])]
    spans = [[word] if word in names else word.split(":", 1) for word in words]
    ends = [end for span in spans for end in span]
    if any(end in names and end.isdecimal() for end in ends) and any(e not in names and e.isdecimal() for e in ends):
        raise Refusal(None, "the header names columns by number, so --columns takes only those. Give no positions")
    for span in spans:
        start, stop = (_find(columns, end, "--columns").at for end in (span[0], span[-1]))
        found += columns[start : stop + 1]
    return found


def _find(columns: list[Column], word: str, flag: str) -> Column:
    """The column named `word`, or else at that position, from 1."""
    found = [column for column in columns if word and column.name == word]
    found = found or [column for column in columns if word and column.name.lower() == word.lower()]
    if len(found) > 1:
        raise Refusal(None, f"{len(found)} columns are named {word!r}. Give {flag} their positions, from 1")
    if found:
        return found[0]
    if re.fullmatch(r"\d{1,9}", word) and 1 <= int(word) <= len(columns):
        return columns[int(word) - 1]
    names = [column.name for column in columns if column.name]
    hint = suggestion(word, names) if names else "The table has no header."
    hint = hint if len(hint) < 200 else f"It has {_listed(columns)}."
    raise Refusal(None, f"{flag} asks for {word!r}, which is no column. {hint} Positions run from 1 to {len(columns)}")


def _find_time(columns: list[Column]) -> Column | None:
    """A column of dates or clock times is a label, whatever its name."""
    times = [column for column in columns if is_time(column.name) and (column.numbers or column.is_vacant)]
    rest = [column.name for column in columns if column.is_numeric]
    if not times and rest[:2] == ["T", "X1"]:  # the header t,x1,x2 in capitals
        times = [column for column in columns if column.name == "T"]
    if len(times) > 1:
        raise Refusal(None, f"which of {_listed(times)} is the time? Name it with --time-column")
    return times[0] if times else None


def _infer(columns: list[Column], dim: int, time: Column | None, line: int) -> list[Column]:
    """The coordinates, if only one choice is sensible."""
    if any(column.name for column in columns) or time is not None:
        columns = list(itertools.dropwhile(lambda column: is_unnamed(column.name), columns)) or columns[-1:]
    numeric = [column for column in columns if column.is_numeric]
    if time is None and any(column.name == "T" for column in numeric):
        raise Refusal(
            None,
            "is `T` the time at which to evaluate, or something else, such as a maturity? Pass --time-column T if it "
            "is that time, or else name the coordinates with --columns",
        )
    if len(numeric) > dim:
        numeric = [c for c in numeric if not (c.is_whole and (is_label(c.name) or c.is_zero_padded))]
    if len(numeric) < dim:  # count those in that are spoilt, so that the error names the cell
        wider = list(filter(_may_be_coordinate, columns))
        numeric = wider if len(wider) == dim else numeric
    if len(numeric) != dim:
        raise Refusal(line, _miscount(columns, numeric, dim))
    numbers = [coordinate_number(column.name) for column in numeric]
    if None not in numbers:
        return sorted(numeric, key=lambda column: coordinate_number(column.name) or 0)
    if doubtful := _doubtful(columns, numeric):
        raise Refusal(None, f"is {doubtful[0]} a coordinate or a label? Name the coordinates with --columns")
    return numeric


def _is_named_coordinate(column: Column) -> bool:
    return coordinate_number(column.name) is not None


def _may_be_coordinate(column: Column) -> bool:
    if _is_named_coordinate(column):
        return True
    if is_label(column.name) or (column.stored_as_label and (column.is_whole or not column.name)):
        return False
    return column.numbers > 0 or (column.is_vacant and bool(column.name))


def _doubtful(columns: list[Column], chosen: list[Column]) -> list[Column]:
    """Columns that suggest that the count is right by chance: an id stands in for a coordinate that is lacking."""
    taken = {column.at for column in chosen}
    left = [column for column in columns if column.at not in taken and column.name and not is_label(column.name)]
    padded = [column for column in chosen if column.is_zero_padded]
    return [
        *(column for column in left if column.is_vacant or _is_named_coordinate(column)),
        *(column for column in chosen if is_id(column.name) and column.is_whole),
        *(padded if len(padded) < len(chosen) else []),
    ]


def _miscount(columns: list[Column], numeric: list[Column], dim: int) -> str:
    cause = f"it has {len(numeric)} columns of coordinates, but the problem has {dim}"
    if len(numeric) > dim:
        return f"{cause}. Which of {_listed(numeric)} are they? Name them with --columns, and times with --time-column"
    taken = {column.at for column in numeric}
    labels = [column for column in columns if column.at not in taken and not column.is_vacant]
    aside = f" Taken as labels: {_listed(labels)}." if labels else ""
    return f"{cause}.{aside} Give one column of plain numbers for each, or name them with --columns"
