"""Domains that are given by a function: its faces, and a slope that is not one."""

import math

import pytest
import torch
from helpers import quick, relative, without_estimate
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import Problem, ProblemError, Reflecting, domains, load, regions
from ismart_dist.networks.stored.problem import as_released

INSIDE = regions.Box(0.1, 0.3)
X = INSIDE.sample(50, 3, dtype=torch.float64)


def exit_time(domain, region=INSIDE):
    return Problem(3, None, diffusion=1.0, source=-1.0, domain=domain, boundary=0.0, region=region)


def simplex(x):
    return torch.maximum((-x).amax(-1), (x.sum(-1) - 1) / 3**0.5)


@pytest.mark.parametrize(
    ("distance", "faces"),
    [
        (simplex, 4),
        (lambda x: -x.amin(-1), 3),
        (lambda x: x.abs().max(-1).values - 1, 3),
        (lambda x: (2 - 2 * torch.minimum(x[:, 0] + 1, 2 - x[:, 1])) / 2, 2),
        (lambda x: torch.minimum(x[:, 0] - 1, x[:, 1] - 1), 1),  # a union
        (lambda x: x.norm(dim=-1) - 1, 1),
        (lambda x: (x @ torch.nn.functional.normalize(X - 0.2).T.to(x)).amax(-1) - 1, 1),  # fifty faces
    ],
)
def test_the_faces_of_an_intersection_are_found(distance, faces):
    depths = exit_time(distance).frozen().walls.depths(X)
    assert depths.shape == (len(X), faces) and torch.allclose(-depths.amin(1), distance(X))


def test_the_network_has_no_kink_where_two_faces_are_equally_near():
    problem = Problem(2, 1.0, 1.0, diffusion=1.0, domain=lambda x: -x.amin(-1), boundary=0.0, region=INSIDE)
    left, right = without_estimate(problem, 3).gradient(0.0, torch.tensor([[0.2, 0.2001], [0.2001, 0.2]]))
    assert relative(left, right) < 0.01


def test_a_solution_does_not_open_with_other_faces(tmp_path):
    quick(exit_time(lambda x: x.abs().amax(-1) - 1), steps=2, out=tmp_path)
    assert load(tmp_path, exit_time(lambda x: x.abs().max(-1).values - 1))(X).isfinite().all()
    with pytest.raises(ProblemError, match="largest of 3 distances"):
        load(tmp_path, exit_time(lambda x: x.norm(torch.inf, -1) - 1))


@settings(max_examples=10)
@given(st.floats(-3, 3), st.floats(-3, 3), st.sampled_from([1, 2, 4]))
def test_any_function_that_crosses_zero_gives_the_distance_near_the_wall(unit, size, power):
    radius, region = 10**size, regions.Box(0.0, 0.3 * 10**size)
    walls = exit_time(lambda x: 10**unit * ((x / radius).norm(dim=-1) ** power - 1), region).walls
    x = 0.99 * radius * torch.nn.functional.normalize(X)
    assert torch.allclose(walls.distance(x), torch.tensor(-0.01 * radius).double(), rtol=0.04, atol=0)
    assert torch.allclose(walls.project(x).norm(dim=-1), torch.tensor(radius).double(), rtol=1e-4, atol=0)


def test_a_level_set_is_solved_as_its_distance_is():
    """Its slope on the wall is ten. Taken for a distance, a function with that slope left an error of 0.28."""
    solution = quick(exit_time(lambda x: 5 * (x.square().sum(-1) - 1), regions.Box(-0.5, 0.5)), steps=200)
    with torch.inference_mode():
        assert relative(solution(X), (1 - X.square().sum(-1)) / 3) < 0.05


def test_a_level_set_mirrors_as_its_distance_does():
    wall = domains.SignedDistance(lambda x: 7 * (x[:, 0] - 1))
    problem = Problem(3, 1.0, 1.0, diffusion=1.0, domain=wall, boundary=Reflecting(), region=INSIDE)
    assert torch.allclose(problem.walls.mirror(X + 1)[:, 0], 1 - X[:, 0])


def test_the_slope_is_that_of_the_wall_near_each_problems_region():
    wall = domains.SignedDistance(lambda x: math.log(80) - x.clamp(min=1e-6).log().mean(-1))
    near, far = (
        Problem(20, 1.0, 1.0, diffusion=1.0, domain=wall, boundary=0.0, region=regions.Gaussian(center, 0.1))
        for center in (100.0, [1000.0] * 10 + [10.0] * 10)
    )
    for problem in (near, far):
        x = problem.region.sample(5, 20, dtype=torch.float64)
        assert ((problem.walls.depths(x)[:, 0] / -problem.walls.distance(x)).log().abs() < 0.6).all()


def test_earlier_formats_keep_the_function_as_it_is():
    problem = exit_time(level := lambda x: x.square().sum(-1) - 1)
    assert torch.equal(as_released(problem.frozen()).walls.depths(X)[:, 0], -level(X))
    assert not problem.walls.is_distance
