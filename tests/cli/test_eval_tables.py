"""`ismart eval` on what pandas and spreadsheets write: each row comes back, in its place, with its labels."""

import contextlib
import csv
import datetime
import io
import sys
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from helpers import run
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import files
from ismart_dist.cli import evaluate, main
from ismart_dist.training.configs import read_config

POINTS = np.array([[0.5, -0.25, 0.125], [0.0, 0.75, -1.0], [1.5, 2.0, 3.0]])
WRITERS = {"csv": "to_csv", "xlsx": "to_excel", "parquet": "to_parquet", "feather": "to_feather"}


class Echo:
    """Stands in for a solution. Its value is t and its gradient is x, so the output shows what was read."""

    def __init__(self, dim):
        self.problem = SimpleNamespace(dim=dim, parameters={}, ranges={}, obstacle=None, control=None, decides=False)
        self.network = torch.nn.Linear(1, 1, dtype=torch.float64)

    def __call__(self, t, x):
        return np.zeros(len(x)) + t

    def gradient(self, t, x):
        return x

    def flags(self, t, x):
        return {"far": np.zeros(len(x), bool)}


@pytest.fixture(scope="module")
def evaluated(tmp_path_factory):
    """Runs the command on text, bytes, a workbook, or a pandas object saved as `form`."""
    folder = tmp_path_factory.mktemp("tables")

    def evaluated(table, dim, *flags, form="csv", **options):
        path = folder / f"points.{form}"
        if isinstance(table, str | bytes):
            path.write_bytes(table.encode() if isinstance(table, str) else table)
        else:
            getattr(table, "save" if isinstance(table, openpyxl.Workbook) else WRITERS[form])(path, **options)
        out, err = io.StringIO(newline=""), io.StringIO()
        with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            patch.setattr(evaluate, "load", lambda *_: Echo(dim))
            code = main(["eval", str(folder), "--points", str(path), "--gradient", *flags])
        names, *rows = list(csv.reader(io.StringIO(out.getvalue(), newline=""))) or [[]]
        numbers = np.array([[float(cell or "nan") for cell in row[: dim + 2]] for row in rows]).reshape(-1, dim + 2)
        labels = {name: [row[at] for row in rows] for at, name in enumerate(names) if at >= dim + 2}
        t, x, flagged = numbers[:, 0], numbers[:, 1:-1], numbers[:, -1]
        return SimpleNamespace(code=code, err=err.getvalue(), t=t, x=x, flagged=flagged, labels=labels)

    return evaluated


def assert_read(result, points, **labels):
    assert result.code == 0, result.err
    np.testing.assert_array_equal(result.x, points)
    assert result.labels == labels


def assert_refused(result, *words):
    assert result.code == 2 and not len(result.x) and all(word in result.err for word in words), result.err


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


@pytest.mark.filterwarnings("ignore:The DataFrame has column names")
@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("dim", [1, 3])
def test_a_frame_saved_with_the_defaults(evaluated, form, dim):
    result = evaluated(pd.DataFrame(POINTS[:, :dim]), dim, form=form)
    assert_read(result, POINTS[:, :dim])
    assert not result.err


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("names", "rows"),
    [
        ([0], [[95.0], [100.0], [105.0]]),
        ([0, 1, 2], [[4, 5, 6], [7, 8, 9], [1, 1, 1]]),
        ([1, 2, 3], [[4, 5, 6], [7, 8, 9], [1, 1, 1]]),
        ([1, 2, 3], POINTS.tolist()),
    ],
)
def test_a_header_of_numbers_is_asked_about(evaluated, form, names, rows):
    frame, options = pd.DataFrame(rows, columns=names), {"form": form, "index": False}
    assert_refused(evaluated(frame, len(names), **options), " 1: ", "--header or --no-header")
    assert_read(evaluated(frame, len(names), "--header", **options), rows)
    assert_read(evaluated(frame, len(names), "--no-header", **options), [names, *rows])


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize("names", [[10, 20, 30], [7203, 6758, 9984], [0.25, 0.5, 1.0], [100]])
@pytest.mark.parametrize("rows", [[[95.5, 101.25, 88.0], [96.0, 99.5, 87.25]], [[950, 1010, 880], [960, 990, 870]]])
def test_a_header_of_strikes_tickers_or_tenors_is_never_priced(evaluated, form, names, rows):
    frame = pd.DataFrame(np.array(rows)[:, : len(names)], columns=names)
    assert_refused(evaluated(frame, len(names), form=form, index=False), " 1: ", "--header or --no-header")
    assert_read(evaluated(frame, len(names), "--header", form=form, index=False), frame.to_numpy())
    assert_read(evaluated(frame, len(names), form=form), frame.to_numpy())


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize("dim", [1, 3])
def test_tickers_above_dated_rows_are_a_header(evaluated, form, dim):
    days = pd.date_range("2026-01-29", periods=3, name="date")
    frame = pd.DataFrame(POINTS[:, :dim], days, [7203, 6758, 9984][:dim])
    assert_read(evaluated(frame, dim, form=form), POINTS[:, :dim], date=["2026-01-29", "2026-01-30", "2026-01-31"])


