"""Control problems and reflecting walls."""

import copy
import math

import pytest
import torch
from helpers import quick, relative, streams
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import Control, Problem, ProblemError, Reflecting, benchmarks, domains
from ismart_dist.benchmarks.scoring import score
from ismart_dist.paths.integrator import Passage, advance
from ismart_dist.problem.control import Stakes


def squared(x):
    return x.square().sum(-1)


def regulator(**control):
    """Unbounded, u = |x|²/(2(2 − t)) + ln(2 − t)/4 and a = −x/(2 − t)."""
    law = Control(2, **{"cost": lambda a: squared(a) / 2} | control)
    return Problem(2, 1.0, lambda x: squared(x) / 2, drift=lambda a: a, diffusion=0.5, control=law)


@pytest.fixture(scope="module")
def steered():
    return quick(regulator(), steps=240)


def test_the_value_and_the_feedback_of_a_regulator(steered):
    x = steered.problem.region.sample(100, 2)
    assert relative(steered(0.0, x), squared(x) / 4 + math.log(2) / 4) < 0.03
    assert relative(steered.control(0.0, x), -x / 2) < 0.06


@pytest.mark.long
def test_no_closed_loop_beats_the_optimum(steered):
    x, exact = torch.tensor([[1.0, -1.0]]), 0.5 + math.log(2) / 4
    spoiled = copy.deepcopy(steered)
    spoiled.network.fade += 1
    good, poor = (solution.simulate(0.0, x, paths=500) for solution in (steered, spoiled))
    assert exact - 3 * good.stderr < good.value < 1.02 * exact
    assert poor.value - 3 * poor.stderr > good.value
    assert abs(steered.summary["estimate"]["closed_loop"]) < 0.03 and "closed loop" in repr(steered)


@settings(max_examples=8)
@given(st.integers(0, 100), st.floats(0.5, 3.0))
def test_the_best_control_of_a_cost_with_several_valleys(seed, bound):
    def cost(a):
        return a[:, 0] ** 2 / 4 + torch.cos(4 * a[:, 0])

    problem = Problem(1, 1.0, squared, drift=lambda a: a, diffusion=1.0, control=Control(1, cost, -bound, bound))
    du = streams(40, seed).normal(1)
    best = problem.control.best(0 * du[:, 0], 0 * du, Stakes(du))
    grid = torch.linspace(-bound, bound, 2001, dtype=du.dtype)[:, None]
    regret = cost(best) + (best * du)[:, 0] - (cost(grid) + du * grid.T).amin(1)
    assert best.abs().max() <= bound and regret.mean() < 5e-3


@pytest.mark.long
def test_control_of_the_volatility():
    case = benchmarks.case("uncertain-spread")
    solution = quick(case.problem, steps=150)
    assert score(case, solution)["t=0"] < 0.02
    assert solution.control(0.0, [[82.0], [118.0]])[:, 0] == pytest.approx([0.2, 0.1])


@pytest.mark.parametrize(
    ("control", "message"), [({"low": 1.0, "high": 0.0}, "below"), ({"cost": lambda a: -squared(a)}, "no minimum")]
)
def test_a_bad_control_is_refused(control, message):
    with pytest.raises(ProblemError, match=message):
        regulator(**control)


def test_reflection_has_weak_order_one():
    """u = |x|² + 2(1 − t) in the unit disc, with Robin data."""
    wall = Reflecting(flux=lambda t: 2 + (1 + 2 * (1 - t)), rate=1.0)
    problem = Problem(2, 1.0, squared, diffusion=1.0, domain=domains.Ball(1.0), boundary=wall)

    def bias(steps, rows=40_000):
        zero, numbers = torch.zeros(rows, dtype=torch.float64), streams(rows)
        path = Passage(zero[:, None] + torch.tensor([0.5, 0.0]), zero, zero + 1)
        for k in range(steps):
            step, sigma_db = advance(problem, zero + k / steps, zero + (k + 1) / steps, path.x, numbers)
            path = path.then(step._replace(gain=step.gain - 2 * (path.x * sigma_db).sum(1)))
        return abs(float((path.gain + path.discount * squared(path.x)).mean()) - 2.25)

    coarse, fine = bias(8), bias(32)
    assert fine < coarse / 2.8 and fine < 0.03


@pytest.mark.parametrize("name", ["neumann", "robin"])
@pytest.mark.long
def test_a_reflecting_cube_is_learned(name):
    case = benchmarks.case(name, dim=2)
    assert score(case, quick(case.problem, steps=300))["t=0"] < 0.08
