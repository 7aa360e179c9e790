"""A run that fails says so, and keeps what it has."""

import itertools
import os
import re
import resource
import signal
import subprocess
import sys
import tempfile

import pytest
import torch
from helpers import ISMART, WHAT, quick, run, slurm_tasks, small_problem, solve_words, summary_of

from ismart_dist import InputError, IsmartWarning, Problem, StorageError, benchmarks, load, regions
from ismart_dist.cli import main
from ismart_dist.solution.verdict import describe_estimate, failure
from ismart_dist.training import Settings, loop
from ismart_dist.training.controllers import batch
from ismart_dist.training.pilot import Pilot
from ismart_dist.training.trainer import Trainer, first_checkpoint


def before_step(monkeypatch, number, action):
    step = Trainer.step

    def patched(self, progress):
        if self.position.step == number:
            action()
        return step(self, progress)

    monkeypatch.setattr(Trainer, "step", patched)


def test_ctrl_c_keeps_the_run_and_then_stops_the_script(monkeypatch, tmp_path):
    before_step(monkeypatch, 11, lambda: signal.raise_signal(signal.SIGINT))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.warns(IsmartWarning, match="so far is kept in"), pytest.raises(KeyboardInterrupt) as caught:
        quick(small_problem(), steps=5000)
    with pytest.warns(IsmartWarning, match="interrupted after 12 steps"):
        kept = load(next(tmp_path.glob("ismart-*")), small_problem())
    assert kept(0.0, [[0.0] * 3]) == caught.value.solution(0.0, [[0.0] * 3])


def test_eval_warns_of_a_run_that_was_stopped_in_its_set_up(monkeypatch, tmp_path, capsys):
    probe = Pilot.has_corner
    monkeypatch.setattr(Pilot, "has_corner", lambda *given: (signal.raise_signal(signal.SIGINT), probe(*given))[1])
    assert main(solve_words(tmp_path)) == 130
    capsys.readouterr()
    (tmp_path / "x.csv").write_text("0.1,0.2,0.3\n")
    assert main(["eval", str(tmp_path), "--problem", WHAT, "--points", str(tmp_path / "x.csv"), "--t", "0"]) == 0
    assert "interrupted after 0 steps" in capsys.readouterr().err


def test_a_run_that_has_blown_up_says_so_at_the_solve_and_at_load(tmp_path):
    keys = {"optimizer.rate": 0.05, "batch.paths": 1, "scheme.nodes": 2}
    with pytest.warns(IsmartWarning, match="Do not use its values"):
        solution = quick(small_problem(), steps=8, method="I", out=tmp_path, settings=keys | {"network.width": 128})
    assert not solution.summary["estimate"]["reliable"]
    with pytest.warns(IsmartWarning, match="Do not use its values"):
        load(tmp_path, small_problem())


@pytest.mark.parametrize(("relative", "upper", "failed"), [(0.42, 2.2, True), (0.6, 0.7, True), (0.01, 0.05, False)])
def test_the_description_and_the_warning_agree_on_a_failure(relative, upper, failed):
    summary = {"estimate": {"relative": relative, "upper": upper, "points": 48, "reliable": True}}
    assert (failure(summary) is not None) == failed
    assert ("Do not use its values." in describe_estimate(summary)) == failed


def test_a_good_run_gives_no_warning(recwarn, tmp_path):
    quick(small_problem(), steps=150, out=tmp_path)
    load(tmp_path, small_problem())
    assert not [warning for warning in recwarn if warning.category is IsmartWarning]


def test_ranks_with_different_problems_are_refused(tmp_path):
    (tmp_path / "own.py").write_text(
        "import os\nfrom ismart_dist import Problem\n"
        "problem = Problem(2, 1.0, lambda x: x.sum(-1), diffusion=1.0 + int(os.environ['SLURM_PROCID']))"
    )
    words = ["solve", f"{tmp_path}/own.py:problem", "--steps", "2", "--out", str(tmp_path / "run")]
    tasks = slurm_tasks(words, stderr=subprocess.PIPE, text=True)
    assert "Rank 1 has another problem than rank 0: it differs in diffusion" in tasks[0].communicate(timeout=200)[1]
    assert [task.wait(200) for task in tasks] == [2, 2]


