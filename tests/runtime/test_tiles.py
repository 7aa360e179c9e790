"""A batch that is fused tile by tile, on one thread or on several, against the whole batch."""

from contextlib import contextmanager

import pytest
import torch
from helpers import small_problem
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import solve
from ismart_dist.runtime import Stager, rows_of_tile

TILE = 8


@contextmanager
def threads(count):
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(1)


def normals(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def staged(function, gives, compiles=True):
    stager = Stager(compiles=compiles, repeatable=True)
    stager.tile = TILE
    return stager, stager.stage("function", function, gives=gives)


def fused_whole(x, copies, common, number):
    moved = copies.view(-1, *x.shape) * x + common
    return moved.sin().sum(0) * number, moved.flatten(0, 1).cos()


def partly_torchs(x, copies, common, number):
    return fused_whole(x.sort(1).values, copies, common, number)


@pytest.mark.parametrize("function", [fused_whole, partly_torchs])
@settings(max_examples=6)
@given(counts=st.lists(st.integers(1, 5), min_size=3, max_size=3), copies=st.integers(1, 3), lanes=st.integers(1, 3))
def test_one_fused_tile_serves_any_number_of_them(function, counts, copies, lanes):
    stager, run = staged(function, "rows")
    for seed, count in enumerate(counts):
        rows = count * TILE
        arguments = normals(rows, 3, seed=seed), normals(copies * rows, 3, seed=9), normals(1, 3), normals()
        with threads(lanes):
            torch.testing.assert_close(run(*arguments), function(*arguments))
    assert stager.compiled["function"] == 1


@pytest.mark.parametrize("lanes", [1, 2])
def test_sums_are_the_same_to_the_last_bit_at_the_calls_that_are_checked_and_on_any_threads(lanes):
    def sums(x, common):
        return (x * common).square().sum(), [x.T @ x.sin(), None]

    (stager, run), arguments = staged(sums, "sums"), (normals(6 * TILE, 7), normals(1, 7))
    first = run(*arguments)
    torch.testing.assert_close(first, sums(*arguments))
    with threads(lanes):
        for _ in range(70):
            torch.testing.assert_close(run(*arguments), first, rtol=0, atol=0)
    assert stager.compiled["function"] == 1


@pytest.mark.parametrize("compiles", [False, True])
def test_a_result_in_another_order_reaches_the_next_function_as_it_was_left(compiles):
    _, spread = staged(lambda x: x.repeat_interleave(3, 0), "rows", compiles)
    _, collect = staged(lambda x, spread: spread.view(len(x), 3, -1).sum(1), "rows", not compiles)
    x = normals(4 * TILE, 2)
    for _ in range(3):
        torch.testing.assert_close(collect(x, spread(x)), 3 * x)


def test_a_tile_is_never_too_small_to_pay():
    assert [rows_of_tile(384, 2, count) for count in (1, 2, 3, 8, 64)] == [384, 192, 192, 48, 48]
    assert [rows_of_tile(16, width, 8) for width in (10, 1000, 100_000)] == [16, 8, 2]


def test_a_run_in_tiles_is_the_run_on_one_thread():
    problem, keys = small_problem(), {"compile": "always", "batch.starts": 64, "scheme.targets": "gradients"}
    x, found = normals(20, 3), []
    for count in (1, 2):
        with threads(count):
            solution = solve(problem, steps=15, settings=keys)
        assert solution.summary["compiled_graphs"] and not solution.summary["replayed"]["refused"]
        found.append(solution.gradient(0.0, x))
    torch.testing.assert_close(*found, rtol=0, atol=1e-3)
