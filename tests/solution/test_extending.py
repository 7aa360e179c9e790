"""A finished solution stays until a better finished one replaces it."""

import shutil
import signal
import sys

import pytest
import torch
from helpers import ROOT, quick, run, small_problem, solve_words, summary_of, values_of

from ismart_dist import DivergenceError, Interrupted, IsmartWarning
from ismart_dist.cli import main
from ismart_dist.training.trainer import Trainer

OFTEN = {"settings": {"output.checkpoint_steps": 2}}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    quick(small_problem(), steps=30, out=(folder := tmp_path_factory.mktemp("first")))
    return folder


@pytest.fixture
def folder(first, tmp_path):
    return shutil.copytree(first, tmp_path / "run")


def kept_files(folder):
    names = "solution.safetensors", "summary.json", "checkpoints/step-0000000030.safetensors"
    return [(folder / name).read_bytes() for name in names]


def extend(folder, monkeypatch, at, action, steps=60):
    step = Trainer.step

    def patched(self, progress):
        rate = step(self, progress)
        if self.position.step == at:
            action(self)
        return rate

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "step", patched)
        return quick(small_problem(), steps=steps, out=folder, **OFTEN)


def shift(amount):
    return lambda trainer: [
        weight.data.add_(amount) for weight in trainer.engine.weights().values() if weight.ndim == 2
    ]


@pytest.mark.parametrize(("number", "raised"), [(signal.SIGTERM, Interrupted), (signal.SIGINT, KeyboardInterrupt)])
def test_a_signal_leaves_the_finished_solution_and_its_checkpoint(number, raised, first, folder, monkeypatch):
    with pytest.warns(IsmartWarning, match="solution of 30 steps stays"), pytest.raises(raised):
        extend(folder, monkeypatch, 39, lambda trainer: signal.raise_signal(number))
    assert kept_files(folder) == kept_files(first)
    assert quick(small_problem(), steps=60, out=folder).summary["steps"] == summary_of(folder)["steps"] == 60
    assert len(list((folder / "checkpoints").iterdir())) == 2


def test_a_worse_extension_is_set_aside_and_the_next_goes_on_from_the_better_one(first, folder, monkeypatch):
    with pytest.warns(IsmartWarning, match="to 40 steps gave a worse solution"):
        returned = extend(folder, monkeypatch, 40, shift(0.05), steps=40)
    assert kept_files(folder) == kept_files(first) and returned.summary["steps"] == 30
    assert torch.equal(returned(0.1, small_problem().region.sample(50, 3, dtype=torch.float64)), values_of(first))
    with pytest.warns(IsmartWarning, match="gave a worse solution"):
        assert quick(small_problem(), steps=40, out=folder).summary["steps"] == 30
    assert quick(small_problem(), steps=43, out=folder).summary["steps"] == 43
    assert (values_of(folder) - values_of(first)).abs().max() < 0.03


def test_an_extension_that_diverges_is_forgotten(first, folder, monkeypatch):
    def wreck(trainer):
        shift(1e30)(trainer)
        trainer._kept.clear()  # else the run would go back, and recover

    with pytest.raises(DivergenceError, match="solution of 30 steps stays"):
        extend(folder, monkeypatch, 39, wreck)
    assert kept_files(folder) == kept_files(first)
    assert max((folder / "checkpoints").iterdir()).name == "step-0000000030.safetensors"


@pytest.mark.long
def test_kills_during_an_extension_change_no_bit(tmp_path):
    for name in ("whole", "broken"):
        assert main(solve_words(tmp_path / name, 20, output__checkpoint_steps=3)) == 0
    assert main(solve_words(tmp_path / "whole", 110, output__checkpoint_steps=3)) == 0
    words = solve_words(tmp_path / "broken", 110, output__checkpoint_steps=3)
    assert "killed" in run([sys.executable, ROOT / "tests" / "killer.py", 12, *words]).stdout
    assert torch.equal(values_of(tmp_path / "broken"), values_of(tmp_path / "whole"))
