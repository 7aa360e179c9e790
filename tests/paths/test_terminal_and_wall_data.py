"""Paths end on the true data, and data that disagree where the wall meets T are solved."""

import math

import pytest
import torch
from helpers import quick, streams, without_estimate
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import Problem, domains, regions
from ismart_dist.paths.stepping import Stepping
from ismart_dist.targets.newton import newton_step, sweep


def in_a_slab(x, width, t):
    """The chance that a Brownian motion from x stays in (0, width) for the time t."""
    odd = torch.arange(1, 200, 2.0)[:, None] * math.pi
    return (4 / odd * torch.sin(odd * x / width) * torch.exp(-((odd / width) ** 2) * t / 2)).sum(0)


def in_a_ball(r, t):
    k = torch.arange(1, 200.0)[:, None] * math.pi
    return (-2 * k.cos() * torch.sin(k * r) / (k * r) * torch.exp(-(k**2) * t / 2)).sum(0)


def in_a_shell(r, t):
    """Between the radii 1 and 2 in three dimensions, where r·u solves the equation of a slab."""
    k = torch.arange(1, 200.0)[:, None] * math.pi
    return (2 * (1 - 2 * k.cos()) / k * torch.sin(k * (r - 1)) * torch.exp(-(k**2) * t / 2)).sum(0) / r


SURVIVAL = {
    "ball": (domains.Ball(1.0), lambda x, t: in_a_ball(x.norm(dim=-1), t)),
    "shell": (domains.Shell(1, 2), lambda x, t: in_a_shell(x.norm(dim=-1), t)),
    "box": (domains.Box(0, 2), lambda x, t: math.prod(in_a_slab(column, 2, t) for column in x.T)),
    "distance": (lambda x: x.norm(dim=-1) - 1, lambda x, t: in_a_ball(x.norm(dim=-1), t)),
}


@pytest.mark.parametrize("name", SURVIVAL)
@pytest.mark.long
def test_survival_probabilities(name):
    domain, exact = SURVIVAL[name]
    problem = Problem(3, 0.1, 1.0, diffusion=1.0, domain=domain, boundary=0.0)
    solution, x = quick(problem, steps=400, settings={"batch.starts": 128}), problem.region.sample(300, 3)
    for t in (0.0, 0.09):
        assert (solution(t, x) - exact(x, 0.1 - t)).square().mean().sqrt() < 0.03
    check = solution.verify(0.0, x[:4], paths=1000)
    assert ((check.value - exact(x[:4], 0.1)).abs() < 4 * check.stderr + 3e-3).all() and check.reliable.all()


@settings(max_examples=4)
@given(st.sampled_from(list(SURVIVAL)), st.sampled_from([1, 2, 9]), st.floats(-3, 3), st.floats(0.05, 2))
def test_u_is_g_at_the_horizon_on_every_domain(name, dim, offset, horizon):
    g = lambda x: x.sum(-1).sin() + 1
    data = lambda t, x: offset + t * x[:, 0]
    problem = Problem(dim, horizon, g, diffusion=0.7, domain=SURVIVAL[name][0], boundary=data)
    solution, x = without_estimate(problem, 3), problem.region.sample(64, dim)
    x = x[problem.walls.distance(x) < -1e-4]
    torch.testing.assert_close(solution(horizon, x), g(x), rtol=1e-4, atol=1e-4)
    if name in ("ball", "shell"):
        edge = problem.walls.project(x)
        torch.testing.assert_close(solution(horizon / 2, edge), data(horizon / 2, edge), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("walls", [{}, {"domain": domains.Box(-9, 9), "boundary": 5.0}])
def test_targets_do_not_trust_a_network_that_misses_g(walls):
    problem = Problem(1, 1.0, 5.0, diffusion=1.0, source=lambda u: 0.3 * u, region=regions.Point(0.0), **walls)
    t, x = torch.zeros(8, dtype=torch.float64), torch.zeros(8, 1, dtype=torch.float64)
    arguments = problem, lambda t, x: 0 * x[:, 0], Stepping(8, wall_gap=1.0), t, x, streams(8)
    exact = torch.full_like(t, 5 * math.exp(-0.3))
    torch.testing.assert_close(newton_step(*arguments)[0], exact, rtol=1e-4, atol=0)
    torch.testing.assert_close(sweep(*arguments).error[0], exact, rtol=1e-4, atol=0)


def test_a_coordinate_without_noise_is_far_just_beyond_its_range():
    region = regions.Box([80, 80], [120, 120])
    problem = Problem(2, 1.0, lambda x: (x[:, 0] - x[:, 1]).relu(), diffusion=[20.0, 0.0], region=region)
    solution = quick(problem, steps=2)
    points = [[100, 150], [100, 60], [100, 120], [100, 80], [150, 100]]
    assert solution.flags(0.0, points)["far"].tolist() == [True, True, False, False, False]
    assert not solution.flags(0.0, region.sample(5000, 2))["far"].any()
