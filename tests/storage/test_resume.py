"""Runs that are killed, signalled, damaged or changed."""

import errno
import os
import random
import signal
import subprocess
import sys

import filelock
import pytest
import torch
from helpers import (
    ISMART,
    ROOT,
    WHAT,
    has_checkpoint,
    long,
    metrics_of,
    relative,
    run,
    slurm_tasks,
    solve_words,
    summary_of,
    torchrun,
    values_of,
    wait_for,
)

from ismart_dist.cli import main


@pytest.mark.parametrize(("method", "steps", "kills"), [("auto", 60, 6), long("auto", 200, 24), long("III", 110, 8)])
def test_sigkill_at_any_moment_changes_no_bit(method, steps, kills, tmp_path):
    keys = {"method": method, "output__checkpoint_steps": 3, "batch__paths": 2, "scheme__nodes": 6}
    assert main(solve_words(tmp_path / "whole", steps, **keys)) == 0
    done = run([sys.executable, ROOT / "tests" / "killer.py", kills, *solve_words(tmp_path / "broken", steps, **keys)])
    assert done.stdout.count("killed") == kills
    assert torch.equal(values_of(tmp_path / "broken"), values_of(tmp_path / "whole"))
    assert metrics_of(tmp_path / "broken") == metrics_of(tmp_path / "whole")


