"""Telling titles, the header and the first row of data apart. Where that cannot be done, the user is asked."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .records import COORDINATE, EMPTY, LABEL, NUMBER, SPOILT, TAG, TEXT, TIME, Record, Refusal, Table, filled, kind_of

_DATED = re.compile(r"\d|.*\d{4}|[A-Za-z]{3}\W\d\d")  # the start of a date, or of a row's number
_MISTYPED = re.compile(r"[+-]?\.?\d\S*( \S+)?|[a-z]+ [\d.,]+")  # as "1O0", "5 kg" and "about 5" are
_SENTENCE = re.compile(r",|\b(19|20)\d\d\b|\w [a-z]+ \w")  # a comma, a year or three words
_HEADER = "is it a header or a point? Pass --header or --no-header; or --skip N, if N lines of titles stand on top"


@dataclass
class Layout:
    first: Record  # the first row of numbers
    start: int  # where the rows start in the sample
    names: list[str]
    sure: bool = False  # whether `names` come from a header, and not from a title that has as many parts
    question: Refusal | None = None


def find_layout(sample: list[Record], table: Table) -> Layout:
    if not any(row.kinds[0] == NUMBER and len(row.numeric) >= table.numbers for row in filled(sample)):
        for record in sample:  # no row starts with a number, so #7 is a label, and not a row that was commented out
            record.comment &= not (TAG.match(record.cell(0)) and len(record.numeric) >= table.numbers)
    rows = filled(sample)
    needed = max(1, min(table.numbers, max((len(row.numeric) for row in rows), default=0)))
    full = (k for k, row in enumerate(rows) if len(row.numeric) >= needed and not _is_title(row, rows[k + 1 :]))
    if (k := next(full, None)) is None:
        raise Refusal(f"it holds no row of numbers. Give one row a point, with {table.numbers} plain numbers")
    first, later, at = rows[k], rows[k + 1 :], sample.index(rows[k])
    layout, stated = _under_words(sample, at, table), table.flags.header
    doubt, cells = bool(later) and _may_be_heading(layout, later, sample, table), [c.strip() for c in first.cells]
    # pandas writes nothing above its index, or "date"; and then whole numbers are surely the names of columns.
    index = later[0].cell(0) if doubt and not layout.sure and cells[0].lower() in ("", "date") else ""
    from_pandas = index == "0" or (index and "".join(cells[1:]).isdecimal() and (_DATED.match(index) or "0" in cells))
    if (stated and (doubt or not layout.names)) or (stated is None and from_pandas):
        return Layout(later[0] if later else first, at + 1, cells[: len(first.kinds)], True)
    return replace(layout, question=Refusal(_HEADER, first.line)) if stated is None and doubt else layout


def _is_known(names: list[str]) -> bool:
    """Whether `names` are those of a header, unlike "Date, 2026-01-02"."""
    return any(p.fullmatch(name) for name in names for p in (TIME, COORDINATE, LABEL)) and not names[-1][:1].isdigit()


def _is_title(record: Record, later: list[Record]) -> bool:
    """Whether a record with numbers in it surely stands above the table, as "Spot prices, 2026" does."""
    if not later or not record.numeric or record.kinds[0] != TEXT:
        return False
    year, last = all(re.fullmatch(r"(19|20)\d\d", record.cell(at)) for at in record.numeric), later[-1].kinds
    if set(later[0].kinds) <= {TEXT, EMPTY} and len(later[0].kinds) >= len(last):  # a header follows
        return year or _is_known(later[0].cells)
    return year and len(" ".join(record.cells).split()) > 2 and (last[0] == NUMBER or len(last) > len(record.kinds))


def _under_words(sample: list[Record], at: int, table: Table) -> Layout:
    """The layout in which `sample[at]` is a point, under the best header of words, if there is any."""
    first, options = sample[at], []
    for k, record in enumerate(sample[:at]):
        if names := _names(record, first, table):
            # A title is set apart by an empty line, or reads as a sentence.
            gap = not sample[k + 1].kinds and not (sample[k + 1].cells and names[0].islower())  # but not a row of NaN
            apart = gap and all(row.kinds for row in sample[at + 1 : at + 2])
            spaced = record.cells[-1].startswith(" ") and not first.cells[-1].startswith(" ")
            sentence = _SENTENCE.search(" ".join(names)) if len(names) == 1 or table.separator == " " else spaced
            merit = (any(map(TIME.fullmatch, names)), not record.comment, _is_known(names), not (apart or sentence))
            options.append((merit, k if record.comment else -k, names))  # the last comment, or else the first line
    (_, plain, known, attached), place, names = max(options, default=((False,) * 4, at, []))
    head = -place if plain else at
    start = 1 + max([head, *(k for k in range(head, at) if _is_units(sample[k], first))]) if plain else at
    layout = Layout(first, start if filled(sample[:at]) else 0, names, known or (plain and attached))
    if start > head + 1:
        table.warnings["it was taken as a heading, and has no row in the output"] = sample[start - 1].line
    for record in [] if table.flags.header else filled(sample[:head]):
        numbers = {NUMBER, SPOILT} & {kind_of(record.cell(column)) for column in first.numeric}
        title = (plain and record.kinds[0] == TEXT) or _is_title(record, [first])
        if not title and (numbers or _MISTYPED.fullmatch(record.cell(0))):
            layout.question = Refusal("it is no full row. Fill it, or pass --header or --skip N", record.line)
    return layout


def _names(record: Record, first: Record, table: Table) -> list[str]:
    """The name of each column, if `record` could be the header of rows like `first`."""
    names, spaces = [record.cell(column) for column in range(len(record.kinds))], table.separator == " "
    if record.comment:  # as numpy.savetxt writes a header
        names = names[1:] if spaces and names[0] == "#" else [names[0].lstrip("# "), *names[1:]]
    row_name = table.separator.isspace() and (first.cell(0) in ("0", "1") or (first.kinds[0] == TEXT and names[1:]))
    if table.numbers <= len(names) == len(first.kinds) - 1 and (row_name or (record.quoted and first.quoted)):
        names = ["", *names]  # R's write.table and pandas's to_string have no cell above the rows' names
    if {"t", "x1"} & set(names) and not record.comment:
        return names  # even if it does not fit the rows, which are then refused
    too_long = len(names) > len(first.cells) and (record.comment or spaces or " " in "".join(record.cells))
    if too_long or len(names) <= first.numeric[-1]:
        return []
    if table.flags.header:
        return [] if record.comment or _is_title(record, [first]) else names
    kinds = [kind_of(name) for name in [names[column] for column in first.numeric] + names[len(first.kinds) :] if name]
    return names if 2 * kinds.count(TEXT) > len(kinds) and (names[1:] or not _MISTYPED.fullmatch(names[0])) else []


def _is_units(record: Record, first: Record) -> bool:
    """Whether a record between the header and the numbers holds units or more names, and is not a spoilt row."""
    cells = list(filter(None, map(record.cell, first.numeric)))
    words = set(map(kind_of, cells)) == {TEXT} and not any(map(_MISTYPED.fullmatch, cells))
    labelled = any(ours != EMPTY and theirs == TEXT for ours, theirs in zip(record.kinds, first.kinds))
    return words and not record.comment and (not labelled or any(cell[0] in "([" for cell in cells))


def _may_be_heading(layout: Layout, later: list[Record], sample: list[Record], table: Table) -> bool:
    """Whether the first row of numbers could be a header or a title."""
    first, like_names = layout.first, _are_like_names(layout.first, later, is_text=bool(table.separator))
    words = [at for at, kind in enumerate(first.kinds) if kind != NUMBER and not _DATED.match(first.cell(at))]
    points = [row for row in later if row.numeric] or later
    corner = any(all(_DATED.match(row.cell(at)) for row in points) for at in words)  # as "date" above dates
    blanks = {row.line for row in sample if not row.kinds and row.line < min(later[-1].line, first.line + 20)}
    setting = first.kinds[0] == TEXT and max(blanks, default=0) > first.line  # as "Strike,100" above a blank line
    if layout.sure:  # but it may be a setting too, as "Currency,EUR" is; or the upper row of a header of two
        setting &= len(first.kinds) == 2 and not _is_known(layout.names) and first.line - 1 not in blanks
        return setting or (corner and like_names)
    return like_names or corner or setting


def _are_like_names(first: Record, later: list[Record], is_text: bool) -> bool:
    """Positions, years and tickers are whole. Tenors and strikes are far shorter or smaller than what is below."""
    cells = np.array([[row.cell(at)[:30].replace(",", ".") for at in first.numeric] for row in [first, *later]])
    sizes = abs(pd.to_numeric(cells.ravel(), errors="coerce").reshape(cells.shape))
    lengths, whole, top, below = np.char.str_len(cells), np.char.isdecimal(cells), sizes[0], sizes[1:]
    if whole[0].all():  # a point only if it does not rise, and each has its like below. Excel writes 95.0 as 95.
        near = (whole[1:] & (abs(below - top) < top / 4)).any(0).all() and is_text
        return len(set(top)) == len(top) and (not near or (len(top) > 1 and (np.diff(top) > 0).all()))
    far = (lengths[0] <= 6) & (top > 0) & ((below > 10 * top) | (below < top / 10)).all(0)
    return len(set(top)) == len(top) and (far | (lengths[0] + 3 <= lengths[1:].min(0))).all()