@pytest.mark.parametrize(
    ("top", "flags"),
    [
        ("Strike,100\n\n", ["--skip", "1"]),
        ("Strike,100.5\nRate,0.05\n\n", ["--skip", "2"]),
        ("Currency,EUR\nStrike,100\n\n", ["--skip", "3"]),
        ("Spot prices, 2026\n", ["--skip", "1"]),
        ("Report 2026\nfund,7203\n", ["--header"]),
        ("Datum,0.25\n", ["--header"]),
    ],
)
def test_a_title_or_a_setting_with_a_number_is_asked_about(evaluated, top, flags):
    text = top + "Jan 2026,95.5\nFeb 2026,96.5\n"
    assert_refused(evaluated(text, 1), "header or a point", flags[0])
    assert evaluated(text, 1, *flags).x.tolist() == [[95.5], [96.5]]


@pytest.mark.parametrize("top", ["Spot prices, 2026\n", "Strike,100\n\n", "Prices\nExported 2026-01-02\n\n"])
def test_titles_above_a_header_are_passed_over(evaluated, top):
    assert_read(evaluated(top + "name,spot\nA,95\nB,96.5\n", 1), [[95], [96.5]], name=["A", "B"])


@pytest.mark.parametrize("text", ["1.250;2.500\n", "a;b\n1.250;2.500\n", "a\tb\n1.250\t2.500\n", "a\n1.250\n2.500\n"])
def test_a_point_that_may_part_thousands_is_asked_about(evaluated, text):
    dim = 1 if text.startswith("a\n") else 2
    assert_refused(evaluated(text, dim), "1.250", "decimals or thousands", "--decimal")
    assert evaluated(text, dim, "--decimal", ".").x.ravel().tolist() == [1.25, 2.5]
    assert evaluated(text, dim, "--decimal", ",").x.ravel().tolist() == [1250, 2500]


def test_a_number_that_a_workbook_stores_has_no_thousands(evaluated):
    book = workbook(points=[["a", "b"], ["2,5", 1.125]])
    assert_refused(evaluated(book, 2, form="xlsx"), "row 2: `b`", "decimal mark")


@pytest.mark.parametrize("form", WRITERS)
def test_other_columns_of_numbers_go_through(evaluated, form):
    frame = pd.DataFrame({"notional": [2500.5, -40.25], "x2": [1.5, 2.5], "lots": [3, 4], "x1": [0.5, 0.25]})
    others = {"notional": ["2500.5", "-40.25"], "lots": ["3", "4"]}
    assert_read(evaluated(frame, 2, form=form), frame[["x1", "x2"]], **others)
    frame = frame.rename(columns={"x1": "spot", "x2": "vol"})
    assert_refused(evaluated(frame, 2, form=form), "`notional`, `vol`, `lots`, `spot`", "--columns")
    assert_read(evaluated(frame, 2, "--columns", "spot,vol", form=form), frame[["spot", "vol"]], **others)


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize(("index", "gap"), [(False, 0), (False, 1), (True, 0), (True, 2)])
@pytest.mark.parametrize("dim", [1, 3])
def test_a_row_of_nan_keeps_its_place(evaluated, form, index, gap, dim):
    frame = pd.DataFrame(POINTS[:, :dim].copy(), columns=list("abc")[:dim])
    frame.iloc[gap] = np.nan
    result = evaluated(frame, dim, form=form, index=index)
    assert_read(result, frame.to_numpy())
    assert list(result.flagged) == [row == gap for row in range(3)]
    assert f" {gap + 1 + (form != 'parquet')}: it has no coordinates" in result.err


