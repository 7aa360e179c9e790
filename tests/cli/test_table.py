"""Tables of points as people save them, and as nobody should."""

import argparse
import tempfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import InputError, IsmartWarning
from ismart_dist.cli.points import Points, add_table_flags
from ismart_dist.cli.tables import delimited

pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")


def parse(text, dim, **options):
    add_table_flags(parser := argparse.ArgumentParser())
    with tempfile.NamedTemporaryFile(prefix="points") as file:
        file.write(text.encode() if isinstance(text, str) else text)
        file.flush()
        parser.set_defaults(points=file.name, t=None, **options)
        return Points(parser.parse_args([]), dim, {}).numbers.tolist()


@settings(max_examples=120)
@given(
    values=st.integers(2, 4).flatmap(
        lambda d: st.lists(st.lists(st.floats(-1e6, 1e6), min_size=d, max_size=d), min_size=1, max_size=5)
    ),
    style=st.sampled_from([(",", "."), (", ", "."), ("\t", "."), ("\t", ","), (";", ","), (";", "."), ("  ", ".")]),
    title=st.sampled_from([[], ["Spot prices, 2026"], ["# exported", ""]]),
    header=st.booleans(),
    gap=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
)
def test_any_way_of_saving_gives_the_same_points(values, style, title, header, gap, newline, encoding):
    (separator, decimal), dim = style, len(values[0])
    rows = [separator.join(f"{value:.17e}".replace(".", decimal) for value in row) for row in values]
    names = [separator.join(f"x{k + 1}" for k in range(dim))] * header
    text = newline.join([*title, *names, rows[0], *[separator * (dim - 1), ""] * gap, *rows[1:]])
    assert parse(text.encode(encoding), dim) == values


@settings(max_examples=400)
@given(st.text('0123456789,.;\t "e-x#t\n\n\x00', max_size=30), st.integers(1, 3))
def test_any_text_gives_whole_rows_or_an_error(text, dim):
    try:
        rows = parse(text, dim)
    except InputError as error:
        assert "points" in str(error)
    else:
        assert rows and np.shape(rows)[1] in (dim, dim + 1) and np.isfinite(rows).all()


@pytest.mark.parametrize(
    ("text", "dim", "words"),
    [
        ("1.5,2\n3,4,5", 2, "line 2: it has 3 columns"),
        ("Price,Close,Close\nTicker,7203,6758\nDate,,\n2024-01-02,2635.5,2610.5", 2, "line 2: is it a header"),
        ("a,b\n1,2", 3, "it has 2 columns of coordinates"),
        ("1.5,2\n3,nan", 2, "line 2"),
        ("1,oops\n3,4", 2, "line 1"),
        ("1,5\n2,5", 1, "--decimal"),
        ("1,250\t2,500", 2, "decimals or thousands"),
        ("1,5;2\n1.5;2", 2, "decimal mark"),
        ("x1,x2", 2, "no row of numbers"),
        ("name,a,b\nbase,1,\nup,3,4", 2, "line 2: `b` is empty"),
        ("name,a\nbase,TBD\nup,3", 1, "line 2: `a` holds 'TBD'"),
        ("New York,1,\nRome,3,4", 2, "line 1"),
        ("x\nabout 5\n6", 1, "line 2"),
        ('a,name\n1,"open\n2,b', 1, "line 2: .*open quote"),
        ("a,b,id\n1,2,007\n3,108", 2, "line 3: it has 2 columns"),
        ("spot,vol\n95,20%\n96,21%", 2, "line 2: `vol` holds '20%'"),
        ("n,spot,vol\n1,95.5,20%", 2, "--columns"),
        ("n,spot,vol\n1,95.5,", 2, "is `vol` a coordinate or a label.*--columns"),
        ("id,spot\n17,95.5", 2, "is `id` a coordinate or a label.*--columns"),
        ("spot,vol,strike\n1.5,2.5,100", 2, "--columns"),
        ("t,time,x\n0,1,2.5", 1, "--time-column"),
        ("０．５,１．５\n2.5,3.5", 2, "line 1"),
        ("Strike;100\n\n-0,125\n1,025", 1, "--decimal"),
        ("Fund 1,5", 1, "--decimal"),
        ("id,0\n17,95", 1, "--header"),
        ("name,0\n#b,95", 1, "--header"),
        ("2024,2025\n10,20", 2, "--header"),
        ("2,0\n1.5,2.5", 2, "--header"),
        ("7\n95.0\n100.5", 1, "--header"),
        ('x;name\n1,5;"a" b', 1, "cannot be split"),
    ],
)
def test_a_doubtful_table_names_the_line_and_the_cause(text, dim, words):
    with pytest.raises(InputError, match=words):
        parse(text, dim)


def test_a_row_that_starts_with_a_hash_is_not_lost_in_silence():
    assert parse("name,A,B\n# 2 heating oil,1.5,10\ndiesel,2.5,20", 2) == [[1.5, 10], [2.5, 20]]
    with pytest.warns(IsmartWarning, match="line 2: it starts with #"):
        assert parse("name,A,B\n# heating oil,1.5,10\ndiesel,2.5,20", 2) == [[2.5, 20]]


def test_named_columns_are_put_in_order():
    assert parse("T,X1,X2\n0.5,1.0,2.0", 2) == [[1.0, 2.0, 0.5]]
    assert parse(",x2,t,x1\n0,2.0,0.5,1.0", 2) == [[1.0, 2.0, 0.5]]


