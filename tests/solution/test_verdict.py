"""The lines with which a run ends, and the estimate behind them."""

import json

import pytest
import torch
from helpers import ROOT, long, quick, relative, small_exact, small_problem

from ismart_dist import Problem, Reflecting, domains, regions
from ismart_dist.paths.field import value_and_gradient
from ismart_dist.paths.walker import Walker
from ismart_dist.solution.verdict import describe_estimate
from ismart_dist.training import loop
from ismart_dist.training.schedule import MOST_ESTIMATE_SHARE

pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")


def test_the_bounds_hold_the_errors_and_are_near_them(trained):
    """So short a run has few paths for its estimate, and one bound in five or so falls a little short."""
    x, ratios = small_problem().region.sample(500, 3, seed=7), []
    u, du = value_and_gradient(small_exact, 0.0, x)
    for solution in (trained, *(quick(small_problem(), steps=250, seed=seed) for seed in range(1, 5))):
        estimate, error = solution.summary["estimate"], relative(solution(0.0, x), u)
        ratios.append([estimate["upper"] / error, estimate["gradient_upper"] / relative(solution.gradient(0.0, x), du)])
    ratios = torch.tensor(ratios)
    assert (ratios.median(0).values > 1).all() and ratios.min() > 0.7 and ratios.max() < 3


def test_a_run_ends_with_its_figures_its_limit_and_one_next_step(trained):
    text = repr(trained)
    for key in ("relative", "upper", "gradient", "gradient_upper"):
        assert f"{trained.summary['estimate'][key]:.1e}" in text
    assert text.count("Limited by") == text.count("Next:") == 1


@pytest.mark.parametrize("folder", sorted(path.parent.name for path in ROOT.glob("tests/stored/*/summary.json")))
def test_a_stored_summary_is_described_and_no_estimate_is_hidden(folder):
    summary = json.loads((ROOT / "tests" / "stored" / folder / "summary.json").read_text())
    lines = describe_estimate(summary)
    assert f"{summary['estimate']['relative']:.1e}" in lines[0] and lines[-1].startswith("Next:")


def waves(number):
    return Problem(1, 1.0, 0.0, diffusion=0.02, source=lambda x: (number * x[:, 0]).sin(), region=regions.Box(-1, 1))


def decay():
    return Problem(
        1, 1.0, lambda x: x[:, 0], drift=lambda x: x.square().neg() * x, diffusion=0.0, source=lambda u: u * u
    )


def digital():
    return Problem(4, 1.0, lambda x: (x > 0).float().mean(-1), diffusion=1.0, region=regions.Point(0.1))


LIMITS = {
    "budget": lambda: quick(small_problem(), steps=10),
    "time step": lambda: quick(decay(), steps=600, scheme={"nodes": 2}),
    "network": lambda: quick(waves(150), steps=600, settings={"network.width": 2}),
    "noise": lambda: quick(digital(), steps=800),
}


@pytest.mark.parametrize("limit", ["budget", long("time step"), long("network"), long("noise")])
def test_what_limits_a_run_is_measured(limit):
    solution = LIMITS[limit]()
    assert solution.summary["estimate"]["limit"] == limit, solution.summary["estimate"]
    assert {"budget": "too short a run"}.get(limit, limit) in describe_estimate(solution.summary)[-2]


@pytest.mark.long
@pytest.mark.parametrize("dense", [True, False])
def test_a_dense_coupling_is_named_only_where_there_is_one(dense):
    matrix = torch.randn(500, 500, generator=torch.Generator().manual_seed(0)) / 500**0.5
    matrix = matrix if dense else matrix.diag().diag() * 20
    problem = Problem(500, 1.0, 0.0, diffusion=0.3, source=lambda x: -(x @ matrix.to(x)).square().sum(-1))
    assert ("has no term for that" in str(quick(problem, steps=12, settings={"batch.starts": 16}))) == dense


@pytest.mark.long
@pytest.mark.parametrize("horizon", [1.0, None])
def test_the_estimate_keeps_to_its_share_of_the_seconds(horizon, monkeypatch):
    """On a clock that only the steps of paths move. The discount is slow, so stationary paths take long to end."""
    now, advance = [0.0], Walker.advance

    def timed(self):
        now[0] += 1e-5 * (len(self.here.t) + 1024) * (1 + 2 * self.here.u.requires_grad)
        return advance(self)

    monkeypatch.setattr(Walker, "advance", timed)
    monkeypatch.setattr(loop.time, "perf_counter", lambda: now[0])
    parts = {"domain": domains.Box(0.0, 1.0), "boundary": Reflecting(), "source": lambda x, u: 0.01 * u - x.sum(-1)}
    summary = quick(Problem(3, horizon, horizon, diffusion=1.0, **parts), seconds=30).summary
    assert now[0] < 33 and summary["time"]["estimates"] < 1.5 * MOST_ESTIMATE_SHARE * 30
