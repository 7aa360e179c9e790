"""pandas objects in a query are matched by label, or refused."""

import numpy as np
import pandas as pd
import pytest
from helpers import quick
from hypothesis import given
from hypothesis import strategies as st

from ismart_dist import InputError, Problem, regions

pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")
BOOK = pd.DataFrame(
    {"x1": [0.9, 1.0, 1.1, 1.2], "x2": [1.2, 0.8, 1.0, 0.9], "t": [0.3, 0.1, 0.9, 0.5], "strike": [1.1, 0.9, 1.0, 0.8]},
    index=list("abcd"),
)
X = BOOK[["x1", "x2"]]


def family(dim):
    payoff = lambda x, strike: (x[:, 0] * x.mean(1) - strike).relu()
    problem = Problem(dim, 1.0, payoff, diffusion=0.2, region=regions.Box(0.7, 1.3), parameters={"strike": (0.8, 1.2)})
    return quick(problem, steps=2)


@pytest.fixture(scope="module")
def solution():
    return family(2)


def by_position(query, x=X):
    return query(BOOK.t.to_numpy(), x.to_numpy(), strike=BOOK.strike.to_numpy())


@given(st.permutations("abcd"), st.permutations("abcd"), st.permutations(["x1", "x2"]))
def test_the_order_of_labels_does_not_matter(solution, times, strikes, coordinates):
    for query in (solution, solution.gradient):
        answer = query(BOOK.t[times], X[coordinates], strike=BOOK.strike[strikes])
        np.testing.assert_array_equal(answer, by_position(query))


def test_strikes_sorted_apart_from_a_series_of_spots():
    solution = family(1)
    answer = solution(BOOK[["t"]].iloc[::-1], BOOK.x1, strike=BOOK.strike.sort_values())
    np.testing.assert_array_equal(answer, by_position(solution, BOOK.x1))


@pytest.mark.parametrize(
    ("x", "strike", "words"),
    [
        (X, BOOK.strike.reset_index(drop=True), "do not match.*strike.to_numpy"),
        (X, BOOK.strike.rename({"d": "e"}), "only one has the label 'd'"),
        (X, BOOK.strike[["a"]], "only one has the label 'b'"),
        (X.loc[["a"]], BOOK.strike[["b"]], "do not match"),
        (X.set_axis(list("aabb")), BOOK.strike.set_axis(list("abab")), "labels are repeated"),
        (BOOK[["x1", "strike"]], BOOK.strike, "`x` holds `strike`"),
    ],
)
def test_labels_that_do_not_match_are_refused(solution, x, strike, words):
    with pytest.raises(InputError, match=words):
        solution(0.5, x, strike=strike)


@pytest.mark.parametrize("x", [X.to_numpy(), X.iloc[0], X.iloc[:1]])
def test_two_orders_are_refused_where_x_gives_none(solution, x):
    with pytest.raises(InputError, match="`t` and `strike` have different indexes"):
        solution(BOOK.t, x, strike=BOOK.strike.sort_values())


def test_equal_indexes_and_plain_arrays_go_by_position(solution):
    book = BOOK.set_axis(list("aabb"))
    np.testing.assert_array_equal(solution(book.t, book[["x1", "x2"]], strike=book.strike), by_position(solution))
    np.testing.assert_array_equal(solution(BOOK.t, X.to_numpy(), strike=BOOK.strike), by_position(solution))


def test_one_labelled_point_serves_a_strip_of_parameters(solution):
    strip = solution(0.5, X.iloc[0].to_numpy(), strike=BOOK.strike.to_numpy())
    for point in (X.iloc[:1], X.iloc[0][["x2", "x1"]]):
        np.testing.assert_array_equal(solution(0.5, point, strike=BOOK.strike), strip)


def test_durations_are_not_taken_as_nanoseconds(solution):
    with pytest.raises(InputError, match="`t`.*durations"):
        solution(pd.to_timedelta(BOOK.t, "D"), X, strike=1.0)
