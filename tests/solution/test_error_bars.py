"""On problems with known answers, an error bar holds the truth or is called unreliable, however poor the network."""

import math

import numpy as np
import pytest
import torch
from helpers import long, quick, streams
from scipy.integrate import quad

from ismart_dist import Control, Event, IsmartWarning, Problem, Reflecting, Stopping, benchmarks, domains, regions
from ismart_dist.benchmarks.scoring import score
from ismart_dist.paths.stepping import Stepping
from ismart_dist.solution.verdict import failure
from ismart_dist.targets.newton import Patience, newton_step

pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")


def squared(x):
    return x.square().sum(-1)


def regulator(sigma):
    """u = |x|²/(2(2 − t)) + σ²·ln(2 − t)."""
    law = Control(2, lambda a: squared(a) / 2)
    problem = Problem(2, 1.0, lambda x: squared(x) / 2, drift=lambda a: a, diffusion=sigma, control=law)
    return problem, [1.0, -1.0], 0.5 + sigma**2 * math.log(2)


def built_in(name, x, **parameters):
    case = benchmarks.case(name, **parameters)
    return case.problem, x, float(case.reference(0.0, torch.tensor([x], dtype=torch.float64)))


def touch(x):
    return (x[:, 0] > 1).to(x.dtype)


def on_a_line(terminal, exact, horizon=1.0, **parts):
    return Problem(1, horizon, terminal, **{"diffusion": 1.0, "region": regions.Box(-0.5, 0.5)} | parts), [0.0], exact


KNOWN = {
    "a square of u": lambda: on_a_line(1.0, 0.5, source=lambda t, u: 2 * t * u * u),
    "a square of ∇u": lambda: on_a_line(squared, math.log(3) / 2, source=lambda du: squared(du) / 2),
    "noise that grows with u": lambda: on_a_line(
        lambda x: 1 + squared(x), 2.0, 0.5, diffusion=lambda u: u.clamp(min=0).sqrt()
    ),
    "an event that squares u": lambda: on_a_line(squared, 1.5, events=[Event([0.5], lambda u: u * u)]),
    "a touch": lambda: on_a_line(touch, 0.31731, stopping=Stopping(touch)),
    "a regulator": lambda: regulator(0.5),
    "a regulator without noise": lambda: regulator(0.0),
    "a control of the noise": lambda: built_in("uncertain-spread", [100.0]),
    "an American put": lambda: built_in("product-put", [1.0, 1.0], dim=2),
    "a perpetual put": lambda: built_in("perpetual-put", [100.0]),
    "a Bermudan put": lambda: built_in("bermudan-put", [100.0]),
}


def holds(value, stderr, exact):
    return abs(value - exact) <= 3 * stderr + 1e-4 * abs(exact)


@pytest.mark.parametrize("steps", [2, long(20), long(300)])
@pytest.mark.parametrize("name", [name if index < 2 else long(name) for index, name in enumerate(KNOWN)])
def test_verify_holds_the_truth(name, steps):
    problem, x, exact = KNOWN[name]()
    check = quick(problem, steps=steps).verify(0.0, [x], paths=256)
    assert holds(check.value, check.stderr, exact) or not check.reliable
    assert abs(check.value - exact) < 0.1 * exact or not check.reliable
    assert check.reliable or steps < 300 or name in ("a touch", "a perpetual put")


@pytest.mark.parametrize("sigma", [0.5, 0.0])
@pytest.mark.long
def test_the_value_of_a_poor_feedback_is_not_called_reliable(sigma):
    problem, x, exact = regulator(sigma)
    solution = quick(problem, steps=1)
    solution.network.fade += 2  # so u forgets g, and the feedback does nothing until the end
    with pytest.warns(IsmartWarning, match="does not hold"):
        check = solution.verify(0.0, [x], paths=64)
    loop = solution.simulate(0.0, [x], paths=64, steps=32)
    assert check.value > 1.2 * exact and not check.reliable and not loop.reliable
    assert 0.5 < loop.regret / (loop.value - exact) < 3


@pytest.mark.long
@pytest.mark.parametrize("steps", [2, 300])
@pytest.mark.parametrize("name", ["a touch", "an American put", "a perpetual put", "a Bermudan put", "a regulator"])
def test_bounds_and_simulate_hold_the_truth(name, steps):
    problem, x, exact = KNOWN[name]()
    solution = quick(problem, steps=steps)
    loop = solution.simulate(0.0, [x], paths=400)
    assert holds(loop.value, loop.stderr, exact) or not loop.reliable
    assert loop.reliable or steps < 300 or name in ("a touch", "a perpetual put")
    if problem.obstacle is not None:
        found = solution.bounds(0.0, [x], paths=64)
        assert found.lower - 3 * found.lower_stderr < exact < found.upper + 3 * found.upper_stderr


def queue(**parts):
    """A reflected queue that drains at a unit rate, and costs its length, discounted at a unit rate."""
    walls = {"domain": domains.Box(0.0, math.inf), "boundary": Reflecting(), "region": regions.Box(0.0, 1.0)}
    problem = Problem(1, None, drift=-1.0, diffusion=1.0, source=lambda x, u: u - x[:, 0], **walls | parts)
    return quick(problem, steps=1), -1 - 1 / (1 - 3**0.5)


