"""Which columns are coordinates, which is the time, which are parameters, and which are labels."""

import csv

from ...errors import suggestion
from .records import COORDINATE, ID, LABEL, NUMBER, SPOILT, TEXT, TIME, UNNAMED, Record, Refusal, Table, kind_of


class Column:
    """One column, as the `rows` of a sample show it."""

    def __init__(self, at: int, name: str, may_be_numeric: bool, rows: list[Record]) -> None:
        kinds, cells = "".join(row.kinds[at : at + 1] for row in rows), {row.cell(at) for row in rows} - {""}
        self.at, self.name, self.vacant = at, name, not cells
        self.whole = all(cell.removesuffix(".0").isdecimal() for cell in cells if kind_of(cell) != TEXT)
        self.numeric = may_be_numeric and kinds.count(NUMBER) + kinds.count(SPOILT) >= max(1, kinds.count(TEXT))
        self.padded = self.whole and any(cell[0] == "0" and cell[1:].isdecimal() for cell in cells)  # as 007 is

    def __str__(self) -> str:
        return f"`{self.name[:40]}`" if self.name else f"column {self.at + 1}"


def assign(columns: list[Column], table: Table) -> list[Column]:
    """The coordinates, the parameters that have no value yet, and the time if there is one. The rest are labels."""
    parameters = [column for name in table.parameters for column in _parameter(columns, name, table)]
    picked = _pick(columns, table.flags.columns or "")
    free = sorted(set(columns) - {*parameters, *picked}, key=lambda column: column.at)
    numeric = [column for column in free if column.numeric]
    times = [column for column in free if TIME.fullmatch(column.name) and (column.numeric or column.vacant)]
    times = times or (numeric[:1] if [column.name for column in numeric[:2]] == ["T", "X1"] else [])
    times = times if table.flags.time_column is None else [_find(columns, table.flags.time_column, "--time-column")]
    for column in (column for column in free if TIME.fullmatch(column.name) and not times):
        table.warnings[f"{column} does not hold numbers, so it is a label, and --t gives the time"] = 0
    if len(times) > 1:
        raise Refusal(f"is {times[0]} or {times[1]} the time? Name it with --time-column")
    if table.flags.columns is not None and len(picked) != table.dim:
        raise Refusal(f"--columns picks {len(picked)} columns, but the problem has {table.dim}. Pick {table.dim}")
    used = [*(picked or _infer([c for c in free if c not in times], table.dim, bool(times))), *parameters, *times]
    if len(set(used)) < len(used):
        raise Refusal("the flags pick a column twice, or one that holds a parameter. Give each column one role")
    return used


def _parameter(columns: list[Column], name: str, table: Table) -> list[Column]:
    """Its column, unless a flag gives its value. Capitals matter only where they tell two names apart."""
    alike = [c for c in columns if c.name.lower() == name.lower() and c.name not in (*table.parameters, "t", "x")]
    named, flagged = [column for column in columns if column.name == name] or alike, table.parameters[name] is not None
    if len(named) + flagged > 1:
        raise Refusal(f"`{name}` is given twice, by two columns or by one and --parameter. Leave one out")
    if not named and not flagged:
        raise Refusal(f"the parameter `{name}` is missing. Add a column of that name, or pass --parameter {name}=VALUE")
    return named


def _pick(columns: list[Column], picked: str) -> list[Column]:
    """The columns of a list such as `spot,vol`, `2,3` or `x1:x100`."""
    names, words = {c.name for c in columns}, next(csv.reader([picked.replace("\n", " ")], skipinitialspace=True), [])
    spans = [[word] if word in names else word.split(":", 1) for word in map(str.strip, words)]
    ends = [[_find(columns, end, "--columns").at for end in span] for span in spans]
    return [column for span in ends for column in columns[span[0] : span[-1] + 1]]


def _find(columns: list[Column], word: str, flag: str) -> Column:
    """The column named `word`, or else at that position, from 1."""
    found = [c for c in columns if c.name == word] or [c for c in columns if c.name.lower() == word.lower()]
    found = found or [column for column in columns if str(column.at + 1) == word]
    if len(found) > 1:
        raise Refusal(f"{len(found)} columns are named {word!r}. Give {flag} their positions, from 1")
    if not found:
        hint = suggestion(word, [column.name or str(column.at + 1) for column in columns])[:200]
        raise Refusal(f"{flag} asks for {word!r}, which is no column. {hint} Positions run from 1 to {len(columns)}")
    return found[0]


def _infer(columns: list[Column], dim: int, has_time: bool) -> list[Column]:
    """The coordinates, if only one choice is sensible."""
    named = [column for column in columns if not UNNAMED.fullmatch(column.name)]
    columns = columns[columns.index(named[0]) :] if named else columns[-1:] if has_time else columns  # less an index
    if not has_time and any(column.name == "T" and column.numeric for column in columns):
        raise Refusal("is `T` the time, or is it a maturity or the like? Pass --time-column T, or else --columns")
    axes = [(int(match[1]), column) for column in named if (match := COORDINATE.fullmatch(column.name))]
    if len(axes) == len(dict(axes)) == dim:
        return [column for _, column in sorted(axes)]
    lacking = [column for column in named if column.vacant and not LABEL.fullmatch(column.name)]
    chosen = [column for column in columns if column.numeric]
    if len(chosen) > dim:
        chosen = [column for column in chosen if not (column.padded or (column.whole and LABEL.fullmatch(column.name)))]
    if lacking and len(chosen) + len(lacking) == dim:
        raise Refusal(f"{lacking[0]} is empty. Put a plain number in each of its rows")
    if len(chosen) != dim:
        found = f"{len(chosen)} columns of coordinates ({', '.join(map(str, chosen[:8]))}{', ...' * (len(chosen) > 8)})"
        raise Refusal(f"it has {found}, but the problem has {dim}. Name them with --columns, and the rest are copied")
    # The count may be right by chance, if an id stands in for a coordinate that is lacking.
    ids = [column for column in chosen if (column.whole and ID.fullmatch(column.name)) or column.padded]
    if doubtful := lacking + ids + [column for _, column in axes if not column.numeric]:
        raise Refusal(f"is {doubtful[0]} a coordinate or a label? Name the coordinates with --columns")
    return chosen