@pytest.mark.parametrize(
    ("text", "points"),
    [
        ('"","V1","V2"\n"1",1.5,2\n"2",3,1e-04', [[1.5, 2], [3, 1e-4]]),  # R's write.csv
        ('"";"V1";"V2"\n"1";1,5;2\n"2";3;1e-04', [[1.5, 2], [3, 1e-4]]),  # write.csv2
        ('"V1" "V2"\n"1" 1.5 2\n"2" 3 4', [[1.5, 2], [3, 4]]),  # write.table
        ('"x"\n"1" 1.5\n"2" 3', [[1.5], [3]]),
        ('"x"\n1,5\n3', [[1.5], [3]]),
        ('"a" "name"\n"first" 1.5 "New York"', [[1.5]]),
        ("    x1   x2\n0  1.5  2.0\n1  3.0  4.0", [[1.5, 2], [3, 4]]),  # pandas's to_string
        (",0\n0,95\n1,100", [[95], [100]]),
        (",,a\n0,5,1.5\n0,6,2.5", [[1.5], [2.5]]),
        ("date,0,1\n2026-01-02,1.5,2.5", [[1.5, 2.5]]),
        ("# x2 x1\n1 2\n3 4", [[2, 1], [4, 3]]),  # numpy.savetxt
        ("x1,x2\n1,2\n#3,4\n5,6", [[1, 2], [5, 6]]),
        ("#1,1.5\n#2,2.5\nthird,3.5", [[1.5], [2.5], [3.5]]),
        ("sep=;\nspot;vol\nEUR;-\n1.234,5;0,2\n;\n;", [[1234.5, 0.2]]),
        ('spot,vol\n"1,234.5",\u22120.2', [[1234.5, -0.2]]),
        ("1,5 2,5\n3,5 4,5", [[1.5, 2.5], [3.5, 4.5]]),
        ("1.5\t\t5\n100\t3", [[1.5, 5], [100, 3]]),
        ("100,95\n105,90", [[100, 95], [105, 90]]),
        ("x1\n87,5\n113,25", [[87.5], [113.25]]),
        ("a;b\n1,125;2,375", [[1.125, 2.375]]),  # write.csv2
        ("a;b\n1.250;0,5", [[1250, 0.5]]),
        ("a;b\n1\xa0250,5;2'500", [[1250.5, 2500]]),
        ("trade_id,spot\n17.0,95.5\n18.0,96.5", [[95.5], [96.5]]),
        ("a;b\n1.250;0.5", [[1.25, 0.5]]),
        ("a,b\n1.250,2.500", [[1.25, 2.5]]),
        ("a\n1.125\n2.375", [[1.125], [2.375]]),
        ("name,spot\n# a,3\nb,1.5", [[1.5]]),
        ("name,spot\n# 1,1.5\n# 2,2.5", [[1.5], [2.5]]),
        ("Spot prices, 2026\n95\n100", [[95], [100]]),
        ("Results, final\nspot\n105,25", [[105.25]]),
        ("11.528, \n12.5, ", [[11.528], [12.5]]),
        ("name spot\na 25.5\n# end", [[25.5]]),
        ("index,vol\n4500,0.2", [[4500, 0.2]]),
        ("x1,x2,notes\n1,2\n3,4,late", [[1, 2], [3, 4]]),
        ("day;spot\n31.01.2026;95,5", [[95.5]]),
    ],
)
def test_what_other_programs_write(text, points):
    assert parse(text, len(points[0])) == points


@pytest.mark.parametrize(
    ("flags", "point"),
    [
        ({"columns": "c,a"}, [3.5, 1.5]),
        ({"columns": "2:3"}, [2.5, 3.5]),
        ({"columns": "A:b", "time_column": "4"}, [1.5, 2.5, 0.5]),
    ],
)
def test_columns_are_picked_by_name_position_or_range(flags, point):
    assert parse("a,b,c,T\n1.5,2.5,3.5,0.5", 2, **flags) == [point]


@pytest.mark.parametrize(
    ("columns", "words"),
    [("spot,vols", "Did you mean 'vol'"), ("spot", "picks 1 columns"), ("1,spot", "twice"), ("1,9", "from 1 to 2")],
)
def test_a_bad_pick_is_explained(columns, words):
    with pytest.raises(InputError, match=words):
        parse("spot,vol\n1.5,2.5", 2, columns=columns)


def test_lines_are_counted_and_quotes_are_kept_whole_across_batches(monkeypatch):
    monkeypatch.setattr(delimited, "BATCH_ROWS", 10)
    text = "name,x\n" + "".join(f'"two\nlines",{k}.5\n' for k in range(40))
    assert parse(text, 1) == [[k + 0.5] for k in range(40)]
    with pytest.raises(InputError, match="line 82: it has 3 columns"):
        parse(text + "a,1.5,2.5", 1)


def test_a_mark_that_first_shows_in_a_later_batch_is_asked_about(monkeypatch):
    monkeypatch.setattr(delimited, "BATCH_ROWS", 10)
    with pytest.raises(InputError, match="1.250 part decimals or thousands"):
        parse("a;b\n" + "5;6\n" * 30 + "1.250;7", 2)


@pytest.mark.parametrize("separator", [",", " "])
def test_rows_of_a_very_high_dimension(separator):
    points = np.random.default_rng(0).normal(size=(3, 2 * delimited.WIDE)).tolist()
    assert parse("\n".join(separator.join(map(str, row)) for row in points), len(points[0])) == points


@pytest.mark.parametrize("names", ["spot price,vol", "1Y,2Y", "spot,20", "10,20", "Prices, 2026\n\n10,20"])
def test_the_header_flag_costs_no_row(names):
    assert parse(f"{names}\n1.5,2.5\n3.5,4.5", 2, header=True) == [[1.5, 2.5], [3.5, 4.5]]
