"""What keeps a step's error small where the planned steps do not: at a mirror, and under a drift that stiffens."""

import pytest
import torch
from helpers import streams

from ismart_dist import Jumps, Problem, benchmarks, regions
from ismart_dist.paths.stepping import Stepping
from ismart_dist.problem.continuity import has_pathwise_gradient
from ismart_dist.targets.newton import newton_step, sweep
from ismart_dist.training import Settings
from ismart_dist.training.trainer import first_checkpoint


def test_a_drift_into_a_mirror_leaves_no_bias_of_first_order():
    """Without the mirrored drift, the mean of δ is 0.042 for each unit of time."""
    case = benchmarks.case("free-queues", dim=1)
    x = case.problem.region.sample(20_000, 1, dtype=torch.float64)
    paths = sweep(case.problem, case.reference, Stepping(12, span=1.44, wall_gap=10.0), 0 * x[:, 0], x, streams(len(x)))
    assert abs(paths.delta.sum(0).mean() / paths.walker.here.t.mean()) < 0.005


def test_a_step_that_would_throw_its_path_is_taken_again_and_shorter():
    """dX = −X³·dt from x = 30, where a planned step is a hundred times too long for Heun's method."""

    def field(t, x):
        return x[:, 0]

    field.scale = torch.ones(1, dtype=torch.float64)
    problem = Problem(1, 1.0, lambda x: x[:, 0], drift=lambda x: -(x**3), diffusion=0.0).frozen()
    x = torch.tensor([[1.0], [30.0]], dtype=torch.float64)
    error, left = newton_step(problem, field, Stepping(12), 0 * x[:, 0], x, streams(2))
    assert not left.any() and torch.allclose(x[:, 0] + error, (x[:, 0] ** -2 + 2) ** -0.5, rtol=0.1)


def test_a_root_beside_jumps_is_not_taken_for_a_jump():
    jumps = Jumps(1.0, lambda x, generator: 0.1 * torch.rand(x.shape, generator=generator))
    problem = Problem(3, 1.0, 1.0, diffusion=lambda x: x.clamp(min=0).sqrt(), jumps=jumps, region=regions.Box(0, 1))
    x = problem.region.sample(200, 3)
    assert has_pathwise_gradient(problem.frozen(), torch.zeros(200), x, x.flip(0) - 0.5)


@pytest.mark.parametrize(("volatility", "pathwise"), [(0.3, True), (1.2, False)])
def test_paths_that_linger_at_a_root_are_not_differentiated(volatility, pathwise):
    """With targets for ∇u, a bond on ten such rates at the higher volatility is ten times further off."""
    problem = Problem(
        3,
        2.0,
        lambda x: x.sum(-1),
        drift=lambda x: 0.04 - x,
        diffusion=lambda x: volatility * x.clamp(min=0).sqrt(),
        region=regions.Box(0.01, 0.1),
    )
    assert first_checkpoint(problem, Settings(), torch.device("cpu")).plan.stepping.pathwise is pathwise
