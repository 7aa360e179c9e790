import json
import shutil

import numpy as np
import pytest
import torch
from helpers import ROOT, quick, relative, small_exact, small_problem

from ismart_dist import InputError, IsmartWarning, Problem, StorageError, benchmarks, load, regions, solve
from ismart_dist.files import read_tensors, write_tensors
from ismart_dist.storage import checkpoints
from ismart_dist.training import closing

X = small_problem().region.sample(24, 3, seed=5)


def test_numpy_in_numpy_out(trained):
    values = trained(np.zeros(24), X.numpy().astype(float))
    assert isinstance(values, np.ndarray) and values.dtype == np.float64
    np.testing.assert_allclose(values, trained(0.0, X), rtol=1e-6)
    assert trained.gradient(0, X.tolist()).shape == (24, 3)


def test_autograd_reaches_t_and_x_twice():
    solution = quick(small_problem(), steps=20, dtype="float64")
    t, x = torch.full((2,), 0.2, dtype=torch.float64, requires_grad=True), X[:2].double().requires_grad_()
    assert torch.autograd.gradcheck(solution, (t, x))
    assert torch.autograd.gradcheck(solution.gradient, (t, x))


@pytest.mark.parametrize(
    ("t", "x", "words"),
    [(0.0, X[:, :2], "one row a point"), ([0.0, 0.1], X, "`t` has shape"), (0.0, X / 0, "not finite")],
)
def test_bad_queries(trained, t, x, words):
    with pytest.raises(InputError, match=words):
        trained(t, x)


@pytest.mark.parametrize(
    ("t", "x", "flag"), [(0.7, X, "outside_time"), (-0.1, X, "outside_time"), (0.0, X + 30, "far")]
)
def test_stray_queries_are_flagged(trained, t, x, flag):
    assert not any(flags.any() for flags in trained.flags(0.2, X).values())
    assert trained.flags(t, x)[flag].all()
    with pytest.warns(IsmartWarning, match="outside"):
        trained(t, x)


def test_a_query_outside_the_domain_is_flagged():
    with pytest.warns(IsmartWarning, match="outside the domain"):
        quick(benchmarks.build("committor", dim=3), steps=1)(torch.zeros(1, 3))


@pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")
@pytest.mark.parametrize("stage", ["early", "late"])
def test_verify_finds_the_true_error(trained, stage):
    solution = trained if stage == "late" else quick(small_problem(), steps=15)
    check, exact = solution.verify(0.0, X), small_exact(0.0, X)
    error = exact - solution(0.0, X)
    assert 0.5 < check.error.norm() / error.norm() < 2
    assert (check.value - exact).norm() < 0.6 * error.norm()
    estimate, truth = solution.summary["estimate"], relative(solution(0.0, X), exact)
    # Late in so short a run the error is below the noise of the estimate, and test_verdict.py judges its bound.
    assert estimate["relative"] < 2.5 * truth and (0.4 * truth < estimate["relative"] or stage == "late")
    assert stage == "early" or check.reliable.all()


@pytest.mark.long
def test_small_batches_estimate_the_error_over_the_whole_region():
    """Four paths a batch, as at d = 1,000,000. The error lies in a fifth of the region, which two points miss."""
    problem = Problem(1, 0.1, lambda x: 1 + 0 * x[:, 0], diffusion=0.01, source=bump, region=regions.Box(-1, 1))
    x, ratios, covered = torch.linspace(-1, 1, 400)[:, None], [], 0
    t = 0.1 * torch.linspace(-0.9, 0.9, 400).clamp(min=0)[torch.arange(400) * 151 % 400]
    for seed in range(6):
        solution = quick(problem, steps=1, seed=seed, settings={"batch.starts": 4})
        estimate, true = solution.summary["estimate"], relative(solution(t, x), 1 - (0.1 - t) * bump(x))
        assert estimate["points"] >= 16
        ratios.append(estimate["relative"] / true)
        covered += estimate["upper"] >= true
    assert min(ratios) > 0.3 and covered >= 5