@pytest.mark.parametrize(
    ("text", "dim", "line"), [("a,b\n5,7\n,\n,\n", 2, 3), ("a\n5\n\n7\n", 1, 3), ("name,a\nb,5\nTotal,7\n", 1, 3)]
)
def test_a_line_that_may_or_may_not_be_a_row_is_named(evaluated, text, dim, line):
    result = evaluated(text, dim)
    assert result.x.ravel().tolist() == [5, 7] and f"line {line}: " in result.err


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("names", [["x1", "x2", "x3"], ["spot", "vol", "rate"]])
def test_an_empty_coordinate_is_not_made_up_from_the_time(evaluated, form, names):
    frame = pd.DataFrame({"t": [0.1, 0.2], names[0]: 1.5, names[1]: 2.5, names[2]: np.nan})
    options = {} if form == "feather" else {"index": False}
    assert_refused(evaluated(frame, 3, form=form, **options), f"`{names[2]}` is empty")


def test_an_empty_coordinate_without_its_separator(evaluated):
    assert_refused(evaluated("t,x1,x2,x3\n0.1,1.5,2.5\n", 3), "line 2: it has 3 columns, but the table has 4")


def test_capital_t_is_asked_about(evaluated):
    text = "spot,T\n95,0.25\n"
    assert_refused(evaluated(text, 1), "maturity", "--time-column T", "--columns")
    assert_read(as_label := evaluated(text, 1, "--columns", "spot"), [[95]], T=["0.25"])
    assert_read(as_time := evaluated(text, 1, "--time-column", "T"), [[95]])
    assert (as_label.t[0], as_time.t[0]) == (0, 0.25)


@pytest.mark.parametrize("form", WRITERS)
def test_names_ids_and_dates_go_through(evaluated, form):
    labels = {"name": ['Zürich, "old"', "#2", "two\nlines"], "id": ["7", "8", "12"], "desk": ["007", "010", "123"]}
    frame = pd.DataFrame(labels | {"id": [7, 8, 12], "day": pd.date_range("2026-01-30", periods=3)})
    frame[["a", "b", "c"]] = POINTS
    assert_read(evaluated(frame, 3, form=form), POINTS, **labels, day=["2026-01-30", "2026-01-31", "2026-02-01"])


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize(
    ("index", "name"), [(pd.Index([3, 9, 4]), "label"), (pd.RangeIndex(10, 40, 10, name="id"), "id")]
)
def test_an_index_that_says_something_goes_through(evaluated, form, index, name):
    frame = pd.DataFrame(POINTS, index, list("abc"))
    assert_read(evaluated(frame, 3, form=form), POINTS, **{name: list(map(str, index))})


@pytest.mark.parametrize("form", WRITERS)
def test_an_index_does_not_stand_in_for_a_coordinate(evaluated, form):
    assert_refused(evaluated(pd.DataFrame(POINTS[:, :2], columns=["a", "b"]), 3, form=form), "2 columns of coordinates")


def test_a_label_is_never_a_formula_nor_named_as_a_result(evaluated):
    result = evaluated("=name,u,x\n=1+1,@a,1.5\n+b,-c,2.5\n-5,d,3.5\n", 1)
    assert_read(result, [[1.5], [2.5], [3.5]], **{"'=name": ["'=1+1", "'+b", "-5"], "u_2": ["'@a", "'-c", "d"]})


def test_the_sheet_with_numbers_is_found_or_asked_for(evaluated):
    sheets = {"notes": [["Read me"]], "base": [["Spot prices"], [], [None, "id", "x"], [None, 7, 95.5]]}
    book = workbook(**sheets)
    book["base"]["B4"].number_format = "000"
    assert_read(evaluated(book, 1, form="xlsx"), [[95.5]], id=["007"])
    book = workbook(**sheets, stress=[["x"], [80]])
    assert_refused(evaluated(book, 1, form="xlsx"), "'base', 'stress'", "--sheet")
    assert_read(evaluated(book, 1, "--sheet", "stress", form="xlsx"), [[80]])


