"""Compiled steps against plain ones, and the ways back to plain."""

import os
import sys

import pytest
import torch
from helpers import quick, relative, run, small_problem, solve_words, summary_of, torchrun, values_of
from hypothesis import given
from hypothesis import strategies as st

from ismart_dist.cli import main
from ismart_dist.paths.field import value_and_gradient
from ismart_dist.runtime import Stager, private
from ismart_dist.runtime.staging import inductor
from ismart_dist.training import Settings


def test_the_steps_of_a_solve_trace_whole_and_match_plain_ones(monkeypatch):
    """Without the C++ compiler, whose minute the next test spends."""
    monkeypatch.setattr(private, "inductor", lambda graph, *_: graph)
    plain, fused = (quick(small_problem(), steps=20, compile=way) for way in ("never", "always"))
    x = small_problem().region.sample(50, 3)
    assert fused.summary["compiled_graphs"] == 2 and relative(fused(0.1, x), plain(0.1, x)) < 1e-3


@pytest.mark.long
def test_compiled_runs_match_plain_ones_resume_exactly_and_keep_rank_parity(tmp_path):
    """All four runs have chunks of 20 paths, so two graphs serve them all from the cache."""
    keys = {"batch__starts": 20, "scheme__nodes": 5, "output__checkpoint_steps": 7}
    assert main(solve_words(tmp_path / "plain", **keys)) == 0
    words = solve_words(tmp_path / "fused", compile="always", **keys)
    assert main(words) == 0
    whole = values_of(tmp_path / "fused")
    assert [summary_of(tmp_path / name)["compiled_graphs"] for name in ("plain", "fused")] == [0, 2]
    assert 0 < relative(whole, values_of(tmp_path / "plain")) < 1e-3

    max((tmp_path / "fused" / "checkpoints").iterdir()).unlink()  # back to step 14, within a round
    assert main(words) == 0 and torch.equal(values_of(tmp_path / "fused"), whole)

    keys["batch__starts"] = 40
    assert main(solve_words(tmp_path / "one", **keys)) == 0
    run([*torchrun(2), "-m", "ismart_dist", *solve_words(tmp_path / "two", compile="always", **keys)])
    assert summary_of(tmp_path / "two")["compiled_graphs"] == 2
    assert relative(values_of(tmp_path / "two"), values_of(tmp_path / "one")) < 1e-3


@pytest.mark.long
def test_without_a_compiler_the_run_says_so_and_is_the_plain_one(tmp_path):
    env = os.environ | {"CXX": str(tmp_path / "absent"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path / "cache")}
    done = run([sys.executable, "-m", "ismart_dist", *solve_words(tmp_path / "tried", 5, compile="always")], env=env)
    assert "no C++ compiler" in done.stderr and "Traceback" not in done.stderr
    assert main(solve_words(tmp_path / "plain", 5)) == 0
    assert torch.equal(values_of(tmp_path / "tried"), values_of(tmp_path / "plain"))


@pytest.mark.parametrize(
    "wrong", [lambda x: (x.cos(), 1e-3 * x.sin()), lambda x: (x + 1, 2e-3 * x.sin())], ids=["large", "small"]
)
def test_kernels_with_a_wrong_output_are_dropped(wrong, monkeypatch):
    monkeypatch.setattr(private, "inductor", lambda *_: wrong)
    said, x = [], torch.linspace(95, 105, 9)
    staged = Stager(compiles=True, report=said.append).stage("step", lambda x: (x + 1, 1e-3 * x.sin()))
    assert all(torch.equal(torch.stack(staged(x)), torch.stack([x + 1, 1e-3 * x.sin()])) for _ in range(2))
    assert len(said) == 1 and "differ" in said[0]


@pytest.mark.long
def test_inductor_compiles_a_gradient_that_reads_live_weights():
    weight, stager = torch.ones(3), Stager(compiles=True)
    staged = stager.stage("slope", lambda x: value_and_gradient(lambda t, x: x.roll(1, 1).sin() @ weight, x, x)[1])
    for x in torch.randn(3, 5, 3, generator=torch.Generator().manual_seed(0)):
        weight += x[0]
        torch.testing.assert_close(staged(x), x.cos() * weight.roll(-1))
    assert stager.compiled["slope"] == 1


@given(st.integers(1, 6), st.integers(-9, 9), st.sampled_from([None, 0, 1, -1]))
def test_our_roll_is_torchs(length, shift, dim):
    x = torch.arange(3 * length).view(3, length)
    assert torch.equal(
        inductor._roll(x, [shift], None if dim is None else [dim]),
        x.roll(shift, dim or 0) if dim is not None else x.roll(shift),
    )


@pytest.mark.parametrize(
    ("keys", "done", "compiles"),
    [
        ({}, (0, 0), False),
        ({"seconds": 300}, (0, 0), False),
        ({"seconds": 1000}, (0, 0), True),
        ({"seconds": 1000}, (9000, 250), False),
        ({"steps": 500}, (0, 0), False),
        ({"steps": 50_000}, (49_990, 900), True),
        ({"steps": 50_000, "seconds": 20}, (0, 0), False),
        ({"tolerance": 0.1}, (0, 0), False),
        ({"seconds": 1000, "compile": "never"}, (0, 0), False),
    ],
)
def test_only_a_long_run_compiles(keys, done, compiles):
    assert Settings.from_keys(keys).compiles(100, *done) == compiles


def test_a_small_problem_compiles_only_when_told():
    assert not Settings.from_keys({"seconds": 1000}).compiles(20, 0, 0)
    assert Settings.from_keys({"seconds": 300, "compile": "always"}).compiles(20, 0, 0)
