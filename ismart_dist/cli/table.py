"""Reading a table of points, as people really save one."""

import contextlib
import itertools
import warnings
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ..errors import InputError, IsmartWarning
from .tables.binary import Frame
from .tables.columns import Roles, assign, describe
from .tables.delimited import COMMA_QUESTION, split
from .tables.header import Layout, find_layout
from .tables.names import is_time, is_unnamed
from .tables.numerals import Numerals
from .tables.records import NUMBER_LIKE, TEXT, Record, Refusal, filled, take_sample

_ABSENT = ("", "na", "nan")  # how pandas, R and numpy write a value that they lack
_TOTALS = ("total", "totals", "grand total", "sum")  # how a spreadsheet labels a last row that is no point


class Row(NamedTuple):
    point: list[float] | None  # None if the row has no coordinates at all
    labels: list[str]


@dataclass
class Table:
    """Rows of `dim` coordinates, then the `varying` parameters, and then the time if the table has a column of times.

    Reading sets `has_times`, `label_names` and `unit`. The other optional fields hold the flags of `ismart eval`.
    """

    name: str
    dim: int
    decimal: str | None = None
    header: bool | None = None
    has_times: bool = False
    columns: str | None = None
    time_column: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    parameters: dict[str, float | None] = field(default_factory=dict)  # None for one that the table must hold
    label_names: list[str] = field(default_factory=list)
    unit: str = "line"  # what messages call a place in the file

    @property
    def varying(self) -> list[str]:
        return [name for name, value in self.parameters.items() if value is None]

    @property
    def numbers(self) -> int:
        """How many a row holds, apart from its time."""
        return self.dim + len(self.varying)

    def rows(self, lines: Iterable[str]) -> Iterator[list[float]]:
        """The points of a text table, without its labels."""
        with self.naming_the_file():
            yield from (row.point for row in self.read_text(lines) if row.point is not None)

    @contextlib.contextmanager
    def naming_the_file(self) -> Iterator[None]:
        """Turns the `Refusal` of a `read_` method into an error for the user."""
        try:
            yield
        except Refusal as refusal:
            raise InputError(self._message(refusal.line, str(refusal))) from refusal

    def read_text(self, lines: Iterable[str]) -> Iterator[Row]:
        return self._read_untyped(*split(lines, self.numbers, self.decimal, self.header))

    def read_sheet(self, records: Iterator[Record]) -> Iterator[Row]:
        self.unit = "row"
        return self._read_untyped(records, None)

    def read_frame(self, frame: Frame) -> Iterator[Row]:
        self.unit = "row"
        if not (sample := take_sample(frame.records)):
            raise self._no_numbers(sample)
        reader = self._reader(Layout(sample[0], 0, frame.names), sample, None, frame.labels)
        return self._noting_gaps(reader, itertools.chain(sample, frame.records))

    def _read_untyped(self, records: Iterator[Record], separator: str | None) -> Iterator[Row]:
        sample = take_sample(records)
        if (layout := find_layout(sample, self.numbers, separator, self.header)) is None:
            raise self._no_numbers(sample)
        if layout.damage:
            raise layout.damage
        sample, first = sample[layout.start :], layout.first
        if separator and len(first.cells) == 1 and layout.names is None and self.decimal is None:
            for record in filled(sample):
                if "," in record.cell(0) and not record.quoted:
                    raise Refusal(record.line, COMMA_QUESTION)
        try:
            reader = self._reader(layout, filled(sample), separator)
        except Refusal as refusal:
            raise layout.question or refusal from None
        if layout.question:
            for record in filled(sample)[1:]:  # a fault that either answer would leave is told first
                reader.read(record)
            raise layout.question
        for line in layout.passed_over[:1]:
            self._warn(line, "it was taken as a heading, and has no row in the output. Remove it if it is a row")
        return self._noting_gaps(reader, self._body(reader, itertools.chain(sample, records)))

    def _reader(
        self, layout: Layout, rows: list[Record], separator: str | None, stored_as_labels: Collection[int] = ()
    ) -> "_RowReader":
        reach = len(layout.first.cells) if separator else None  # a workbook leaves out the empty cells of a row's end
        last_label = max(row.kinds[:reach].rfind(TEXT) for row in rows)
        width = max(len(layout.names or []), layout.first.width, last_label + 1)
        columns = describe(layout.names or [], rows, width, stored_as_labels)
        roles = assign(columns, self.dim, self.columns, self.time_column, layout.first.line, self.parameters)
        self.has_times = roles.time is not None
        self.label_names = ["" if is_unnamed(column.name) else column.name for column in roles.labels]
        for column in roles.labels:
            if is_time(column.name) and not self.has_times:
                self._warn(None, f"{column} does not hold numbers, so it is a label, and --t gives the time")
        reader = _RowReader(roles, width, Numerals(self.decimal), is_text=separator is not None)
        reader.numerals.settle(rows, reader.order, semicolons=separator == ";" and width > 1)
        return reader

    def _body(self, reader: "_RowReader", records: Iterable[Record]) -> Iterator[Record]:
        """The records that are rows: not comments, blank lines, or the empty rows that a spreadsheet ends on."""
        empty: list[int] = []
        blank, begun, warned = None, False, False
        for record in records:
            if not record.cells:
                blank = blank or (record.line if begun and reader.width == 1 else None)
            elif not any(map(str.strip, record.cells)):
                empty.append(record.line)
            elif not record.comment or reader.is_tagged_row(record):
                if blank and not warned:
                    self._warn(blank, 'blank lines have no row in the output. Write "" for an empty cell')
                    warned = True
                yield from (Record(line, [""] * reader.width) for line in empty)
                yield record
                empty, begun = [], True
        if empty:
            self._warn(empty[0], "from here to the end, the rows are empty, and have none in the output")

    def _noting_gaps(self, reader: "_RowReader", records: Iterable[Record]) -> Iterator[Row]:
        points, gaps, first_gap = 0, 0, None
        for record in records:
            yield (row := reader.read(record))
            if row.point is None:
                gaps, first_gap = gaps + 1, first_gap or record.line
            else:
                points += 1
        if not points:
            raise self._no_numbers([])
        if any(label.strip().lower() in _TOTALS for label in row.labels):
            self._warn(record.line, "it looks like a row of totals, and was taken as a point. Remove it if it is one")
        if gaps:
            self._warn(first_gap, f"it has no coordinates. Such rows ({gaps:,} in all) get empty results, flagged")

    def _no_numbers(self, sample: list[Record]) -> Refusal:
        for record in filled(sample):  # point at the first that tries to be one
            if not self.header and (set(record.kinds) & set(NUMBER_LIKE) or record.cell(0).lstrip("+-.")[:1].isdigit()):
                cause = f"{record.excerpt()} is not a row of numbers. Fill or remove what is not a plain number"
                return Refusal(record.line, cause)
        return Refusal(None, f"it holds no row of numbers. Give one row a point, with {self.numbers} columns")

    def _message(self, line: int | None, cause: str) -> str:
        place = self.name if line is None else f"{self.name}, {self.unit} {line}"
        return f"{place}: {cause}{'' if cause.endswith(('.', '?')) else '.'}"

    def _warn(self, line: int | None, cause: str) -> None:
        warnings.warn(self._message(line, cause), IsmartWarning, stacklevel=1)


