"""What keeps a step's error small where the planned steps do not: at walls, and under a fast drift."""

from dataclasses import replace

import pytest
import torch
from helpers import streams

from ismart_dist import Control, Jumps, Problem, Stopping, benchmarks, regions
from ismart_dist.paths.stepping import Stepping
from ismart_dist.paths.walker import Walker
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


def first_coordinate(t, x):
    return x[:, 0]


def test_a_fast_oscillation_keeps_its_amplitude():
    turning = Problem(2, 1.0, lambda x: x[:, 0], drift=lambda x: 250 * x.flip(1) * torch.tensor([1, -1]), diffusion=0.0)
    stepping = first_checkpoint(turning, Settings(), torch.device("cpu")).plan.stepping
    x = torch.tensor([[1.0, 0.0]], dtype=torch.float64)
    kept, fed = (
        sweep(turning.frozen(), first_coordinate, own.refined(2), 0 * x[:, 0], x, streams(1)).walker.here.x.norm()
        for own in (stepping, replace(stepping, four_stages=False))
    )
    assert kept == pytest.approx(1, abs=0.03) and fed > 2


@pytest.mark.parametrize("four_stages", [False, True])
def test_a_step_sees_how_noise_moves_the_mean_of_a_curved_drift(four_stages):
    """From zero, dX = X²·dt + dB has the mean h²/2. A straight line through the noise would give h²/3."""
    problem = Problem(1, 0.01, lambda x: x[:, 0], drift=lambda x: x * x, diffusion=1.0).frozen()
    x, stepping = torch.zeros(20_000, 1, dtype=torch.float64), Stepping(1, four_stages=four_stages)
    paths = sweep(problem, first_coordinate, stepping, x[:, 0], x, streams(len(x)))
    assert paths.delta.mean() == pytest.approx(0.01**2 / 2, rel=0.05)


def first_steps(problem, field, x):
    walker = Walker(problem.frozen(), field, Stepping(12, longest_move=2.0), 0 * x[:, 0], x, streams(len(x)))
    walker.advance()
    first = walker.here.t
    walker.advance()
    return first, walker.here.t - first


def test_steps_shorten_at_a_free_boundary():
    put = lambda x: 1 - x[:, 0]
    problem = Problem(1, 1.0, put, diffusion=0.1, source=lambda u: 0.1 * u, stopping=Stopping(put))
    x = torch.tensor([[0.501], [3.0]], dtype=torch.float64)
    near, far = first_steps(problem, lambda t, x: put(x) + (x[:, 0] - 0.5).relu().square(), x)[1]
    assert near < far / 3


def test_a_held_control_crosses_only_an_eighth_of_the_cloud_in_a_step():
    control = Control(1, lambda a: a[:, 0] ** 2 / 2)
    problem = Problem(1, 1.0, lambda x: x[:, 0] ** 2 / 2, drift=lambda a: a, diffusion=0.1, control=control)
    x = torch.tensor([[0.1], [10.0]], dtype=torch.float64)
    slow, fast = first_steps(problem, lambda t, x: x[:, 0] ** 2 / 2, x)[0]
    assert 10 * fast == pytest.approx(1 / 8) and slow > 2 * fast


def test_a_node_counts_as_much_as_its_discount_lets_reach_the_start():
    problem = Problem(1, 1.0, 1.0, diffusion=1.0, source=lambda u: 6 * u).frozen()
    x = torch.zeros(3, 1, dtype=torch.float64)
    paths = sweep(problem, first_coordinate, Stepping(24), x[:, 0], x, streams(3))
    torch.testing.assert_close(paths.fading, (-6 * paths.t).exp().clamp(min=0.01))


def test_a_pole_in_a_cost_beside_jumps_is_not_taken_for_a_jump():
    jumps = Jumps(1.0, lambda x, generator: 0.1 * x * torch.rand(x.shape, generator=generator))
    control = Control(3, lambda x, a: ((a / x).square()).sum(-1))
    problem = Problem(
        3, 1.0, 1.0, drift=lambda a: a, diffusion=0.1, jumps=jumps, control=control, region=regions.Box(1, 2)
    )
    x = problem.region.sample(200, 3)
    assert has_pathwise_gradient(problem.frozen(), torch.zeros(200), x, x / 2)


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
