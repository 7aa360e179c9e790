"""Tables of points as people save them, and as nobody should."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import InputError
from ismart_dist.cli.points import read_points
from ismart_dist.cli.table import Table


def parse(text, dim, **options):
    return list(Table("points", dim, **options).rows(text.split("\n")))


@settings(max_examples=200)
@given(
    values=st.integers(2, 4).flatmap(
        lambda d: st.lists(st.lists(st.floats(-1e6, 1e6), min_size=d, max_size=d), min_size=1, max_size=5)
    ),
    style=st.sampled_from([(",", "."), (", ", "."), ("\t", "."), ("\t", ","), (";", ","), (";", "."), ("  ", ".")]),
    title=st.sampled_from([[], ["Spot prices, 2026"], ["# exported", ""]]),
    header=st.booleans(),
    gap=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_way_of_saving_gives_the_same_points(
    tmp_path_factory, values, style, title, header, gap, newline, encoding
):
    (separator, decimal), dim = style, len(values[0])
    rows = [separator.join(f"{value:.17e}".replace(".", decimal) for value in row) for row in values]
    names = [separator.join(f"x{k + 1}" for k in range(dim))] * header
    path = tmp_path_factory.getbasetemp() / "points.csv"
    path.write_bytes(
        newline.join([*title, *names, rows[0], *[separator * (dim - 1), ""] * gap, *rows[1:]]).encode(encoding)
    )
    np.testing.assert_array_equal(read_points(path, Table("points", dim)), values)


@settings(max_examples=1500)
@given(st.text('0123456789,.;\t "e-x#t\n\n\x00', max_size=30), st.integers(1, 3))
def test_any_text_gives_whole_rows_or_an_error(text, dim):
    table = Table("points", dim)
    try:
        rows = list(table.rows(text.split("\n")))
    except InputError as error:
        assert "points" in str(error)
    else:
        assert rows and np.shape(rows)[1] == dim + table.has_times and np.isfinite(rows).all()


@pytest.mark.parametrize(
    ("text", "dim", "words"),
    [
        ("1,2\n3,4,5", 2, "line 2: it has 3 columns"),
        ("a,b\n1,2", 3, "line 2: it has 2 columns of coordinates"),
        ("1,2\n3,nan", 2, "line 2"),
        ("1,oops\n3,4", 2, "line 1"),
        ("1,5\n2,5", 1, "--decimal"),
        ("1,250\t2,500", 2, "decimals or thousands"),
        ("1,5;2\n1.5;2", 2, "decimal mark"),
        ("case,a,b\nbase,1,2", 2, "line 2: .* column of labels"),
        ("x1,x2", 2, "no row of numbers"),
    ],
)
def test_a_doubtful_table_names_the_line_and_the_cause(text, dim, words):
    with pytest.raises(InputError, match=words):
        parse(text, dim)


def test_named_columns_are_put_in_order():
    assert parse(",x2,t,x1\n0,2.0,0.5,1.0", 2) == [[1.0, 2.0, 0.5]]
