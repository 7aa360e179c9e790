"""Telling titles, the header and the first row of data apart, so that none is taken for another."""

import re
from dataclasses import dataclass, field, replace

from .names import coordinate_number, is_known, is_time
from .records import EMPTY, NUMBER, NUMBER_LIKE, TEXT, Record, Refusal, filled

_PROSE = re.compile(r"[^\W\d]{2,} [^\W\d]{2,}")  # as in "Spot prices, 2026"
_MISTYPED = re.compile(r"[+-]?\.?\d\S*")  # as in "1O0"
_WORDY_NUMBER = re.compile(r"[^\W\d]+ [+-]?\d[\d.,]*|[+-]?\d[\d.,]* \S+")  # as in "about 5" or "5 kg"
_UNIT = re.compile(r"[(\[].*[)\]]")
_YEARS = range(1900, 2101)


@dataclass
class Layout:
    """Where the rows of a table start in its sample, and what their columns are called."""

    first: Record  # the first row of numbers
    start: int
    names: list[str] | None = None
    maybe_title: bool = False  # whether `names` may come from a title that happens to have as many parts
    question: Refusal | None = None  # set if `first` could as well be a header
    damage: Refusal | None = None  # set if a line above `start` looks like a spoilt row
    passed_over: list[int] = field(default_factory=list)  # lines above `start` that a user may count as rows


def find_layout(sample: list[Record], dim: int, separator: str | None, header: bool | None) -> Layout | None:
    """None if there is no row of numbers. A workbook has no `separator`; `header` is what the user stated."""
    _restore_tagged_rows(sample, dim)
    if (at := _first_row(sample, dim)) is None:
        return None
    first, later = sample[at], filled(sample[at + 1 :])
    headers = {k: names for k in range(at) if (names := _names(sample[k], first, dim, separator, header))}
    best = max(headers, default=None, key=lambda k: _merit(headers[k], sample[k], sample[k + 1], first))
    if best is not None and not sample[best].comment:
        below = [k for k in range(best + 1, at) if _is_subheading(sample[k], first, k + 1 == at and not header)]
        layout = Layout(first, max([best, *below]) + 1, headers[best], passed_over=[sample[k].line for k in below])
    elif header or (header is None and _is_numbered_header(first, later)):
        if not later:
            return None
        layout = Layout(later[0], at + 1, [cell.strip() for cell in first.cells[: first.width]])
    else:
        titles = filled(sample[:at])
        layout = Layout(first, at if titles else 0, None if best is None else headers[best])
        if header is None and _could_be_header(first, later, separator) and not any(map(is_known, layout.names or [])):
            cause = f"is {first.excerpt()} a header or a point? Pass --header or --no-header"
            layout.question = Refusal(first.line, cause)
        if TEXT in first.kinds:  # a row with a label and no numbers looks just like a title
            layout.passed_over = [title.line for title in titles if len(title.cells) == len(first.cells)]
    if best is not None and layout.first is first:
        between = [record for record in sample[best + 1 : at] if TEXT in record.kinds]
        shorter = any(len(record.cells) < sample[best].width for record in between)
        layout.maybe_title = shorter or _has_sentence_comma(sample[best], first)
    for k, record in enumerate(sample[: min(at, layout.start)]):
        if k not in headers and not header and _is_spoilt(record, first, separator, k < (best or 0)):
            cause = f"{record.excerpt()} is neither a header nor a full row of numbers. Fill or remove it"
            layout.damage = layout.damage or Refusal(record.line, f"{cause}, or pass --header if it is a header")
    return layout


def _restore_tagged_rows(sample: list[Record], dim: int) -> None:
    """In `#7,1.5`, #7 is a label. If other rows have numbers in that column, the row was commented out."""
    if not any(row.kinds[0] == NUMBER and len(row.numeric) >= dim for row in filled(sample)):
        for record in sample:
            record.comment = record.comment and not (record.is_tagged and len(record.numeric) >= dim)


