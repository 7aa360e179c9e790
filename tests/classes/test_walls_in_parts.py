"""Parts of a boundary, and oblique reflection."""

import math

import pytest
import torch
from helpers import long, streams
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import (
    Event,
    Jumps,
    Population,
    Problem,
    ProblemError,
    Reflecting,
    Regimes,
    benchmarks,
    domains,
    regions,
)
from ismart_dist.paths.conditions import conditions_of
from ismart_dist.paths.jumps import take_jumps
from ismart_dist.paths.stepping import Stepping
from ismart_dist.problem.probing import fixed_normals
from ismart_dist.targets.newton import Patience, newton_step

TANDEM = torch.eye(3).double() - torch.ones(2).diag(-1)


def corrected(problem, field, x, span, rows=3000):
    """u, from one Newton step, and its standard error."""
    t, x = torch.zeros(rows, dtype=torch.float64), torch.tensor(x, dtype=torch.float64).expand(rows, -1)
    stepping = Stepping(24, span=span, wall_gap=0.06)
    error, left = newton_step(problem, field, stepping, t, x, streams(rows), patience=Patience(200))
    assert not left.any()
    return float((field(t, x) + error).mean()), float(error.std()) / rows**0.5


def orthant(boundary, dim=3):
    walls = {"domain": domains.Box(0.0, math.inf), "region": regions.Box(0.0, 1.0), "boundary": boundary}
    return Problem(dim, None, diffusion=1.0, source=lambda u: u, **walls)


def test_the_reference_of_the_plate_is_that_of_nafems():
    assert benchmarks.case("cooled-plate").point[1] == pytest.approx(0.1825, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "x", "span"),
    [
        ("mixed-box", [0.4, 0.9, 0.1], 0.1),
        ("split-face", [-0.4, 0.1], 0.2),
        long("oblique-orthant", [0.2, 0.1, 0.4], 0.3),
    ],
)
def test_a_poor_guess_is_corrected_to_the_reference(name, x, span):
    case = benchmarks.case(name, **{} if name == "split-face" else {"dim": 3})
    exact = float(case.reference(0.0, torch.tensor([x], dtype=torch.float64)))
    value, stderr = corrected(case.problem, lambda t, x: 0.7 * case.reference(0.0, x), x, span, 1000)
    assert abs(value - exact) < 3 * stderr + 0.005 * exact < 0.06 * exact


def test_a_direction_on_a_ball_is_followed():
    """u = x₁ solves it, with the flux −γ₁."""

    def direction(x):
        return -x + 0.8 * x.flip(1) * torch.tensor([1.0, -1.0])

    wall = Reflecting(lambda x: -direction(x)[:, 0], direction=direction)
    problem = Problem(
        2, None, diffusion=1.0, source=lambda x, u: 3 * (u - x[:, 0]), domain=domains.Ball(1.0), boundary=wall
    )
    value, stderr = corrected(problem, lambda t, x: 0 * t, [0.3, 0.8], 0.2)
    assert abs(value - 0.3) < 3 * stderr < 0.04


@settings(max_examples=15)
@given(st.integers(0, 99))
def test_an_oblique_image_is_the_point_plus_twice_its_pushes(seed):
    x = 0.3 + 0.2 * fixed_normals(seed, 200, 3)
    mirrors = [
        orthant(Reflecting(direction=one)).reflection.mirror for one in (TANDEM, lambda x: TANDEM.T[x.argmin(1)])
    ]
    image, push = mirrors[0].mirror(x), mirrors[0].crossing(x)[0]
    pushes = torch.linalg.solve(TANDEM, (image - x).T / 2).T
    exact = (pushes > -1e-12).all(1) & torch.isclose(pushes.sum(1), push)
    assert (image >= 0).all() and exact.double().mean() > 0.98 and torch.equal(image[(x > 0).all(1)], x[(x > 0).all(1)])
    once = ((x < 0).sum(1) == 1) & ((pushes > 1e-12).sum(1) == 1)
    assert torch.allclose(mirrors[1].mirror(x)[once], image[once])


def test_room_for_rounding_in_a_mask_does_not_make_the_next_face_mixed():
    problem = benchmarks.build("mixed-box")
    assert problem.partition.absorbs is None and torch.cat(problem.absorbing.sides(8)).isfinite().sum() == 1
    assert benchmarks.build("split-face").partition.absorbs is not None


@pytest.mark.parametrize(
    ("boundary", "message"),
    [
        ([(lambda x: x[:, 0] < 1e-4, 0.0)], "No part of `boundary` covers the wall at"),
        ([(lambda x: x[:, 0] < -1, 0.0), (None, 1.0)], r"`boundary\[0\]` covers none"),
        ([(None, 0.0), (None, 1.0)], r"`boundary\[1\]` covers none"),
        ([(lambda t: t < 0.5, 0.0), (None, 1.0)], "asks for `t`"),
        ([(lambda x: x[:, 0] + 1 < 1 + 1e-9, 0.0), (None, 1.0)], "In float32"),
        ([0.0, Reflecting()], "must be a pair"),
        ([(lambda x: x < 1e-4, 0.0), (None, 1.0)], r"boundary\[0\].mask` returned shape"),
        (Reflecting(direction=-TANDEM), "does not point into the domain"),
        (Reflecting(direction=[1.0, 1.0, -1.0]), "does not point into the domain"),
        (Reflecting(direction=2 * torch.eye(3) - 1), "every customer must be able to leave"),
        (Reflecting(direction=torch.eye(2)), r"has shape \(2, 2\)"),
    ],
)
def test_bad_walls_are_refused(boundary, message):
    with pytest.raises(ProblemError, match=message):
        orthant(boundary)


def test_a_jump_takes_the_data_of_the_part_that_it_crosses_or_stops_at_a_mirror():
    boundary = [(lambda x: (x[:, 0] - 1).abs() < 1e-4, lambda x: x[:, 0]), (None, 0.0)]
    problem, x = (
        Problem(1, None, diffusion=1.0, domain=domains.Box(0.0, 1.0), boundary=boundary),
        torch.tensor([[1.5], [-0.5]]),
    )
    assert conditions_of(problem).land(x[:, 0], x)[2].tolist() == [1.5, 0]
    parts = {"boundary": [(lambda x: x[:, 0] > 0, 0.0), (None, Reflecting())], "jumps": Jumps(9.0, lambda x: 0 * x - 2)}
    problem, zero = (
        Problem(2, None, diffusion=1.0, domain=domains.Ball(), **parts),
        torch.zeros(20, dtype=torch.float64),
    )
    assert (
        take_jumps(problem, problem.jumps, zero, zero[:, None].repeat(1, 2), zero + 1, streams(20)).norm(dim=1).max()
        < 1.001
    )


@pytest.mark.parametrize(
    "parts",
    [
        {"source": lambda x, regime: regime * x[:, 0], "regimes": Regimes([[-1, 1], [1, -1]])},
        {"events": Event([0.5], move=lambda x: x / 2)},
        {"population": Population(regions.Point(0.5), lambda x: x)},
    ],
)
def test_a_torus_refuses_what_does_not_repeat(parts):
    Problem(1, 1.0, 0.0, diffusion=1.0, domain=domains.Torus(1.0), events=Event([0.5], move=lambda x: 2 * x + 0.3))
    with pytest.raises(ProblemError, match="does not repeat"):
        Problem(1, 1.0, 0.0, diffusion=1.0, domain=domains.Torus(1.0), **parts)
