"""Dates, early exercise and parameters."""

import math

import numpy as np
import pytest
import torch
from helpers import quick, relative, streams
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import Event, InputError, IsmartWarning, Problem, ProblemError, Stopping, benchmarks, load, regions
from ismart_dist.benchmarks.scoring import score, score_sensitivity
from ismart_dist.paths.stepping import Stepping
from ismart_dist.solution.bounds import find_bounds
from ismart_dist.targets.newton import newton_step

SPOT = torch.tensor([[100.0]], dtype=torch.float64)


def put(x):
    return (100 - x[:, 0]).relu()


def market(terminal=put, **parts):
    stock = {"drift": lambda x: 0.06 * x, "diffusion": lambda x: 0.3 * x, "source": lambda u: 0.06 * u}
    return Problem(1, 1.0, terminal, **stock | {"region": regions.Box(80, 120)} | parts)


def tree_put(dates, steps=1200):
    """By a binomial tree, at a spot of 100."""
    up, discount = math.exp(0.3 / steps**0.5), math.exp(-0.06 / steps)
    chance, allowed = (1 / discount - 1 / up) / (up - 1 / up), {round(date * steps) for date in dates}
    value = np.maximum(100 - 100 * up ** np.arange(-steps, steps + 1, 2.0), 0)
    for step in reversed(range(steps)):
        value = discount * (chance * value[1:] + (1 - chance) * value[:-1])
        if step in allowed:
            value = np.maximum(value, 100 - 100 * up ** np.arange(-step, step + 1, 2.0))
    return value[0]


DATES = [0.25, 0.5, 0.75]


@pytest.fixture(scope="module")
def bermudan():
    return quick(market(stopping=Stopping(put, dates=DATES)), steps=120)


@pytest.fixture(scope="module")
def family():
    return quick(benchmarks.build("put-family"), steps=300)


@settings(max_examples=10)
@given(st.lists(st.floats(0.01, 0.99), min_size=1, max_size=5, unique_by=lambda t: round(t * 20)), st.floats(0, 0.9))
def test_paths_collect_each_coupon_after_their_start_once(dates, start):
    dates = [date for date in {round(date, 3) for date in dates} if abs(date - start) > 1e-3] or [0.995]
    problem = Problem(1, 1.0, 0.0, diffusion=1.0, events=[Event(dates, lambda t, u: u + t)])
    t, x = torch.full((4,), start, dtype=torch.float64), torch.zeros(4, 1, dtype=torch.float64)
    found, _ = newton_step(problem, lambda t, x: 0 * t, Stepping(5, knots=problem.calendar.knots), t, x, streams(4))
    assert found.numpy() == pytest.approx(sum(date for date in dates if date > start))


def test_a_discrete_barrier_is_learned():
    """A unit paid at T, unless x is negative at T/2."""
    problem = Problem(1, 1.0, 1.0, diffusion=1.0, events=Event(0.5, lambda x, u: u * (x[:, 0] > 0)))
    solution, x = quick(problem, steps=120), torch.linspace(-1.5, 1.5, 20)[:, None]
    assert relative(solution(0.0, x), torch.special.ndtr(x[:, 0] / 0.5**0.5)) < 0.03
    assert relative(solution(0.5, x), 1 + 0 * x[:, 0]) < 0.02


def test_a_bermudan_put_lies_between_tight_bounds(bermudan):
    exact, found = tree_put(DATES), bermudan.bounds(0.0, SPOT, paths=200)
    assert float(bermudan(0.0, SPOT)) == pytest.approx(exact, rel=0.015)
    assert found.lower - 3 * found.lower_stderr < exact < found.upper + 3 * found.upper_stderr
    assert found.upper - found.lower < 0.02 * exact and found.lower_stderr < 0.01 * exact


def test_the_holder_stops_only_on_a_date_and_then_gets_the_payoff(bermudan):
    x = torch.tensor([[70.0], [110.0]])
    assert bermudan.should_stop(0.5, x).tolist() == [True, False] and not bermudan.should_stop(0.4, x).any()
    assert float(bermudan(0.5, x)[0]) == 30 and float(bermudan.gradient(0.5, x)[0]) == -1


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("wrong", [lambda x: 0 * x, lambda x: 40 + 0 * x, lambda x: 10 + 5 * (x / 7).sin()])
def test_bounds_hold_for_a_useless_network(bermudan, wrong, sign):
    class Useless(torch.nn.Linear):
        spec = bermudan.network.spec

        def forward(self, t, x):
            return sign * wrong(x[:, 0])

    def payoff(x):
        return sign * put(x)

    problem = market(payoff, stopping=Stopping(payoff, DATES, minimise=sign < 0))
    with torch.no_grad():
        found = find_bounds(problem, Useless(1, 1).double(), bermudan.stepping, 0 * SPOT[0], SPOT, 300, (0,))
    lower, upper, lower_stderr, upper_stderr = found.lower, found.upper, found.lower_stderr, found.upper_stderr
    assert lower - 3 * lower_stderr < sign * tree_put(DATES) < upper + 3 * upper_stderr and upper - lower > 1