def _first_row(sample: list[Record], dim: int) -> int | None:
    """The index of the first record with `dim` numbers, or else with as many as any has."""
    rows = filled(sample)
    needed = max(1, min(dim, max((len(row.numeric) for row in rows), default=0)))
    for row, following in zip(rows, [*rows[1:], None]):
        if len(row.numeric) >= needed and not (following and _is_title(row, following, rows[-1])):
            return sample.index(row)
    return None


def _is_prose(record: Record, separator: str | None = " ") -> bool:
    return _PROSE.match(" ".join(record.cells[:2]) if separator == " " else record.cell(0)) is not None


def _is_title(record: Record, following: Record, last: Record) -> bool:
    """Whether a record with numbers in it is a sentence above the table, and not a row with a label."""
    above_header = not set(following.kinds) & set(NUMBER_LIKE) and following.width >= last.width
    dated = [number in _YEARS for number in _whole_numbers(record)] == [True]
    return _is_prose(record) and (above_header or (last.kinds[0] == NUMBER and (dated or record.width != last.width)))


def _names(record: Record, first: Record, dim: int, separator: str | None, header: bool | None) -> list[str] | None:
    """The name of each column, if `record` could be the header of rows like `first`."""
    if record.comment:  # as numpy.savetxt writes a header
        cells = [record.cell(0).lstrip("# "), *record.cells[1:]]
        record = replace(record, cells=cells[1:] if separator == " " and not cells[0] else cells)
    if _lacks_name_of_row_names(record, first, dim, separator):
        record = replace(record, cells=["", *record.cells])
    names = [cell.strip() for cell in record.cells[: record.width]]
    if record.width <= first.numeric[-1] or (record.width > first.width and record.numeric and _is_prose(record)):
        return None
    if record.width > len(first.cells) and not _is_wide_header(record, names, first, separator):
        return None
    kinds = record.kinds_at(first.numeric).lstrip(EMPTY) or record.kinds[first.width :]  # an index has no name
    mostly_text = 2 * kinds.count(TEXT) > len(kinds) and not (record.width == 1 and _MISTYPED.fullmatch(names[0]))
    return names if mostly_text or (header and not record.comment and not _is_prose(record, separator)) else None


def _lacks_name_of_row_names(record: Record, first: Record, dim: int, separator: str | None) -> bool:
    """R's write.table and pandas's to_string give the header one cell less than the rows."""
    if not dim <= record.width == first.width - 1:
        return False
    if record.quoted:
        return first.quoted or separator != ","
    row_name = (first.kinds[0] == TEXT and dim > 1) or first.cell(0) in ("0", "1")
    return separator in (" ", "\t") and row_name and first.kinds[-1] == NUMBER


def _is_wide_header(record: Record, names: list[str], first: Record, separator: str | None) -> bool:
    """Whether a record with more cells than the rows names columns that they lack, and is not a title."""
    if record.numeric:
        return False
    if sum(coordinate_number(name) is not None for name in names) > 1:
        return True
    if is_time(names[0]) and record.width == first.width + 1:
        return True
    return not record.comment and separator != " " and first.width > 1 and " " not in "".join(record.cells)


def _merit(names: list[str], record: Record, following: Record, first: Record) -> tuple[int, ...]:
    """Ranks the records that could be the header. A title is often followed by an empty line."""
    place = record.line if record.comment else -record.line  # the last comment; else the first, since units follow it
    fits = len(names) >= first.width and not _has_sentence_comma(record, first)
    return any(map(is_time, names)), not record.comment, any(map(is_known, names)), fits, following.width > 0, place


def _has_sentence_comma(record: Record, first: Record) -> bool:
    """Whether a space follows a separator in `record`, as in "Results, final", but none does in the rows."""
    spaced = [any(cell.startswith(" ") for cell in row.cells[1:]) for row in (record, first)]
    return spaced == [True, False] and not _has_known_name(record)


