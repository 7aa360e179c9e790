"""Reading a text table of points, as people really save one."""

import csv
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NoReturn

from ..errors import InputError

SAMPLE_CHARACTERS = 2**20
_SEPARATORS = ("\t", ";", ",", "|", " ")
_NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?", re.ASCII)
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|#[a-z/0]+[!?]?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+", re.ASCII)
Line = tuple[int, str]


def _split(text: str, separator: str) -> list[str]:
    if '"' in text:
        try:
            fields = next(csv.reader([text.strip(" ")], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            fields = [text]
    else:
        fields = text.split(None if separator == " " else separator)
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _content(lines: Iterable[str]) -> Iterator[Line]:
    for number, text in enumerate(lines, 1):
        text = text.rstrip("\r\n\x1a").replace("\u2212", "-").replace("\ufeff", "")
        if text.strip(' \t\xa0,;|"'):
            yield number, text


def _is_comment(text: str) -> bool:
    """A line that starts with #, unless that is a spreadsheet's error value."""
    return "#" in text and bool(re.match(r"\s*#(?!N/A|[A-Z/0]+[!?]|#)", text))


@dataclass
class Table:
    """Rows of `dim` coordinates, with the time after them if the header names a column `t`."""

    name: str
    dim: int
    decimal: str | None = None
    header: bool | None = None
    has_times: bool = False

    def rows(self, lines: Iterable[str]) -> Iterator[list[float]]:
        content, sample, size = _content(lines), [], 0
        for line in content:
            sample.append(line)
            if (size := size + len(line[1])) > SAMPLE_CHARACTERS and len(sample) > 8:
                break
        first, separator = self._find_data(sample)
        names = self._names(sample[:first], sample[first], separator)
        self._settle_decimal(sample[first:], separator)
        order, width = self._columns(names, sample[first], separator)
        for number, text in itertools.chain(sample[first:], content):
            if _is_comment(text):
                continue
            fields = _split(text, separator)
            if len(fields) != width:
                self._refuse(number, f"it has {len(fields)} columns, but the table has {width}. Fill or remove the row")
            yield self._numbers(number, [fields[column] for column in order])

    def _refuse(self, line: int, cause: str) -> NoReturn:
        raise InputError(f"{self.name}, line {line}: {cause}.")

    def _find_data(self, sample: list[Line]) -> tuple[int, str]:
        """The index of the first row of numbers, and its separator."""
        skipped = not self.header
        for index, (number, text) in enumerate(sample):
            options = [s for s in _SEPARATORS if s in text.strip() or s == " " or (s != "|" and s in text)]
            if self.decimal == "," and '"' not in text:
                options = [s for s in options if s != ","]
            for separator in options:
                fields = _split(text, separator)
                if not fields or not all(map(_NUMERIC.fullmatch, fields)):
                    continue
                if not skipped and index == 0:
                    break
                counts_up = index == 0 and self.dim > 1 and fields == [str(k) for k in range(self.dim)]
                if self.header is None and counts_up and any("." in later for _, later in sample[1:]):
                    self._refuse(number, "it could be a header or a point. Pass --header or --no-header")
                if self.dim == 1 and separator in ", ":
                    separator = self._single_column(sample, index) or separator
                return index, separator
        for number, text in sample:  # no clean row: point at the first that tries to be one
            if re.match(r'\s*"?[+-]?\.?\d', text):
                self._refuse(number, f"{text[:60]!r} is not a row of numbers. Fill or remove what is not a number")
        for (number, text), separator in itertools.product(sample, _SEPARATORS):
            label, *rest = _split(text, separator) or [""]
            if len(rest) >= self.dim and all(map(_NUMERIC.fullmatch, rest)):
                self._refuse(number, f"its first column holds the text {label[:40]!r}. Remove the column of labels")
        raise InputError(f"{self.name} holds no row of numbers. Give one row a point, with {self.dim} columns.")

    def _single_column(self, sample: list[Line], first: int) -> str | None:
        """With d = 1, "1,5" is one number or two. A header settles it; ";" then stands for no separator."""
        commas = [number for number, text in sample[first:] if "," in text.rstrip(", ") and not _is_comment(text)]
        if not commas or any('"' in text for _, text in sample[first:]):
            return None
        if self.decimal == "," or (first and "," not in sample[first - 1][1] and self.decimal is None):
            return ";"
        if not first and self.decimal is None and not any("." in text for _, text in sample):
            self._refuse(commas[0], "its comma could part two columns or mark decimals. Pass --decimal , if it is one")
        return None

    def _names(self, above: list[Line], first: Line, separator: str) -> list[str] | None:
        """The header, if there is one. A damaged first row must not pass for a title."""
        width, names = len(_split(first[1], separator)), None
        for number, text in above:
            fields = _split(text.lstrip("# ") if _is_comment(text) else text, separator)
            numbered = self.header or (fields[:1] == [""] and fields[1:] == [str(k) for k in range(width - 1)])
            data = [bool(_NUMERIC.fullmatch(field) or _MISSING.fullmatch(field)) for field in fields]
            typo = width == len(fields) == 1 and re.fullmatch(r"[+-]?\.?\d\S*", fields[0])
            prose = _is_comment(text) or re.match(r"\s*[^\W\d]{2,} [^\W\d]{2,}", text)  # as in "Spot prices, 2026"
            if not numbered and not prose and (typo or (any(data) and 2 * sum(data) >= len(data))):
                self._refuse(number, f"{text[:60]!r} is neither a header nor a full row of numbers. Fill or remove it")
            if len(fields) == width and (names is None or "t" not in names):
                names = [field.lower() for field in fields]
            elif len(fields) == width - 1 == self.dim and '"' in text:  # R leaves its row names unnamed
                names = ["", *(field.lower() for field in fields)]
        return names

    def _columns(self, names: list[str] | None, first: Line, separator: str) -> tuple[list[int], int]:
        """Which columns to read, in order, and how many a row has."""
        width = len(_split(first[1], separator))
        order, times = list(range(width)), []
        if names is not None:
            times = [column for column in order if names[column] in ("t", "time")][:1]
            order = [
                c for c in order if c not in times and not (c == 0 and names[0] in ("", "unnamed: 0") and width > 1)
            ]
            numbered = [re.fullmatch(r"x_?(\d{1,9})", names[column]) for column in order]
            if all(numbered):
                order = [column for _, column in sorted(zip((int(match[1]) for match in numbered if match), order))]
        if len(order) != self.dim:
            self._refuse(
                first[0],
                f"it has {len(order)} columns of coordinates, but the problem has {self.dim}. Give one column for "
                "each, and name a column of times `t` in a header",
            )
        self.has_times = bool(times)
        return order + times, width

    def _settle_decimal(self, sample: list[Line], separator: str) -> None:
        marked = [(n, f) for n, text in sample if not _is_comment(text) for f in _split(text, separator) if "," in f]
        if self.decimal is not None or not marked:
            return
        if any(field.rfind(".") > field.rfind(",") for _, field in marked):
            self.decimal = "."
        elif all(_GROUPED.fullmatch(field) for _, field in marked) and (separator != ";" or self.dim == 1):
            self._refuse(
                marked[0][0], f"the comma in {marked[0][1]} could mark decimals or thousands. Pass --decimal , or ."
            )
        else:
            self.decimal = ","

    def _numbers(self, line: int, fields: list[str]) -> list[float]:
        joined = "".join(fields)
        if self.decimal is None and ("." in joined or "," in joined):
            self.decimal = "." if "." in joined else ","
        other = "." if self.decimal == "," else ","
        plain = [self._ungrouped(line, field, other) for field in fields] if other in joined else fields
        try:
            values = [float(field.replace(",", ".")) for field in plain] if other == "." else list(map(float, plain))
            if "_" not in joined and all(map(math.isfinite, values)):
                return values
        except ValueError:
            pass
        if len(fields) > 1:
            return [value for field in fields for value in self._numbers(line, [field])]
        return self._refuse(line, f"{fields[0][:40]!r} is not a finite number. Fill the cell, or remove the row")

    def _ungrouped(self, line: int, field: str, mark: str) -> str:
        """1,234.5 without its thousands mark. Without decimals after it, the mark could be a decimal one."""
        whole, point, rest = field.partition(self.decimal or ".")
        if mark in field and not (
            _GROUPED.fullmatch(whole.replace(mark, ",")) and (point or mark == ",") and mark not in rest
        ):
            self._refuse(
                line, f"{field[:40]!r} does not use the table's decimal mark, {self.decimal!r}. Use one throughout"
            )
        return field.replace(mark, "")
