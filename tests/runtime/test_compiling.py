"""Compiled steps against plain ones, and the ways back to plain."""

import os
import sys

import pytest
import torch
from helpers import quick, relative, run, small_problem, solve_words, summary_of, torchrun, values_of

from ismart_dist.cli import main
from ismart_dist.paths.field import value_and_gradient
from ismart_dist.runtime import Stager, private
from ismart_dist.runtime.staging import inductor
from ismart_dist.runtime.staging.recording import record
from ismart_dist.training import Settings


def test_the_steps_of_a_solve_are_fused_and_match_plain_ones():
    plain, fused = (quick(small_problem(), steps=20, compile=way) for way in ("never", "always"))
    x = small_problem().region.sample(50, 3)
    assert fused.summary["compiled_graphs"] == 9  # five of training, and four that only the estimate needs
    assert 0 < relative(fused(0.1, x), plain(0.1, x)) < 1e-3
    assert fused.summary["estimate"]["relative"] == pytest.approx(plain.summary["estimate"]["relative"], rel=0.02)


@pytest.mark.long
def test_compiled_runs_match_plain_ones_resume_exactly_and_keep_rank_parity(tmp_path):
    keys = {"batch__starts": 20, "scheme__nodes": 5, "output__checkpoint_steps": 7}
    assert main(solve_words(tmp_path / "plain", **keys)) == 0
    words = solve_words(tmp_path / "fused", compile="always", **keys)
    assert main(words) == 0
    whole = values_of(tmp_path / "fused")
    assert summary_of(tmp_path / "plain")["compiled_graphs"] == 0 < summary_of(tmp_path / "fused")["compiled_graphs"]
    assert 0 < relative(whole, values_of(tmp_path / "plain")) < 1e-3

    max((tmp_path / "fused" / "checkpoints").iterdir()).unlink()  # back to step 14, within a round
    assert main(words) == 0 and torch.equal(values_of(tmp_path / "fused"), whole)

    keys["batch__starts"] = 40
    assert main(solve_words(tmp_path / "one", **keys)) == 0
    run([*torchrun(2), "-m", "ismart_dist", *solve_words(tmp_path / "two", compile="always", **keys)])
    assert summary_of(tmp_path / "two")["compiled_graphs"]
    assert relative(values_of(tmp_path / "two"), values_of(tmp_path / "one")) < 1e-3


@pytest.mark.long
def test_without_a_compiler_the_run_says_so_and_is_the_plain_one(tmp_path):
    env = os.environ | {"CC": str(tmp_path / "absent"), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    done = run([sys.executable, "-m", "ismart_dist", *solve_words(tmp_path / "tried", 5, compile="always")], env=env)
    assert "no C compiler" in done.stderr and "Traceback" not in done.stderr
    assert main(solve_words(tmp_path / "plain", 5)) == 0
    assert torch.equal(values_of(tmp_path / "tried"), values_of(tmp_path / "plain"))


@pytest.mark.parametrize(
    "wrong", [lambda x: (x.cos(), 1e-3 * x.sin()), lambda x: (x + 1, 2e-3 * x.sin())], ids=["large", "small"]
)
def test_inductors_kernels_with_a_wrong_output_are_dropped(wrong, card, monkeypatch):
    monkeypatch.setattr(private, "inductor", lambda *_: wrong)
    said, x = [], torch.linspace(95, 105, 9)
    staged = Stager(compiles=True, report=said.append).stage("step", lambda x: (x + 1, 1e-3 * x.sin()))
    assert all(torch.equal(torch.stack(staged(x)), torch.stack([x + 1, 1e-3 * x.sin()])) for _ in range(2))
    assert len(said) == 1 and "differ" in said[0]


@pytest.mark.long
def test_inductor_compiles_a_gradient_that_reads_live_weights():
    weight, (first, *later) = torch.ones(3), torch.randn(3, 5, 3, generator=torch.Generator().manual_seed(0))
    recording = record(lambda x: value_and_gradient(lambda t, x: x.sin() @ weight, x, x)[1:], [first])[1]
    kernels = inductor.compiled(recording, [first])
    for x in later:
        weight += x[0]
        torch.testing.assert_close(kernels(x, *recording.captured)[0], x.cos() * weight)


@pytest.mark.parametrize(
    ("keys", "seconds_used", "on_cpu", "on_gpu"),
    [
        ({}, 0, True, False),
        ({"seconds": 10}, 0, False, False),
        ({"seconds": 1000}, 0, True, True),
        ({"seconds": 1000}, 990, False, False),
        ({"steps": 500}, 0, False, False),
        ({"steps": 50_000}, 900, True, True),
        ({"steps": 50_000, "seconds": 10}, 0, False, False),
        ({"tolerance": 0.1, "seconds": 1000}, 0, True, False),
        ({"seconds": 1000, "compile": "never"}, 0, False, False),
        ({"steps": 3, "compile": "always"}, 0, True, True),
    ],
)
def test_only_a_run_that_wins_it_back_compiles(keys, seconds_used, on_cpu, on_gpu):
    assert [Settings.from_keys(keys).compiles(gpu, seconds_used) for gpu in (False, True)] == [on_cpu, on_gpu]


def test_a_fused_run_on_gradients_resumes_exactly_although_no_trial_paths_come_first(tmp_path):
    words = solve_words(tmp_path, compile="always", scheme__targets="gradients", output__checkpoint_steps=7)
    assert main(words) == 0
    whole = values_of(tmp_path)
    assert not summary_of(tmp_path)["replayed"]["refused"]
    max((tmp_path / "checkpoints").iterdir()).unlink()
    assert main(words) == 0 and torch.equal(values_of(tmp_path), whole)