def _is_subheading(record: Record, first: Record, strict: bool) -> bool:
    """Whether a record between the header and the numbers holds units or more names, and is not a spoilt row."""
    kinds, cells = record.kinds_at(first.numeric), [record.cell(column) for column in first.numeric]
    if record.comment or set(kinds) - {EMPTY} != {TEXT} or _is_mistyped(record):
        return False
    if strict and any(map(_WORDY_NUMBER.fullmatch, cells)):
        return False
    labelled = any(ours != EMPTY and theirs == TEXT for ours, theirs in zip(record.kinds, first.kinds))
    return not labelled or any(map(_UNIT.fullmatch, cells))


def _is_mistyped(record: Record) -> bool:
    return record.width == 1 and _MISTYPED.fullmatch(record.cell(0)) is not None


def _is_spoilt(record: Record, first: Record, separator: str | None, above_header: bool) -> bool:
    """Whether a record above the table is too much like a row to pass for a title."""
    if record.comment or not record.width:
        return False
    in_place = set(record.kinds_at(first.numeric)) & set(NUMBER_LIKE)
    if first.kinds[0] == TEXT and len(record.cells) == len(first.cells) and in_place and not above_header:
        return True
    names = [cell.strip() for cell in record.cells]
    if any(map(is_time, names)) and any(coordinate_number(name) is not None for name in names):
        return True  # a header that is too short
    mostly_numbers = 2 * sum(kind in NUMBER_LIKE for kind in record.kinds) >= record.width
    return not _is_prose(record, separator) and (mostly_numbers or _is_mistyped(record))


def _whole_numbers(record: Record) -> list[int]:
    """The numbers of `record` if they could name columns, being plain, whole and unlike each other. Else none."""
    cells = [record.cell(column) for column in record.numeric]
    plain = all(re.fullmatch(r"0|[1-9]\d{0,8}", cell) for cell in cells)
    return list(map(int, cells)) if plain and len(set(cells)) == len(cells) else []


def _is_run(numbers: list[int]) -> bool:
    return bool(numbers) and numbers == list(range(numbers[0], numbers[0] + len(numbers)))


def _is_numbered_header(record: Record, later: list[Record]) -> bool:
    """Whether a record with numbers in it is surely a header, as pandas's `,0,1,2` and `date,0,1,2` are."""
    numbers = _whole_numbers(record)
    counts = _is_run(numbers) and numbers[0] in (0, 1)
    lead = min((row.width - len(row.kinds.lstrip(EMPTY)) for row in later), default=0)
    if later and record.kinds[lead : lead + 1] == EMPTY and all(row.cell(lead) for row in later):
        indexed = all(row.cell(lead).isdecimal() for row in later)
        if counts or (indexed and (bool(numbers) or later[0].cell(lead) == "0")):
            return True
    if not (later and counts and numbers[0] == 0):
        return False
    # A known name marks a header only if the next row has none: `x1` and `x2` may be labels.
    return _has_known_name(record) and not _has_known_name(later[0]) and "." in "".join(later[0].cells)


def _has_known_name(record: Record) -> bool:
    return any(is_known(cell.strip()) for cell in record.cells)


def _could_be_header(record: Record, later: list[Record], separator: str | None) -> bool:
    """Whether the first row of numbers is unlike the rest in a way that a header would be."""
    if not later:
        return False
    others = [column for column in range(record.width) if record.kinds[column] in (TEXT, EMPTY)]
    if any(all(row.kinds_at([column]) == NUMBER for row in later) for column in others):
        return True
    if record.kinds[0] == EMPTY and all(row.cell(0) for row in later):
        return True
    if not (numbers := _whole_numbers(record)):
        return False
    below = [row.cell(c) for row in later for c in record.numeric if row.kinds[c : c + 1] == NUMBER]
    whole = [cell.lstrip("+-").isdecimal() for cell in below]
    if numbers == [0]:  # pandas writes every float of a text file with a point, so it did not write 0, 0.5, 1
        return separator is None or all(whole) or not any(whole)
    run = len(numbers) > 1 and _is_run(numbers)
    if run and (numbers[0] in (0, 1) or numbers[0] in _YEARS):
        return True
    like_positions = max(numbers) < 2 * len(numbers)
    return not any(whole) and (run or like_positions or any(cell.endswith(".0") for cell in below))
