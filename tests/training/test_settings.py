"""Presets on a problem of one's own, settings that a method does not read, and the settings of stored runs."""

import json
import shutil

import numpy as np
import pytest
import torch
from helpers import ROOT, WHAT, flags, small_problem, summary_of, values_of
from hypothesis import assume, given
from hypothesis import strategies as st

from ismart_dist import InputError, load, solve
from ismart_dist.cli import main
from ismart_dist.cli.sources import resolve
from ismart_dist.training import Settings
from ismart_dist.training.configs import preset_settings, presets

pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")
METHODS = ("auto", "I", "II", "III")
RESUMED = [0.21864481, 0.31866756, 0.32141519, 0.31049961]
READERS = {
    ("scheme.time_step", 0.1): "II",
    ("scheme.regressed", 2): "II",
    ("scheme.alpha", 0.5): "III",
    ("scheme.gradient", "difference"): "I III",
    ("batch.reuse", 10): "I III",
    ("network.symmetry", False): "auto",
    ("scheme.targets", "values"): "auto",
    ("scheme.lookahead", 0.1): "I II III",
    ("network.layer_norm", True): "I II III",
    ("optimizer.momentum", 0.2): "I II III",
    ("defaults", "fixed"): "I II III",
    ("scheme.nodes", 3): "auto I II III",
}


@pytest.mark.parametrize(("key", "value"), READERS)
def test_a_setting_is_refused_by_just_those_methods_that_do_not_read_it(key, value):
    readers = READERS[key, value].split()
    for method in METHODS:
        if method in readers:
            assert Settings.from_keys({"method": method, key: value}).dotted()[key] == value
            continue
        with pytest.raises(InputError, match=f"`{key}` would have no effect: with method={method}, .*={readers[0]}"):
            Settings.from_keys({"method": method, key: value})


@pytest.mark.parametrize(
    "keys",
    [
        {"scheme.radius": 2.0},
        {"scheme.moved": 0.5},
        {"scheme.nodes": 4, "scheme.time_step": 0.1},
        {"optimizer.momentum": 0.5, "optimizer.name": "soap"},
    ],
)
def test_a_setting_that_another_one_overrules_is_refused(keys):
    with pytest.raises(InputError, match=f"`{next(iter(keys))}` would have no effect"):
        solve(small_problem(), method="II", settings=keys)


@given(st.sampled_from([None, *presets()]), st.sampled_from(METHODS))
def test_what_a_run_lists_gives_the_same_settings_again(preset, method):
    assume(preset is None or method != "auto")
    settings = Settings.from_keys({"preset": preset, "method": method})
    assert Settings.from_keys(settings.dotted()).dotted() == settings.dotted()
    assert Settings.from_keys(settings.tables()).dotted() == settings.dotted()


@pytest.mark.parametrize("preset", presets())
def test_a_preset_sets_only_what_its_method_reads(preset):
    assert Settings.from_keys(preset_settings(preset)) == resolve(preset, {}).settings


def test_a_preset_applies_to_a_problem_of_ones_own_from_python_a_flag_and_a_config(tmp_path, monkeypatch):
    small = {"batch.starts": 4, "network.width": 8, "device": "cpu", "output.progress": False}
    first = solve(small_problem(), steps=3, preset="paper/hjb-2a", settings=small, out=tmp_path / "python")
    assert first.summary["settings"] == resolve("paper/hjb-2a", small | {"steps": 3}).settings.dotted()
    assert (
        main(["solve", WHAT, "--preset", "paper/hjb-2a", "--steps", "3", "--out", str(tmp_path), *flags(**small)]) == 0
    )
    assert torch.equal(values_of(tmp_path), values_of(tmp_path / "python"))

    monkeypatch.chdir(ROOT)
    (tmp_path / "own.toml").write_text(f"preset = 'paper/hjb-2a'\nproblem = '{WHAT}'\nseconds = 5")
    other = {"problem": "tests/helpers.py:small_problem", "seconds": 5}
    for job in (resolve(str(tmp_path / "own.toml"), {}), resolve("paper/hjb-2a", other)):
        assert (job.case.problem.dim, job.settings.scheme.alpha, job.settings.steps) == (3, 0.99, None)
    with pytest.raises(InputError, match="Did you mean 'paper/hjb-2a'"):
        solve(small_problem(), preset="paper/hjb2a")


def test_a_stored_run_keeps_its_defaults_under_the_call_that_began_it_and_under_its_config(tmp_path, capsys):
    """`RESUMED` is what commit cc6fe39 gives after the same call."""
    stored = ROOT / "tests" / "stored" / "format-1-III"
    x, (first, second) = json.loads((stored / "values.json").read_text())["x"], (tmp_path / name for name in "ab")
    own = {"network.width": 8, "network.depth": 2, "batch.starts": 16, "batch.paths": 2, "output.progress": False}
    problem = load(shutil.copytree(stored, first)).problem
    resumed = solve(problem, steps=45, method="III", settings=own, device="cpu", out=first)
    np.testing.assert_allclose(resumed(0.3, x), RESUMED, rtol=1e-5)

    words = ["solve", str(shutil.copytree(stored, second) / "config.toml"), "--out", str(second), *flags(device="cpu")]
    assert main([*words, *flags(scheme__time_step=0.1)]) == 2 and "no effect" in capsys.readouterr().err
    assert main([*words, "--steps", "45"]) == 0
    assert summary_of(second)["settings"] == resumed.summary["settings"]
    with pytest.raises(InputError, match="defaults = fixed, not fitted"):
        solve(problem, steps=50, method="III", settings=own, defaults="fitted", out=first)


def test_a_stored_run_with_a_setting_that_it_never_read_resumes_without_it(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "format-3-kinked", tmp_path / "run")
    description = json.loads((folder / "run.json").read_text())
    description["settings"]["scheme.time_step"] = 0.1
    (folder / "run.json").write_text(json.dumps(description))
    assert main(["solve", str(folder / "config.toml"), "--out", str(folder)]) == 0
    assert "scheme.time_step" not in json.loads((folder / "run.json").read_text())["settings"]
