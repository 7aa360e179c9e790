"""The search for the best control, in any units; and where it may be cut short."""

import pytest
import torch
from helpers import long, quick

from ismart_dist import Control, Problem, regions
from ismart_dist.problem.control import EFFORTS, Stakes

DU = torch.linspace(-2, 2, 40)[:, None]
COSTS = {
    "square": (lambda z: z**2 / 2, lambda p: -p),
    "quartic": (lambda z: z**4 / 4, lambda p: -p.sign() * p.abs() ** (1 / 3)),
    "cosh": (lambda z: z.cosh(), lambda p: -p.asinh()),
}
"""Each with the minimiser of cost(z) + p·z."""


def half_square(x):
    return x.square().sum(-1) / 2


def steered(cost, unit, offset=0.0, **bounds):
    control = Control(1, lambda a: cost((a[:, 0] - offset) / unit), **bounds)
    return Problem(1, 1.0, half_square, drift=lambda a: (a - offset) / unit, diffusion=0.5, control=control)


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize(
    ("unit", "offset", "bounds"),
    [(1e8, 0, {}), (1e-8, 0, {}), long(1e14, 0, {}), long(-3, 50, {}), (1, 0, {"low": -20, "high": 1e9})],
)
def test_the_best_control_does_not_depend_on_its_units(cost, unit, offset, bounds):
    if cost == "cosh" and bounds:
        bounds = bounds | {"high": 150}  # the middle of the box must give a finite cost
    law = steered(COSTS[cost][0], unit, offset, **bounds).frozen().searching(0).control
    best = (law.best(0 * DU[:, 0], 0 * DU, Stakes(DU)) - offset) / unit
    assert (best - COSTS[cost][1](DU)).square().mean().sqrt() < 0.03
    assert abs(float(law.minimiser.centre) - offset) < 0.2 * abs(unit)


def test_entries_in_unlike_units_and_one_with_a_single_bound():
    units = torch.tensor([1e7, 1e-7])
    control = Control(2, lambda a: ((a / units).log() * (a / units) - a / units).sum(-1), low=0.0)
    with torch.no_grad():
        problem = Problem(2, 1.0, half_square, drift=lambda a: a / units, diffusion=0.5, control=control)
    du = torch.cat([DU, DU.flip(0)], 1) / 2
    torch.testing.assert_close(
        problem.control.best(0 * du[:, 0], 0 * du, Stakes(du)) / units, (-du).exp(), rtol=0.02, atol=0
    )


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_consumption_under_a_clamped_log_in_any_units(unit):
    control = Control(1, lambda a: (a[:, 0] / unit).clamp(min=1e-9).log(), low=0.0, maximise=True)
    problem = Problem(1, 1.0, lambda x: x[:, 0], drift=lambda a: -a / unit, diffusion=0.2, control=control)
    du = torch.tensor([[0.1], [1.0], [5.0]])
    torch.testing.assert_close(problem.control.best(0 * du[:, 0], du, Stakes(du)) / unit, 1 / du, rtol=0.01, atol=0)


WEIGHTS = torch.tensor([[2.0, 0.5], [0.5, 1.0]])


@pytest.mark.parametrize(
    ("cost", "proved"),
    [
        (lambda a: a.square().sum(-1), True),
        (lambda x, a: (a[:, 0] - x[:, 1].sin()) ** 2 * (1 + x[:, 0] ** 2) + 3 * a[:, 1] * a[:, 1], True),
        (lambda a: (WEIGHTS[0] * a * (a - 1)).mean(-1), True),
        (lambda a: ((a @ WEIGHTS) * a).sum(-1), False),
        (lambda a: a.square().sum(-1) + a[:, 0] * a[:, 1], False),
        (lambda a: a.square().sum(-1) + a.sum(-1) ** 2, False),
        (lambda a: (a.square() + (a - 1e3).relu()).sum(-1), False),
        (lambda t, a: (a.square() + (t[:, None] > 0.999) * a**4).sum(-1), False),
    ],
)
def test_one_newton_step_is_trusted_only_where_the_graph_proves_it(cost, proved):
    problem = Problem(2, 1.0, half_square, drift=lambda x, a: x + a @ WEIGHTS, diffusion=1.0, control=Control(2, cost))
    assert problem.control.is_quadratic == proved


def with_a_far_penalty():
    """Quadratic near the region, and not where the paths go."""
    control = Control(1, lambda x, a: a[:, 0] ** 2 / 2 + (x[:, 0] - 2).relu() * a[:, 0] ** 4)
    return Problem(
        1,
        1.0,
        half_square,
        drift=lambda a: a + 9,
        diffusion=0.2,
        source=lambda u: u,
        control=control,
        region=regions.Point(0.0),
    )


@pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")
def test_a_cheap_search_is_checked_along_the_paths():
    assert with_a_far_penalty().searching(0).control.effort == EFFORTS[0]
    solution = quick(with_a_far_penalty(), steps=4, scheme={"nodes": 3})
    assert solution.problem.control.effort.iterations > 0
    x = torch.tensor([[4.0], [6.0]])
    a, du = solution.control(0.5, x), solution.gradient(0.5, x)
    torch.testing.assert_close(a + 4 * (x - 2) * a**3, -du, rtol=1e-2, atol=0)


@pytest.mark.long
def test_a_regulator_in_units_of_a_hundred_million():
    solution = quick(steered(COSTS["square"][0], 1e8), steps=300)
    assert solution(0.0, [[1.5]])[0] == pytest.approx(0.649, rel=0.03)
    assert solution.control(0.0, [[1.5]])[0, 0] / 1e8 == pytest.approx(-0.75, rel=0.05)


def test_entries_with_unlike_curvatures_are_searched_one_by_one():
    control = Control(12, lambda a: -a.log().sum(-1), low=1e-3, high=5.0)
    law = Problem(12, 1.0, half_square, drift=lambda a: a, diffusion=0.5, control=control).frozen().control
    prices = torch.logspace(-1, 2, 12).repeat(3, 1)
    objective, exact = law.objective(torch.zeros(3), 0 * prices, Stakes(prices)), (1 / prices).clamp(max=5.0)
    torch.testing.assert_close(law.minimiser.entrywise()(objective, prices, EFFORTS[5]), exact, rtol=1e-2, atol=0)
    torch.testing.assert_close(law.best(torch.zeros(3), 0 * prices, Stakes(prices)), exact, rtol=1e-2, atol=0)
    assert law.search(0).level < len(EFFORTS) - 2
