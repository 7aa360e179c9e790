"""Exercise at any time where u or the payoff jumps, and any number of jumps in a step."""

import math

import pytest
import torch
from helpers import long, quick, streams

from ismart_dist import Event, Jumps, Problem, ProblemError, Stopping, domains, regions
from ismart_dist.paths.jumps import jump_term, take_jumps
from ismart_dist.targets.method2 import MethodII

pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")


def contract(terminal, payoff, minimise=False, **parts):
    parts = {"diffusion": 1.0, "region": regions.Point(0.0)} | parts
    return Problem(1, 1.0, terminal, stopping=Stopping(payoff, minimise=minimise), **parts)


def pulse(t):
    return 100.0 * ((t > 0.5) & (t < 0.51))


CONTRACTS = {
    "a payoff that steps down": (lambda: contract(1.8, lambda t: torch.where(t <= 0.4, 2.0, 1.8)), 2.0),
    "a callable bond": (
        lambda: contract(100.0, 100.0, True, source=lambda u: 0.05 * u, events=[Event([0.5], lambda u: u + 5)]),
        100 * math.exp(-0.025),
    ),
    "a short window": (lambda: contract(1.0, lambda t: 0.03 * pulse(t)), 3.0),
    "a steep ramp": (lambda: contract(1.0, lambda t: 1 + torch.sigmoid(300 * (0.6 - t)) * t), 1.5795),
    "an event that is not linear": (
        lambda: contract(0.0, lambda t: t, events=[Event([0.5], lambda u: u * u + u)]),
        2.0,
    ),
    "a pulse of cost": (lambda: contract(1.0, lambda t: 1 + t, source=pulse), 1.5),
    "a wall that knocks out": (
        lambda: contract(0.0, lambda x: x[:, 0] ** 2, domain=domains.Box(-0.3, 0.3), boundary=0.0),
        0.09,
    ),
}


@pytest.mark.parametrize("name", [name if index < 1 else long(name) for index, name in enumerate(CONTRACTS)])
def test_exercise_at_any_time_where_the_value_jumps(name):
    make, exact = CONTRACTS[name]
    solution = quick(make(), steps=99 if name in list(CONTRACTS)[:2] else 1000 if "pulse" in name else 300)
    check = solution.verify(0.0, [[0.0]], paths=128)
    assert abs(check.value - exact) < 3 * check.stderr + 1e-4 * exact or not check.reliable
    assert check.value == pytest.approx(exact, rel=0.004 if exact > 50 else 0.05)


def frequent(rate=1500.0, **parts):
    jumps = Jumps(rate, lambda x, generator: torch.full_like(x, 1e-3))
    return Problem(1, 1.0, lambda x: x[:, 0], diffusion=0.01, jumps=jumps, region=regions.Point(0.0), **parts)


def test_a_step_takes_any_number_of_jumps():
    problem, zero = frequent(lambda t: 300 + 0 * t), torch.zeros(4000, dtype=torch.float64)
    count = 1000 * take_jumps(problem, problem.jumps, zero, zero[:, None], zero + 0.5, streams(4000))
    assert (float(count.mean()), float(count.var())) == pytest.approx((150, 150), rel=0.06)
    with pytest.raises(ProblemError, match="jumps in one step"):
        take_jumps(problem, problem.jumps, zero, zero[:, None], zero + 100, streams(4000))


def test_the_papers_paths_take_all_their_jumps():
    zero = torch.zeros(200, dtype=torch.float64)
    *_, last = MethodII(frequent(), 1.0, 0.1).paths(lambda t, x: 0 * t, zero, zero[:, None], streams(200))
    assert float(last.x.mean()) == pytest.approx(1.5, abs=0.01)


@pytest.mark.long
def test_bounds_and_simulate_take_all_their_jumps():
    solution = quick(frequent(stopping=Stopping(0.0, [0.5])), steps=1)
    found, loop = solution.bounds(0.0, [[0.0]], paths=8), solution.simulate(0.0, [[0.0]], paths=64)
    assert [*found.lower, *found.upper, *loop.value] == pytest.approx([1.5] * 3, abs=0.03)


def test_many_kinds_of_random_jumps_give_an_unbiased_term_and_slope_from_a_few_landings():
    def kind(k):
        return Jumps(
            lambda x: (k + 1) * x[:, 0].abs(), lambda x, generator: k * torch.rand(x.shape, generator=generator)
        )

    problem, rows, asked = Problem(1, 1.0, 0.0, diffusion=0.0, jumps=[kind(k) for k in range(6)]).frozen(), 4000, []

    def field(t, x):
        asked.append(len(x))
        return x[:, 0] ** 2

    start = torch.ones((), requires_grad=True)
    x, k = start.expand(rows, 1), torch.arange(6.0)
    term = jump_term(
        problem, field, streams(rows, dtype=x.dtype), torch.zeros(rows), x, x[:, 0] ** 2, 2 * x, None
    ).mean()
    assert float(term.detach()) == pytest.approx(float(((k + 1) * (k + k**2 / 3)).sum()), rel=0.01)
    slope = torch.autograd.grad(term, start)[0]
    assert float(slope) == pytest.approx(float(((k + 1) * (2 * k + k**2 / 3)).sum()), rel=0.01)
    assert asked == [4 * rows]