@pytest.mark.long
def test_an_american_put_is_worth_more_than_a_european_one():
    solution = quick(market(stopping=Stopping(put)), steps=200)
    exact, european = tree_put(np.arange(1200) / 1200), tree_put([])
    assert abs(float(solution(0.0, SPOT)) - exact) < (exact - european) / 3
    x = torch.linspace(60, 130, 30)[:, None]
    assert (solution(0.3, x) >= put(x)).all() and solution.should_stop(0.3, x)[0]


def test_one_solve_serves_a_family(family):
    case = benchmarks.case("put-family")
    assert max(score(case, family).values()) < 0.02 and max(score_sensitivity(case, family).values()) < 0.15


def test_every_query_takes_the_parameters(family, tmp_path):
    x, strikes = torch.tensor([[9.5]]), torch.tensor([10.0, 11.0, 12.0], requires_grad=True)
    values = family(0.0, x, strike=strikes, vol=0.3)
    (slopes,) = torch.autograd.grad(values.sum(), strikes)
    given = {"strike": strikes.detach(), "vol": 0.3}
    assert relative(family.sensitivity("strike", 0.0, x, **given), slopes) < 1e-5
    assert family.gradient(0.0, x, **given).shape == (3, 1) and family.hessian(0.0, x, **given).shape == (3, 1, 1)
    assert family.verify(0.0, x, paths=16, gradient=True, **given).gradient.shape == (3, 1)
    family.save(tmp_path)
    assert torch.equal(load(tmp_path)(0.0, x, **given), values)


def test_a_parameter_that_is_missing_unknown_or_outside_its_range(family):
    with pytest.raises(InputError, match="`vol` is missing"):
        family(0.0, [[9.5]], strike=11.0)
    with pytest.raises(InputError, match="Did you mean 'vol'"):
        family(0.0, [[9.5]], strike=11.0, vols=0.2)
    assert family.flags(0.0, [[9.5]], strike=[12.0, 12.1], vol=0.2)["outside_parameters"].tolist() == [False, True]
    with pytest.warns(IsmartWarning, match="outside its range"):
        family(0.0, [[9.5]], strike=12.1, vol=0.2)


@pytest.mark.long
def test_parameters_leave_the_coordinates_pooled():
    assert quick(benchmarks.build("basket-family", dim=8), steps=1).summary["network"]["pooled"]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"events": [Event([0.5, 1.0], lambda u: u + 1)]}, "strictly inside"),
        ({"stopping": Stopping(put, dates=[-1.0])}, "strictly inside"),
        ({"stopping": Stopping(lambda x: x.repeat(1, 2))}, "must return"),
        ({"parameters": {"x": (0, 1)}}, "cannot be named"),
        ({"parameters": {"k": (1, 1)}}, "low below high"),
        ({"parameters": {"k": (0, 1)}}, "No function asks"),
    ],
)
def test_a_bad_contract_is_refused(parts, message):
    with pytest.raises(ProblemError, match=message):
        market(**parts)


def test_what_cannot_be_done_is_refused(bermudan):
    with pytest.raises(InputError, match="cannot take `stopping`"):
        quick(bermudan.problem, steps=1, method="II")
    nonlinear = market(source=lambda u: 0.01 * u.abs(), stopping=Stopping(put, DATES))
    with pytest.raises(InputError, match="linear in u"):
        find_bounds(nonlinear, bermudan.network, bermudan.stepping, 0 * SPOT[0], SPOT, 8, (0,))


def test_the_directional_control_variate_has_mean_zero_and_cancels_the_noise_of_a_basket():
    problem = Problem(6, 1.0, lambda x: x.mean(-1).exp(), diffusion=torch.linspace(0.5, 1.0, 6))
    variance, zero = float(torch.linspace(0.5, 1.0, 6).square().mean()) / 6, torch.zeros(4000, dtype=torch.float64)

    def exact(t, x):
        return torch.exp(x.mean(-1) + variance * (1 - t) / 2)

    plain, bent = (
        newton_step(problem, exact, Stepping(8, directional=on), zero, zero[:, None].repeat(1, 6), streams(4000))[0]
        for on in (False, True)
    )
    assert bent.std() < plain.std() / 10 and bent.mean().abs() < 4 * bent.std() / 4000**0.5
