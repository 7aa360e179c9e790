"""Text as batches of records. pandas splits it into cells; this file chooses the separator."""

import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from .header import find_layout
from .records import BATCH_ROWS, COMMENT, LABEL, NUMBER, Record, Refusal, Table, filled

SEPARATORS = "\t;,| "  # in order of preference. The semicolon also stands for none, in a single column.
BATCH_CHARACTERS, FEWEST_ROWS = 2**20, 9
WIDE = 2**11  # pandas takes 0.1 ms for each column of each batch, which is too slow beyond this many


def read_text(numbered_lines: Iterator[tuple[int, str]], table: Table) -> Iterator[list[Record]]:
    start, top = next(batches := _batches(numbered_lines))
    present = set("".join(line for line in top if not line.startswith("# ")))
    order = {".": "," + SEPARATORS, ",": SEPARATORS if '"' in present else SEPARATORS.replace(",", "")}
    options = [option for option in order.get(table.decimal or "", SEPARATORS) if option in present or option in "; "]
    fits = {option: _fit(top, replace(table, separator=option, warnings={})) for option in options}
    table.separator = best = max(fits, key=fits.__getitem__)
    rivals = {option for option in fits if fits[option][:3] == fits[best][:3]}  # "1,5" may be one number, or two
    doubt = ("," in rivals and len(rivals) > 1) or (best == ";" and not fits[best][2])
    commas = [start + k for k, line in enumerate(top) if re.match(r"[^#]*\d,\d+(?![\d.])", line)]
    if doubt and commas and not table.decimal and not present & {'"', best} & set('"\t;') and fits[","][0]:
        raise Refusal("does its comma mark decimals or part columns? Pass --decimal , or --decimal .", commas[0])
    yield from (list(_records(lines, best, first)) for first, lines in itertools.chain([(start, top)], batches))


def _batches(numbered_lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, list[str]]]:
    """Lines, after the number of the first. A batch runs on to a closing quote, for up to as much again."""
    batch, size, quotes, number = [], 0, 0, 0
    for number, line in numbered_lines:
        batch.append(line)
        size, quotes = size + len(line), quotes + line.count('"')
        if len(batch) >= FEWEST_ROWS and max(size / BATCH_CHARACTERS, len(batch) / BATCH_ROWS) >= 1 + quotes % 2:
            yield number + 1 - len(batch), batch
            batch, size, quotes = [], 0, 0
    yield number + 1 - len(batch), batch or [""]


def _records(lines: list[str], separator: str, start: int) -> Iterator[Record]:
    lines = [" ".join(line.split()) for line in lines] if separator == " " else lines
    text, at = "\n".join(lines) + "\n", 0
    width = 1 + max(line.count(separator) for line in lines + re.sub('"[^"]*"', "", text).split("\n"))
    if width > WIDE and '"' not in text:
        rows = [line.split(separator) for line in lines]
    else:
        padded = f'{separator} "' in text or 2 * sum(f"{separator} " in line for line in lines) > len(lines)
        verbatim = {"header": None, "dtype": object, "na_filter": False, "skip_blank_lines": False}
        try:  # Only the Python engine tells a short line from empty cells. It takes the width from a line of our own.
            ruled = io.StringIO(separator.join("-" * width) + "\n" + text)
            frame = pd.read_csv(ruled, sep=separator, engine="python", skipinitialspace=padded, **verbatim)
        except pd.errors.ParserError as error:
            cause = f"it cannot be split into cells ({error}). Look for an open quote, or a cell of over 128 KiB"
            raise Refusal(cause, next((start + k for k, line in enumerate(lines) if line.count('"') % 2), 0)) from error
        rows = [[cell for cell in row if cell is not None] for row in frame.to_numpy()[1:].tolist()]
    for cells in rows:
        line, breaks = lines[at].lstrip(" "), "".join(cells).count("\n")
        yield Record(start + at, cells if line else [], bool(COMMENT.match(line)) and not breaks, line[:1] == '"')
        at += 1 + breaks


def _fit(top: list[str], table: Table) -> tuple[int, ...]:
    """How well its separator reads `top`, weightiest merit first. Titles and decimal commas mislead csv.Sniffer."""
    try:
        sample = list(_records(top, table.separator, 1))
    except Refusal:  # a broken quote must be reported, and not make way for a wrong separator
        sample = [Record(k, line.split(table.separator), bool(COMMENT.match(line))) for k, line in enumerate(top)]
    try:
        layout = find_layout(sample, table)
    except Refusal:
        return 0, 0, 0, "".join(top).count(table.separator) * (table.separator != " ")  # likeliest to show the fault
    rows, first = filled(sample[layout.start :]), layout.first
    only_numbers = 2 * sum(set(row.kinds) == {NUMBER} for row in rows[1:] or rows) > len(rows[1:] or rows)
    names = layout.names if layout.sure else first.cells if any(map(LABEL.fullmatch, first.cells)) else []
    split = min(2, len(names)) if table.separator != " " and len(names) > max(first.numeric, default=0) else 0
    return min(table.numbers, len(first.numeric)), only_numbers, split, -sum(r.numeric != first.numeric for r in rows)