class _RowReader:
    """Turns a record into a row, once the role of each column is known."""

    def __init__(self, roles: Roles, width: int, numerals: Numerals, is_text: bool) -> None:
        self.width, self.numerals, self.is_text = width, numerals, is_text
        self._numeric = [*roles.coordinates, *roles.parameters, *([roles.time] if roles.time else [])]
        self._dim = len(roles.coordinates)
        self.order = [column.at for column in self._numeric]
        self._labels = [column.at for column in roles.labels]
        # A line may leave out labels at its end, but no column of numbers: the rest would have shifted.
        self._shortest = 1 + max(self.order + [column.at for column in roles.labels if column.is_numeric])
        self._starts_with_label = any(c.at == 0 and (c.name or not c.is_numeric) for c in roles.labels)

    def is_tagged_row(self, record: Record) -> bool:
        """Whether a record that starts with # is a row whose label does, and not a comment."""
        if not self._starts_with_label or len(record.cells) < self._shortest or record.width > self.width:
            return False
        return record.is_tagged or set(record.kinds_at(self.order)) <= set(NUMBER_LIKE)

    def read(self, record: Record) -> Row:
        cells = record.cells
        if len(cells) != self.width:
            if record.width > self.width or (self.is_text and len(cells) < self._shortest):
                cause = f"it has {record.width} columns, but the table has {self.width}. Fill or remove the row"
                raise Refusal(record.line, cause)
            cells = cells + [""] * (self.width - len(cells))
        labels, numbers = [cells[at] for at in self._labels], [cells[at] for at in self.order]
        if self.is_text and "\ufffd" in "".join(labels):
            raise Refusal(record.line, "a label cannot be decoded. Pass --encoding, or save the table as UTF-8")
        point = self.numerals.read(record.line, numbers)
        if point is None and not all(cell.strip().lower() in _ABSENT for cell in numbers[: self._dim]):
            column, cell = next(
                pair for pair in zip(self._numeric, numbers) if self.numerals.read(record.line, [pair[1]]) is None
            )
            fault = f"holds {cell[:40]!r}, which is not a finite number" if cell.strip() else "is empty"
            raise Refusal(record.line, f"{column} {fault}. Put a plain number there, or remove the row")
        return Row(point, labels)
