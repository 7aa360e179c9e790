"""What trial paths must show of a problem before any network has been trained."""

import math

import pytest
import torch
from helpers import quick
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import Control, Jumps, Problem, Stopping, benchmarks, load, regions
from ismart_dist.networks import restore_network
from ismart_dist.training import Settings
from ismart_dist.training.design import gradients_help
from ismart_dist.training.pilot import Pilot
from ismart_dist.training.rest import best_rest
from ismart_dist.training.time_scales import drift_rate, feedback_rate
from ismart_dist.training.trainer import first_checkpoint


def pilot_of(problem):
    return Pilot(problem.frozen(), 0, torch.empty(0), 64)


def start_of(problem, **keys):
    return first_checkpoint(problem, Settings.from_keys({"steps": 50, **keys}), torch.device("cpu"))


def regulator(rates, unit=1.0, discount=0.01):
    """Its best feedback pulls each coordinate in at about its own rate."""
    return Problem(
        len(rates),
        None,
        drift=lambda a: unit * a,
        diffusion=0.1 * unit,
        source=lambda u: discount * u,
        control=Control(len(rates), lambda x, a: (rates * x / unit).square().sum(-1) + a.square().sum(-1)),
        region=regions.Gaussian(0.0, unit),
    )


@settings(max_examples=8)
@given(st.floats(-1, 3), st.floats(-4, 4))
def test_one_stiff_feedback_among_many_is_foreseen_in_any_units(rate, unit):
    rates = torch.tensor([0.05] * 29 + [1.0]) * 10**rate
    pilot = pilot_of(regulator(rates, 10**unit))
    assert 0.6 < feedback_rate(pilot, pilot.t, pilot.x, 100.0) / 10**rate < 1.1


def test_the_drifts_rate_does_not_depend_on_offsets_or_unlike_units():
    units, centre = torch.tensor([1e-3, 1e3]), torch.tensor([0.5, -2e5])

    def drift(x):
        z = (x - centre) / units
        return units * torch.stack([z[:, 1], -49 * z[:, 0].clamp(-10, 10)], 1)

    pilot = pilot_of(Problem(2, 1.0, 0.0, drift=drift, diffusion=units, region=regions.Gaussian(centre, units)))
    assert drift_rate(pilot, pilot.t, pilot.x) == pytest.approx(7, rel=0.05)


def test_a_stationary_regulator_steps_by_its_feedback_and_not_by_its_discount():
    stepping = start_of(regulator(torch.tensor([0.5, 2.0]))).plan.stepping
    assert 0.1 < stepping.span / stepping.nodes * 2.0 < 1


def test_a_source_that_grows_with_u_only_away_from_the_guess_is_not_refused():
    problem = Problem(2, None, drift=lambda x: -x, diffusion=1.0, source=lambda x, u: u**3 - 1 - x.square().sum(-1))
    assert 0 < start_of(problem).plan.stepping.span < math.inf


def saver():
    """The centre of its bounds consumes all wealth within two years of the twenty."""
    control = Control(1, lambda x, a: -1 / (a[:, 0] * x[:, 0]).clamp(min=1e-6), low=0.001, high=1.0, maximise=True)
    parts = {"drift": lambda x, a: -a * x, "diffusion": lambda x: 0.05 * x, "region": regions.Box(1.0, 2.0)}
    return Problem(1, 20.0, lambda x: -1 / x[:, 0].clamp(min=1e-6), control=control, **parts)


def test_paths_rest_on_the_best_constant_control():
    rates = torch.linspace(0.01, 0.5, 500).double()
    costs = torch.expm1(20 * rates) / rates**2 + (20 * rates).exp()
    assert best_rest(pilot_of(saver()))[0] == pytest.approx(float(rates[costs.argmin()]), rel=0.25)
    assert best_rest(pilot_of(regulator(torch.ones(3), discount=0.5))) == ()


@pytest.mark.long
def test_a_rest_is_valued_over_the_whole_horizon_however_fast_the_drift():
    """Over the first twelve of the drift's time scales, it looks best to consume far more."""
    control = Control(1, lambda x, a: -1 / (a[:, 0] * x[:, 0]).clamp(min=1e-6), low=0.001, high=3.0, maximise=True)
    parts = {"drift": lambda x, a: -x * torch.cat([a, 0 * a + 4], 1), "diffusion": lambda x: 0.05 * x}
    problem = Problem(2, 20.0, 0.0, control=control, region=regions.Box(1.0, 2.0), **parts)
    assert best_rest(pilot_of(problem))[0] == pytest.approx(0.08, rel=0.4)


