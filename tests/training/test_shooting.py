"""The first guess for a control problem, from optimal trajectories without noise."""

import pytest
import torch

from ismart_dist import Control, Problem
from ismart_dist.benchmarks import build
from ismart_dist.training.shooting import shoot


def shots_from(problem, t, x):
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        return shoot(problem.solved, t, x, problem.g(x))


def steering(weight):
    control = Control(2, cost=lambda a: a.square().sum(-1) / 2)
    return Problem(2, 1.0, lambda x: weight * x.square().sum(-1) / 2, drift=lambda a: a, diffusion=0.1, control=control)


def test_shots_give_the_value_and_the_gradient_of_a_regulator():
    t, x = torch.linspace(0, 0.8, 8), torch.linspace(-2, 2, 16).view(8, 2)
    shots = shots_from(steering(10.0), t, x)
    riccati = 10 / (1 + 10 * (1 - shots.t))
    torch.testing.assert_close(shots.u, riccati * shots.x.square().sum(-1) / 2, rtol=1e-3, atol=1e-4)
    torch.testing.assert_close(shots.du, riccati[..., None] * shots.x, rtol=1e-2, atol=1e-2)


def test_no_shots_where_doing_nothing_is_nearly_as_good():
    assert shots_from(steering(0.1), torch.zeros(4), torch.ones(4, 2)) is None


@pytest.mark.long
def test_agents_that_swap_places_share_the_deepest_valley():
    problem = build("agents")
    shots = shots_from(problem, torch.zeros(16), problem.region.sample(16, problem.dim))
    assert float(shots.u[0].median()) == pytest.approx(50.9, rel=0.025)  # a roundabout; each on its own finds 54