def bump(x):
    return torch.exp(-(x[:, 0] / 0.3).square())


def test_an_estimate_from_few_points_meets_no_tolerance(monkeypatch):
    monkeypatch.setattr(closing, "USUAL_POINTS", 2)  # as in a very high dimension, with no time for more
    with pytest.warns(IsmartWarning, match="budget ran out"):
        solution = quick(small_problem(), seconds=1e-3, tolerance=100.0, settings={"batch.starts": 4})
    assert solution.summary["tolerance_met"] is False and "only 2 points" in str(solution)


def test_verify_says_when_the_solution_is_too_poor():
    problem = Problem(3, 1.0, lambda x: (3 * x).sin().sum(-1), diffusion=0.5, source=lambda du: 3 * du.square().sum(-1))
    with pytest.warns(IsmartWarning, match="does not hold"):
        assert not quick(problem, steps=1).verify(0.0, X, paths=32).reliable.all()


def test_a_saved_solution_loads_to_the_same_values(trained, tmp_path):
    trained.save(tmp_path)
    assert torch.equal(load(tmp_path, small_problem())(0.1, X), trained(0.1, X))
    with pytest.raises(InputError, match="never imports code"):
        load(tmp_path)
    with pytest.raises(InputError, match="differs from this one in: diffusion"):
        load(tmp_path, small_problem(0.8))
    with pytest.warns(IsmartWarning, match="solution.1.safetensors"):
        quick(small_problem(), steps=1).save(tmp_path)
    assert torch.equal(load(tmp_path / "solution.1.safetensors", small_problem())(0.1, X), trained(0.1, X))


def test_a_later_format_is_refused(trained, tmp_path):
    trained.save(tmp_path)
    tensors, facts = read_tensors(tmp_path / "solution.safetensors", 99)
    write_tensors(tmp_path / "solution.safetensors", tensors, facts | {"format": 99})
    with pytest.raises(StorageError, match="Upgrade"):
        load(tmp_path, small_problem())


def test_the_solver_ignores_a_problems_name():
    named = benchmarks.build("hjb-1", dim=3)
    typed = Problem(
        3,
        1.0,
        lambda x: torch.log((1 + x.square().sum(-1)) / 2),
        diffusion=2**0.5,
        source=lambda du: du.square().sum(-1),
        region=regions.Line(-3, 3),
    )
    assert torch.equal(quick(named, steps=12)(0.0, X), quick(typed, steps=12)(0.0, X))


@pytest.mark.parametrize("name", ["1-auto", "1-pooled", "1-III", "2-stencil", "2-damped", "3-gradients", "3-kinked"])
def test_each_format_still_opens_and_resumes(name, tmp_path):
    """The folders in tests/stored were written by the release of their format. They are never regenerated."""

    folder = shutil.copytree(ROOT / "tests" / "stored" / f"format-{name}", tmp_path / "run")
    solution, known = load(folder), json.loads((folder / "values.json").read_text())
    np.testing.assert_allclose(solution(0.3, known["x"]), known["u"], rtol=1e-4)
    settings = json.loads((folder / "run.json").read_text())["settings"]
    stored = checkpoints.read_latest(folder / "checkpoints")
    resumed = solve(solution.problem, steps=settings["steps"] + 3, out=folder, settings=settings)
    assert resumed.summary["steps"] == settings["steps"] + 3
    assert 1e-5 < np.abs(resumed(0.3, known["x"]) - known["u"]).max() < 0.02  # it went on from those weights
    counts = [
        value
        for key, value in checkpoints.read_latest(folder / "checkpoints").groups["optimizer"].items()
        if "/step" in key
    ]
    assert counts and all(count == stored.facts["position"]["step"] + 3 for count in counts)  # and with that optimiser


def test_printing_and_plotting(trained):
    assert "estimated relative L2 error" in repr(trained) and "d = 3" in repr(trained)
    line = trained.plot().axes[0].lines[0]
    assert np.ptp(line.get_ydata()) > 0.1