@pytest.mark.parametrize("cell", ["#DIV/0!", True, datetime.date(2026, 1, 2), "=A2*2"])
def test_a_cell_of_a_workbook_that_is_no_number(evaluated, cell):
    book = workbook(points=[["a", "b"], [1.5, 2.5], [3.5, cell]])
    assert_refused(evaluated(book, 2, form="xlsx"), "row 3: `b`")


@pytest.mark.parametrize("start", [b"PAR1", b"ARROW1", b"PK\x03\x04"])
def test_a_damaged_file_and_a_missing_extra_are_named(evaluated, start, monkeypatch):
    assert_refused(evaluated(start + bytes(40), 1), "is not a whole")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert_refused(evaluated(start + bytes(40), 1), "install the extra")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_labels_keep_their_letters(evaluated, encoding):
    assert_read(evaluated("name,x\r\nSão Paulo €,1.5\r\n".encode(encoding), 1), [[1.5]], name=["São Paulo €"])


def test_an_encoding_is_judged_on_whole_characters_and_can_be_given(evaluated, monkeypatch):
    monkeypatch.setattr(files, "ENCODING_SAMPLE", 10)
    assert_read(evaluated("name,x\néé,1.5\n", 1), [[1.5]], name=["éé"])
    data = "name,x\na,1.5\nМосква,2.5\n".encode("cp1251")
    assert_refused(evaluated(data, 1), "line 3", "--encoding")
    assert_read(evaluated(data, 1, "--encoding", "cp1251"), [[1.5], [2.5]], name=["a", "Москва"])


def test_a_config_keeps_its_letters(tmp_path):
    (path := tmp_path / "a.toml").write_bytes('problem = "Größe.py"'.encode("cp1252"))
    assert read_config(path) == {"problem": "Größe.py"}


def test_presets_need_no_library_for_tables():
    script = """
import sys
sys.modules.update(dict.fromkeys(["chardet", "pandas", "pyarrow", "openpyxl"]))
from ismart_dist.cli import main, sources
print(sources.resolve("paper/hjb-1", {}).settings.method, main(["list"]))
"""
    assert run([sys.executable, "-c", script]).stdout.split()[-2:] == ["III", "0"]


@st.composite
def frames(draw):
    dim, rows = draw(st.integers(1, 4)), draw(st.integers(1, 5))
    column = lambda cells: draw(st.lists(cells, min_size=rows, max_size=rows))
    # A workbook keeps 16 digits, and these have fewer.
    numbers = draw(st.sampled_from([st.integers(-3, 3), st.floats(-1e6, 1e6).map(lambda v: float(f"{v:.12g}"))]))
    names = draw(st.sampled_from([[0, 1, 2, 3], ["x1", "x2", "x3", "x4"], ["spot price", "vol", "r, %", "é"]]))[:dim]
    frame = pd.DataFrame({name: column(numbers) for name in names})
    words = st.tuples(st.sampled_from(["a", "#b", "東", "New York"]), st.text(" ,;|\t\"'\n#.0123é", max_size=6))
    labels = {"name": words.map("".join), "id": st.integers(0, 999).map("{:04}".format), "day": st.dates().map(str)}
    labels = {name: column(cells) for name, cells in labels.items() if draw(st.booleans())}
    for name, cells in labels.items():
        frame.insert(draw(st.integers(0, frame.shape[1])), name, cells)
    return frame, names, labels


@pytest.mark.filterwarnings("ignore:The DataFrame has column names")
@settings(max_examples=100)
@given(frames(), st.sampled_from(["csv", "csv", "csv", "xlsx", "parquet", "feather"]), st.booleans())
def test_a_table_that_pandas_wrote_comes_back_whole(evaluated, drawn, form, index):
    frame, names, labels = drawn
    options = {"form": form} | ({} if form == "feather" else {"index": index})
    result = evaluated(frame, len(names), **options)
    if names[0] == 0 and not index and "--header" in result.err:  # only a bare header of numbers may be asked about
        result = evaluated(frame, len(names), "--header", **options)
    assert_read(result, frame[names].to_numpy(float), **labels)
    assert not result.err
