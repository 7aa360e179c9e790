"""Folders that past releases wrote open with their values unchanged, and say so if those were wrong."""

import json
import shutil
import warnings

import numpy as np
import pytest
from helpers import ROOT, long_unless, quick
from stored.stored_problems import NETWORKS, PROBLEMS, market, put

from ismart_dist import InputError, IsmartWarning, load, solve

pytestmark = pytest.mark.filterwarnings("ignore:This run", "ignore:Some points")
WRONG = {
    "wrong-exercise": "could not stop at T",
    "wrong-control": "best control was not found",
    "wrong-terminal": "another function than `terminal`",
    "wrong-coupon": "exercise at any time",
    "wrong-dates": "listed twice",
}


def folder_of(name):
    return ROOT / "tests" / "stored" / f"format-3-{name}"


def check_values(folder, name):
    with warnings.catch_warnings(record=True, action="always") as said:
        solution = load(folder, PROBLEMS[name](), network=NETWORKS.get(name))
    faults = [str(one.message) for one in said if "earlier release" in str(one.message)]
    assert len(faults) == (name in WRONG) and all(WRONG[name] in fault for fault in faults)
    known = json.loads((folder_of(name) / "values.json").read_text())
    queries = {"u": solution, "du": solution.gradient} | ({"a": solution.control} if name == "control" else {})
    for key, query in queries.items():
        found = [query(t, np.float32(known["x"]), **known["parameters"]) for t in known["t"]]
        np.testing.assert_allclose(found, known[key], rtol=1e-4, atol=1e-5)
    return solution


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_solution_opens_unchanged_and_again_once_saved(name, tmp_path):
    check_values(folder_of(name), name).save(tmp_path)
    check_values(tmp_path, name)


def resume(name, folder, more):
    settings = json.loads((folder_of(name) / "run.json").read_text())["settings"]
    if not (folder / "run.json").exists():
        shutil.copytree(folder_of(name), folder, dirs_exist_ok=True)
    return solve(PROBLEMS[name](), steps=30 + more, out=folder, settings=settings, network=NETWORKS.get(name))


@pytest.mark.parametrize("name", long_unless(["masks", "dates", "own", "control"], "own"))
def test_a_run_goes_on_twice(name, tmp_path):
    for more in (2, 4):
        resume(name, tmp_path, more)
        assert (tmp_path / "checkpoints" / f"step-{30 + more:010d}.safetensors").exists()
    load(tmp_path, PROBLEMS[name](), network=NETWORKS.get(name))


def test_a_wrong_run_does_not_go_on_and_still_opens(tmp_path):
    with pytest.raises(InputError, match="could not stop at T"):
        resume("wrong-exercise", tmp_path, 2)
    assert not check_values(tmp_path, "wrong-exercise").summary["estimate"]["reliable"]


def test_another_problem_is_still_refused():
    with pytest.raises(InputError, match="differs from this one in: terminal"):
        load(folder_of("masks"), market(put, 2))


def test_a_wrong_solution_as_a_start_hands_on_no_fault():
    with pytest.warns(IsmartWarning, match="earlier release"):
        start = load(folder_of("wrong-terminal"), PROBLEMS["wrong-terminal"]())
    assert quick(PROBLEMS["wrong-terminal"](), steps=1, start=start)(1.0, [[105.0, 85.0]]) == 0