def test_a_damaged_checkpoint_falls_back_to_the_one_before(tmp_path, capsys):
    words = solve_words(tmp_path, output__checkpoint_steps=7)
    main(words)
    whole, rng = values_of(tmp_path), random.Random(0)
    for damage in ("cut", "flip"):
        newest = max((tmp_path / "checkpoints").glob("*.safetensors"))
        data = bytearray(newest.read_bytes())
        data[rng.randrange(len(data))] ^= 1
        newest.write_bytes(data[: len(data) // 2] if damage == "cut" else data)
        assert main(words) == 0 and "is damaged" in capsys.readouterr().err
        assert torch.equal(values_of(tmp_path), whole)


def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, monkeypatch, capsys):
    def full(descriptor):
        if (tmp_path / "run" / "checkpoints" / "step-0000000014.safetensors.partial").exists():
            raise OSError(errno.ENOSPC, "No space left on device")

    words = solve_words(tmp_path / "run", output__checkpoint_steps=7)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert main(words) == 2 and "No space left" in capsys.readouterr().err
    assert [path.name for path in (tmp_path / "run" / "checkpoints").iterdir()] == ["step-0000000007.safetensors"]
    assert main(words) == 0 and main(solve_words(tmp_path / "whole")) == 0
    assert torch.equal(values_of(tmp_path / "run"), values_of(tmp_path / "whole"))


def test_a_finished_run_stays_and_extends(tmp_path):
    main(solve_words(tmp_path))
    first = values_of(tmp_path)
    assert main(solve_words(tmp_path)) == 0 and torch.equal(values_of(tmp_path), first)
    assert main(solve_words(tmp_path, 40)) == 0 and summary_of(tmp_path)["steps"] == 40
    assert not torch.equal(values_of(tmp_path), first)


def test_a_folder_is_never_taken_from_another_run(tmp_path, capsys):
    main(solve_words(tmp_path, 2))
    before = (tmp_path / "solution.safetensors").read_bytes()
    for keys, words in [({"problem__sigma": 0.8}, "differs in diffusion"), ({"seed": 1}, "seed = 0, not 1")]:
        assert main(solve_words(tmp_path, 2, **keys)) == 2 and words in capsys.readouterr().err
    with filelock.FileLock(tmp_path / ".lock"):
        assert "Another process" in run([*ISMART, *solve_words(tmp_path, 2)], 2).stderr
    assert (tmp_path / "solution.safetensors").read_bytes() == before


def test_ctrl_c_leaves_a_usable_solution(tmp_path):
    process = subprocess.Popen([*ISMART, *solve_words(tmp_path, 10**6, output__checkpoint_steps=5)])
    wait_for(lambda: has_checkpoint(tmp_path))
    process.send_signal(signal.SIGINT)
    assert process.wait(100) == 130
    assert values_of(tmp_path).isfinite().all() and summary_of(tmp_path)["status"] == "interrupted"


@pytest.mark.long
def test_a_signal_to_one_rank_stops_all_and_a_dead_rank_ends_the_rest(tmp_path):
    def newest():
        return max((tmp_path / "checkpoints").glob("*.safetensors"), default=None)

    for number, codes in [(signal.SIGUSR1, [75, 75]), (signal.SIGTERM, [75, 75]), (signal.SIGKILL, [4, -9])]:
        before, tasks = newest(), slurm_tasks(solve_words(tmp_path, 10**6, output__checkpoint_steps=5))
        wait_for(lambda before=before: newest() != before)
        tasks[1].send_signal(number)
        assert [task.wait(100) for task in tasks] == codes
        assert number == signal.SIGKILL or newest().name == f"step-{summary_of(tmp_path)['steps']:010d}.safetensors"


@pytest.mark.long
def test_torchrun_restarts_recover(tmp_path):
    """A rank dies in each of two attempts, at a later step each time."""
    (tmp_path / "dying.py").write_text(f"""
import os, signal, sys
from pathlib import Path
from ismart_dist.cli import main
from ismart_dist.training.trainer import Trainer
attempt, step = int(os.environ["TORCHELASTIC_RESTART_COUNT"]), Trainer.step
def dying(self, progress):
    if attempt < 2 and self.world.rank == attempt % 2 and self.position.step == 4 + 5 * attempt:
        os.kill(os.getpid(), signal.SIGKILL)
    return step(self, progress)
Trainer.step = dying
Path({str(tmp_path)!r}, "attempt").write_text(str(attempt))
sys.exit(main())
""")
    run(
        [
            *torchrun(2, "--max-restarts=2"),
            tmp_path / "dying.py",
            *solve_words(tmp_path / "run", output__checkpoint_steps=3),
        ]
    )
    main(solve_words(tmp_path / "whole"))
    assert (tmp_path / "attempt").read_text() == "2"
    assert relative(values_of(tmp_path / "run"), values_of(tmp_path / "whole")) < 1e-3


@pytest.mark.long
def test_divergence_ends_every_rank(tmp_path):
    tasks = slurm_tasks(solve_words(tmp_path, 60, method="II", optimizer__rate=1e12, batch__paths=1))
    assert [task.wait(200) for task in tasks] == [3, 3]
    assert not (tmp_path / "solution.safetensors").exists()


@pytest.mark.long
def test_slow_gloo_workers_do_not_abort_a_finished_run(tmp_path):
    tasks = slurm_tasks(solve_words(tmp_path, 2), program=[sys.executable, ROOT / "tests" / "starved.py"])
    assert [task.wait(300) for task in tasks] == [0, 0]


@pytest.mark.parametrize(
    ("srun", "state", "status", "requeued"),
    [
        ("exit 75", "RUNNING", 75, True),
        ("exit 75", "CANCELLED", 75, False),
        ("exit 3", "RUNNING", 3, False),
        ("exit 143", "RUNNING", 143, False),
        ('touch "$ISMART_REQUEUE_MARKER"; exit 143', "RUNNING", 75, True),
    ],
)
def test_the_batch_script_requeues_only_after_a_warning(srun, state, status, requeued, tmp_path):
    (tools := tmp_path / "bin").mkdir()
    (tools / "srun").write_text(f"#!/bin/sh\n{srun}\n")
    (tools / "scontrol").write_text(f'#!/bin/sh\necho JobState={state} "$@"\n')
    for tool in tools.iterdir():
        tool.chmod(0o755)
    env = os.environ | {
        "VENV": str(tmp_path),
        "ISMART": str(ROOT),
        "SLURM_SUBMIT_DIR": str(tmp_path),
        "SLURM_JOB_ID": "7",
    }
    done = run(["bash", ROOT / "slurm" / "multi-node.sbatch", WHAT], status, env=env)
    assert ("requeue 7" in done.stdout) == requeued and not any(tmp_path.glob(".ismart-*"))
