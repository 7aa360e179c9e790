"""Where errors grow many times within a step."""

import pytest
import torch
from helpers import quick, relative, streams

from ismart_dist import IsmartWarning, Problem, benchmarks
from ismart_dist.paths.stepping import Stepping
from ismart_dist.targets.newton import sweep


def test_a_target_counts_less_only_where_its_own_node_grows_stiffly():
    problem = Problem(1, 1.0, 1.0, diffusion=0.3, source=lambda x, u: -u * (1 + 100 * (x[:, 0] > 0)))
    x = torch.linspace(-0.3, 0.3, 64)[:, None]
    paths = sweep(problem, lambda t, x: 1 + 0 * x[:, 0], Stepping(12), 0 * x[:, 0], x, streams(64), steps=4)
    stiff = paths.x[..., 0] > 0
    assert (paths.precision[~stiff] == 1).all() and (paths.precision[stiff] < 0.1).all() and (stiff != stiff[0]).any()


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 13, 28])
def test_a_source_that_is_steep_beyond_the_range_of_u_does_not_feed_on_the_fit(seed):
    """With equal weights, these seeds diverged."""
    case = benchmarks.case("box-reaction")
    settings = {"batch.starts": None, "network.width": None}
    solution, x = quick(case.problem, steps=400, seed=seed, settings=settings), case.problem.region.sample(500, 10)
    assert relative(solution(0.0, x), case.reference(0.0, x.double())) < 0.03


@pytest.mark.long
def test_an_estimate_with_too_few_paths_for_a_shock_is_not_reliable(monkeypatch):
    monkeypatch.setattr("ismart_dist.training.closing.needs_gradient", lambda problem: False)  # the other guard
    with pytest.warns(IsmartWarning):
        estimate = quick(benchmarks.build("burgers-shock"), steps=1000).summary["estimate"]
    assert estimate["steep"] and not estimate["reliable"]