@pytest.mark.long
def test_the_bias_of_long_steps_at_a_wall_is_in_the_error_bar():
    solution, exact = queue()
    coarse = solution.simulate(0.0, [[0.0]], paths=2000, steps=8)
    assert abs(coarse.value - exact) > 0.03 and holds(coarse.value, coarse.stderr, exact) and not coarse.reliable


@pytest.mark.long
def test_steps_are_shortened_until_their_bias_is_small():
    """The drift is a hundred times faster after t = ½, where no trial path looks for stiffness."""
    rate = lambda t: 2 + 200 * (t > 0.5) * (t < 0.9)
    parts = {"drift": lambda t, x: -rate(t)[:, None] * x, "stopping": Stopping(0.0, [0.5])}
    problem, x, exact = on_a_line(squared, (1 - math.exp(-0.4)) / 4 + math.exp(-0.4) / 404, **parts)
    solution = quick(problem, steps=1)
    solution.stepping = Stepping(12, knots=solution.stepping.knots, value_scale=solution.stepping.value_scale)
    loop, found = solution.simulate(0.0, [x]), solution.bounds(0.0, [x], paths=64)
    assert loop.steps > 64 and holds(loop.value, loop.stderr, exact) and loop.stderr < 0.1 * exact
    assert holds(found.upper, found.upper_stderr, exact) or not found.reliable


@pytest.mark.long
def test_five_controlled_queues():
    case = benchmarks.case("queues", dim=5)
    solution, x = quick(case.problem, steps=1000), torch.ones(1, 5, dtype=torch.float64)
    loop, estimate = solution.simulate(0.0, x, paths=200), solution.summary["estimate"]
    assert holds(loop.value, loop.stderr, case.reference(0.0, x)) or not loop.reliable
    assert failure(solution.summary) is None and estimate["upper"] > score(case, solution)["t=0"]


def test_roulette_follows_discounted_paths_to_an_end_without_bias():
    problem, zero = Problem(1, None, diffusion=1.0, source=lambda u: u - 1), torch.zeros(512, dtype=torch.float64)
    walk = problem, lambda t, x: 0 * x[:, 0], Stepping(8, span=2.5), zero, zero[:, None], streams(512)
    error, left = newton_step(*walk)
    assert not left.any() and abs(error.mean() - 1) < 3 * error.std() / 512**0.5 < 0.02


def trap(share):
    """A committor whose region has a `share` in a deep well at ½, where u = ½; the rest lies near the wall at 0."""
    potential = lambda x: -12 * np.exp(-(((x - 0.5) / 0.1) ** 2))
    drift = lambda x: -1200 * (x - 0.5) * torch.exp(-((x - 0.5) / 0.1).square())
    x = torch.cat([torch.linspace(0.01, 0.05, round(1 / share) - 1), torch.tensor([0.5])]).double()[:, None]
    walls = {"domain": domains.Box(0.0, 1.0), "boundary": lambda x: (x[:, 0] > 0.5).to(x.dtype) * 1.0}
    resistance = lambda end: quad(lambda y: np.exp(potential(y)), 0, end, points=[0.3 * end])[0]
    exact = torch.tensor([resistance(float(end)) / resistance(1.0) for end in x])
    return Problem(1, None, drift=drift, diffusion=1.0, region=regions.Points(x), **walls), x, exact


@pytest.mark.long
def test_paths_that_do_not_end_are_in_the_error_bar():
    problem, x, exact = trap(0.02)
    solution = quick(problem, steps=60)
    check, estimate = solution.verify(0.0, x, paths=8), solution.summary["estimate"]
    assert check.stderr[-1] > 0.5 and not check.reliable[-1]
    assert estimate["upper"] > (solution(0.0, x) - exact).norm() / exact.norm() and not estimate["reliable"]
    assert "paths that did not end" in str(solution)


@pytest.mark.long
def test_a_cold_committor_is_not_called_reliable_below_its_error():
    case = benchmarks.case("committor-rugged", kT=10.0)
    solution = quick(case.problem, steps=600)
    assert solution.summary["estimate"]["upper"] > score(case, solution)["t=0"]


@pytest.mark.parametrize("discounts", [True, False])
def test_only_a_discount_vouches_for_the_rest_of_a_walk_that_is_cut_short(discounts):
    parts = {"source": lambda u: 0.1 * u - 1} if discounts else {"source": -1.0, "domain": domains.Ball(5.0)}
    problem = Problem(1, None, diffusion=1.0, **parts, **{} if discounts else {"boundary": 0.0}).frozen()
    x, stepping = torch.zeros(64, 1).double(), Stepping(4, span=1.0, wall_gap=1.0)
    error, left = newton_step(
        problem, lambda t, x: 0 * x[:, 0], stepping, x[:, 0], x, streams(64), patience=Patience(8)
    )
    if discounts:
        assert float(error.mean()) == pytest.approx(10, rel=0.01) and not left.any()
    else:
        assert left.mean() > 0.5
