"""Compiled steps against plain ones, and the ways back to plain."""

import os
import sys

import numpy as np
import pytest
import torch
from helpers import quick, relative, run, small_problem, solve_words, summary_of, torchrun, values_of
from hypothesis import given
from hypothesis import strategies as st

from ismart_dist import IsmartWarning, Problem
from ismart_dist.cli import main
from ismart_dist.runtime import Compiler, compiler
from ismart_dist.training import Settings


def test_the_steps_of_a_solve_trace_whole_and_match_plain_ones(monkeypatch):
    """Without the C++ compiler, whose minute the next test spends."""
    monkeypatch.setattr("torch._inductor.compile", lambda graph, *_, **__: graph)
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


UNTRACEABLE = {
    "branch": lambda x: x[:, 0] if x.max() > 0 else x[:, 1],
    "numpy": lambda x: torch.from_numpy(np.sin(x.numpy()[:, 0])),
    "random": lambda x: x[:, 0] + 0 * torch.rand(len(x)),
}


@pytest.mark.parametrize("name", UNTRACEABLE)
def test_a_function_that_cannot_be_traced_is_never_frozen(name):
    said, (first, second) = [], small_problem().region.sample(8, 3).chunk(2)
    fused = Compiler(said.append).fuse(name, UNTRACEABLE[name])
    for x in (first, -second.abs()):
        assert torch.equal(fused(x), UNTRACEABLE[name](x))
    assert len(said) == 1 and ("random numbers" if name == "random" else "leaves torch") in said[0]


def test_a_solve_goes_on_when_the_problem_cannot_be_traced():
    problem = Problem(3, 1.0, UNTRACEABLE["branch"], diffusion=1.0)
    x = problem.region.sample(9, 3)
    with pytest.warns(IsmartWarning, match="could not be compiled"):
        tried = quick(problem, steps=5, compile="always")
    torch.testing.assert_close(tried(0.0, x), quick(problem, steps=5)(0.0, x))


def test_a_graph_that_computes_something_else_is_dropped(monkeypatch):
    monkeypatch.setattr(compiler, "_build", lambda *_: lambda leaves: leaves[0].cos())
    said, x = [], torch.linspace(0, 3, 9)
    assert torch.equal(Compiler(said.append).fuse("sine", torch.sin)(x), x.sin()) and "differ" in said[0]


def test_a_small_output_is_not_judged_by_a_large_one(monkeypatch):
    def step(x):
        return x + 1, 1e-3 * x.sin()

    monkeypatch.setattr(compiler, "_build", lambda *_: lambda leaves: (leaves[0] + 1, 2e-3 * leaves[0].sin()))
    said, x = [], torch.linspace(95, 105, 9)
    assert torch.equal(Compiler(said.append).fuse("step", step)(x)[1], step(x)[1]) and "differ" in said[0]


@given(st.integers(1, 6), st.integers(-9, 9), st.sampled_from([None, 0, 1, -1]))
def test_our_roll_is_torchs(length, shift, dim):
    x = torch.arange(3 * length).view(3, length)
    assert torch.equal(
        compiler._roll(x, [shift], None if dim is None else [dim]),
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