@pytest.mark.long
def test_a_step_function_as_g_trains_on_two_ranks(tmp_path):
    (tmp_path / "own.py").write_text(
        "from ismart_dist import Problem\nproblem = Problem(2, 1.0, lambda x: (x.mean(-1) > 0).float(), diffusion=1.0)"
    )
    tasks = slurm_tasks(["solve", f"{tmp_path}/own.py:problem", "--steps", "4", "--out", str(tmp_path / "run")])
    assert [task.wait(200) for task in tasks] == [0, 0] and summary_of(tmp_path / "run")["ranks"] == 2


def test_an_exception_in_a_users_function_leaves_a_checkpoint(monkeypatch, tmp_path):
    def terminal(x):
        if x.isfinite().all() and "BROKEN" in os.environ:  # the branch keeps it from being traced
            raise KeyError("no quote")
        return x.sum(-1).sin()

    problem, x = Problem(2, 1.0, terminal, diffusion=1.0), torch.ones(1, 2)
    with monkeypatch.context() as patch, pytest.raises(KeyError, match="no quote") as caught:
        before_step(patch, 17, lambda: patch.setenv("BROKEN", "1"))
        quick(problem, steps=30, out=tmp_path)
    assert "`terminal`" in caught.value.__notes__[0]
    assert [path.name for path in (tmp_path / "checkpoints").iterdir()] == ["step-0000000017.safetensors"]
    assert torch.equal(quick(problem, steps=30, out=tmp_path)(0.0, x), quick(problem, steps=30)(0.0, x))


def test_the_command_line_names_the_line_of_a_users_exception(tmp_path, capsys):
    (tmp_path / "own.py").write_text(
        "from ismart_dist import Problem\n"
        "problem = Problem(2, 1.0, 1.0, diffusion=1.0, source=lambda u: u * {True: 1}[bool(u.any()) and len(u) < 99])"
    )
    assert main(["solve", f"{tmp_path}/own.py:problem", "--out", str(tmp_path / "run")]) == 2
    assert re.fullmatch(r"error: KeyError: False.*`source`.*own.py, line 2.*\n", capsys.readouterr().err)


@pytest.mark.parametrize("text", ["{}", '{"format": 2}', '{"format": 2, "settings": {}, "fingerprint": null}'])
def test_a_description_without_its_keys_is_called_damaged(text, tmp_path):
    quick(small_problem(), steps=1, out=tmp_path)
    (tmp_path / "run.json").write_text(text)
    with pytest.raises(StorageError, match="is damaged"):
        quick(small_problem(), steps=2, out=tmp_path)


def test_a_full_standard_output_is_an_error_in_one_line():
    with open("/dev/full", "w") as full:
        done = subprocess.run([*ISMART, "list"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2 and re.fullmatch("error: .*No space left.*\n", done.stderr)


def test_the_memory_limit_is_applied_before_the_pilot(monkeypatch):
    monkeypatch.setattr(Pilot, "__init__", lambda *given: pytest.fail("the pilot ran"))
    with pytest.raises(InputError, match="Raise `memory_gb`"):
        quick(Problem(3_000_000, 1.0, lambda x: x[:, 0], diffusion=1.0, region=regions.Point(0.0)), memory_gb=1)


@pytest.mark.long
def test_a_cap_on_memory_gives_a_refusal():
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, 3 * 2**30))

    if torch.version.cuda or sys.platform != "linux":
        pytest.skip("a CUDA build does not start under the cap")
    done = run([*ISMART, "check", "hjb-2a", "--set", "problem.dim=10000000"], 2, preexec_fn=cap, env=os.environ)
    assert "memory_gb" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.long
def test_coordinates_are_pooled_above_a_million():
    problem, settings = benchmarks.build("hjb-2a", dim=2**20), Settings.from_keys({"scheme.nodes": 2})
    assert first_checkpoint(problem, settings, torch.device("cpu"), budget=2**31).spec["pooled"]


def test_a_run_that_overruns_its_seconds_says_why(monkeypatch):
    clock = itertools.count()  # every look at the clock takes a second
    monkeypatch.setattr(loop.time, "perf_counter", lambda: float(next(clock)))
    with pytest.warns(IsmartWarning, match=r"not the 3 s given \(.*set-up"):
        quick(small_problem(), seconds=3)


def test_an_extended_run_doubles_its_batch_as_a_whole_one_does(monkeypatch, tmp_path):
    monkeypatch.setattr(batch, "FIRST_DOUBLING", 15)
    keys = {"settings": {"batch.starts": None}, "out": tmp_path}
    first = quick(small_problem(), steps=15, **keys).summary["plan"]["grid"]["starts"]
    assert quick(small_problem(), steps=30, **keys).summary["plan"]["grid"]["starts"] == 2 * first