def test_a_perpetual_holder_sets_the_units_and_not_one_who_never_stops():
    """Never to stop would cost a thousand times as much."""
    stopping = Stopping(lambda x: x[:, 0].cos(), minimise=True)
    problem = Problem(
        1, None, diffusion=1.0, source=lambda u: 1e-3 * u - 1, stopping=stopping, region=regions.Box(-1, 1)
    )
    assert start_of(problem).plan.unit < 10


def test_a_leverage_that_only_a_few_lucky_paths_favour_is_no_rest():
    rest = best_rest(pilot_of(benchmarks.build("merton-volatility")))
    assert max(map(abs, rest), default=0.0) < 2


@pytest.mark.filterwarnings("ignore:This run has failed")
def test_a_stored_solution_keeps_its_rest(tmp_path):
    solution = quick(saver(), steps=3, out=tmp_path)
    loaded = load(tmp_path, saver())
    assert loaded.stepping.rest == solution.stepping.rest != ()
    assert loaded.problem.control.minimiser.centre.tolist() == list(solution.stepping.rest)


def test_the_first_network_keeps_a_decaying_coordinate_positive():
    parts = {"drift": lambda x: -2 * x, "diffusion": lambda x: 0.1 * x, "region": regions.Box(1.0, 3.0)}
    problem = Problem(1, 1.0, lambda x: x[:, 0].clamp(min=1e-9).log(), **parts)
    start, x = start_of(problem), torch.linspace(1, 3, 9)[:, None]
    first = restore_network(problem, start.spec, start.weights)(torch.zeros(9), x).detach()
    assert (first - (x[:, 0].log() - 2)).abs().max() < 2  # a shift alone gives the clamp, which is 19 lower


def test_frequent_jumps_are_followed_to_the_horizon_and_round_the_payoff():
    jumps = Jumps(60.0, lambda x: torch.ones_like(x))
    problem = Problem(1, 1.0, lambda x: (x[:, 0] - 50).relu(), diffusion=0.0, jumps=jumps, region=regions.Box(0.0, 5.0))
    start = start_of(problem)
    assert [kind for _, kind, _ in start.spec["sites"]] == ["kink"]
    assert float(start.weights["evolved.sites.0.width"]) == pytest.approx(60**0.5, rel=0.3)
    assert float(start.weights["units"][2]) > 1


def test_a_control_of_the_volatility_trains_on_gradients_in_any_dimension():
    def wanted(**parts):
        control, short = Control(1, low=0.1, high=0.3), Settings.from_keys({"steps": 50})
        return gradients_help(Problem(1, 1.0, lambda x: x[:, 0] ** 2, control=control, **parts), short, False)

    assert wanted(diffusion=lambda a: a) and not wanted(diffusion=0.2, drift=lambda a: a)


@pytest.mark.long
def test_a_regulator_with_a_slow_discount_is_solved():
    rates, discount = torch.tensor([0.5, 1.0, 2.0, 8.0]), 0.02
    form = ((discount**2 + 4 * rates**2).sqrt() - discount) / 2
    x = torch.randn(200, 4, generator=torch.Generator().manual_seed(0))
    solution = quick(regulator(rates, discount=discount), steps=600, settings={"scheme.targets": "gradients"})
    assert (solution.gradient(x) - 2 * form * x).norm() < 0.05 * (2 * form * x).norm()


def test_a_perpetual_choice_to_stop_needs_no_discount():
    """Shiryaev's detection of a change: waiting costs, and a first guess of zero would never stop."""
    problem = Problem(
        1,
        None,
        drift=lambda x: 0.05 * (1 - x),
        diffusion=lambda x: (x * (1 - x)).relu(),
        source=lambda x: -0.03 * x[:, 0],
        stopping=Stopping(lambda x: 1 - x[:, 0], minimise=True),
        region=regions.Box(0.0, 1.0),
    )
    assert 1 < start_of(problem).plan.stepping.span < 20
