"""How the gauntlet draws, runs, judges and resumes."""

import inspect
import json
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ismart_dist import DivergenceError, ProblemError, benchmarks
from ismart_dist.benchmarks.gauntlet import draw, tally, trial
from ismart_dist.benchmarks.gauntlet.dice import Dice
from ismart_dist.benchmarks.gauntlet.formulas import DU, T, U, X, put, stated
from ismart_dist.cli import main

CHEAP = 8
"""A seed with a closed form."""


@given(st.integers(0, 999))
def test_a_new_option_changes_only_the_seeds_that_choose_it(seed):
    old = {"a": 1.0, "b": 2.0, "c": 0.5}
    assert Dice(seed).choose("kind", old | {"new": 1.0}) in ("new", Dice(seed).choose("kind", old))


def test_options_come_as_often_as_their_weights_say():
    chosen = [Dice(seed).choose("kind", {"a": 1.0, "b": 3.0, "never": 0.0}) for seed in range(1000)]
    assert set(chosen) == {"a", "b"} and chosen.count("b") == pytest.approx(750, abs=45)


def test_a_formula_becomes_a_function_that_asks_for_what_it_uses_and_keeps_the_dtype():
    weights = torch.tensor([1.0, 2.0], dtype=torch.float64)
    function = stated(put((weights * X).sin().sum(-1) + 0 * U + T * DU[:, 0], x=X / 2, t=3.0))
    assert list(inspect.signature(function).parameters) == ["x", "du"]
    value = function(torch.ones(4, 2), du=torch.ones(4, 2))
    torch.testing.assert_close(value, torch.full((4,), 3 + float((weights / 2).sin().sum())))
    assert stated(put(2 * X + 1, x=3.0)) == 7.0


def test_a_seed_gives_one_problem_which_is_also_a_built_in_one():
    first, case = draw(CHEAP), benchmarks.case("gauntlet", seed=CHEAP)
    assert torch.equal(first.x, draw(CHEAP).x) and torch.equal(case.reference(0.0, first.x), first.u)
    assert case.problem.fingerprint() == first.problem().fingerprint()


def fake_solver(monkeypatch, drawn, factor=1.0, **estimate):
    """Its u is right, and its gradient is `factor` times the right one."""

    class Fake(SimpleNamespace):
        def __call__(self, t, x):
            return drawn.u

    solution = Fake(gradient=lambda t, x: factor * drawn.du, summary={"estimate": estimate})
    monkeypatch.setattr(trial, "solve", lambda problem, settings: solution)


@pytest.mark.parametrize(
    ("factor", "bound", "reliable", "passes", "misleads"),
    [
        (1.02, 0.001, True, True, False),
        (1.1, 0.2, True, False, False),
        (1.1, 0.04, True, False, True),
        (1.1, 0.04, False, False, False),
        (1.1, None, True, False, False),
    ],
)
def test_verdicts(monkeypatch, factor, bound, reliable, passes, misleads):
    fake_solver(monkeypatch, drawn := draw(CHEAP), factor, upper=0.01, gradient_upper=bound, reliable=reliable)
    run = trial.trial(drawn, {})
    assert run["errors"] == pytest.approx({"u": 0, "shape": 0, "gradient": factor - 1})
    assert (tally.passes(run), tally.misleads(run)) == (passes, misleads)


def test_failures_are_counted_by_their_kind_and_bounds_by_their_size(monkeypatch):
    drawn, runs = draw(CHEAP), []
    for error in (DivergenceError("far"), ProblemError("no"), KeyError("bug")):
        monkeypatch.setattr(trial, "solve", lambda *_, error=error, **__: (_ for _ in ()).throw(error))
        runs.append(trial.trial(drawn, {}))
    for factor, bound in ((torch.nan, 1.0), (1.01, 0.005), (1.01, 0.02), (1.01, 0.5)):
        fake_solver(monkeypatch, drawn, factor, gradient_upper=bound, reliable=True)
        runs.append(trial.trial(drawn, {}))
    runs = [run | {"seed": seed, "seconds": 9.0 + seed} for seed, run in enumerate(runs)]
    longer = [runs[4] | {"errors": {"u": 0.0, "gradient": 0.004}}]
    text = "\n".join(tally.summary(runs, longer, 10.0))
    for words in (
        "passed: 3 of 7",
        "divergences: 2 (seeds 0 3)",
        "false refusals: 1 (seeds 1)",
        "crashes: 1 (seeds 2)",
        "∇u: above the error in 2 of 3 (67%), and also within 3 times it in 1 of 3",
        "worst 1.50; above 1.1 in 4 of 7",
        "the error of ∇u falls 2.50 times",
    ):
        assert words in text


def test_a_file_of_results_is_resumed_and_summed_up(tmp_path, capsys, monkeypatch):
    path = tmp_path / "scores.json"
    command = ["bench", "gauntlet", "--json", str(path), "--steps", "2", "--seeds"]
    assert main([*command, str(CHEAP)]) == 0
    (first,) = json.loads(path.read_text())["runs"]
    assert first["outcome"] == "solved" and 0 < first["errors"]["u"] < 10 and first["estimate"]["upper"] > 0

    budgets = []
    monkeypatch.setattr(trial, "solve", lambda problem, settings: budgets.append(settings["steps"]))
    assert main([*command, f"{CHEAP}-{CHEAP + 1}", "--gain"]) == 0
    record = json.loads(path.read_text())
    assert budgets == [8, 2, 8] and record["runs"][0] == first and len(record["runs"]) == len(record["longer"]) == 2

    capsys.readouterr()
    assert main(["bench", "gauntlet", "--json", str(path), "--summary"]) == 0
    assert tally.line(first) in capsys.readouterr().out and len(budgets) == 3
    assert main([*command, "0", "--seed", "1"]) == 2 and "another file" in capsys.readouterr().err
    assert json.loads(path.read_text()) == record


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (["gauntlet", "paper"], "alone"),
        (["gauntlet", "--summary"], "--json FILE"),
        (["gauntlet", "--set", "network.widht=3"], "network.width"),
        (["gauntlet", "--json", __file__], "another file"),
        (["paper", "--gain"], "for the gauntlet"),
    ],
)
def test_flags_that_do_not_fit_are_refused_before_any_run(words, remedy, capsys):
    assert main(["bench", *words]) == 2 and remedy in capsys.readouterr().err
