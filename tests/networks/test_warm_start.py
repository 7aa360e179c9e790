"""A start whose units do not suit the new problem."""

import pytest
import torch
from helpers import long, quick

from ismart_dist import Problem, regions
from ismart_dist.networks import restore_network
from ismart_dist.training import Options, Settings
from ismart_dist.training.trainer import first_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore:This run")


def call(strike=100.0, notional=1.0, shift=0.0, reach=0.2, vol=0.2):
    def payoff(x):
        return notional * (x[:, 0] - shift - strike).relu()

    region = regions.Box(shift + (1 - reach) * strike, shift + (1 + reach) * strike)
    return Problem(1, 1.0, payoff, diffusion=lambda x: vol * (x - shift), region=region)


@pytest.mark.parametrize(
    "changes",
    [{"strike": 1.0}, {"notional": 1e6}, {"shift": 500.0}, long({"strike": 1e4}), long({"vol": 0.01, "reach": 0.01})],
)
def test_a_start_takes_the_units_of_the_new_problem(changes, untrained):
    problem, start, settings = call(**changes), untrained(call()), Settings.from_keys({"network.width": 4})
    states = [first_checkpoint(problem, settings, torch.device("cpu"), 2**24, 1, Options(one)) for one in (start, None)]
    warm, cold = (restore_network(problem, state.spec, state.weights) for state in states)
    assert torch.equal(warm.units, cold.units) and torch.equal(warm.scale, cold.scale)
    assert not warm.normalisation.far(torch.ones(50), problem.region.sample(50, 1)).any()


@pytest.mark.long
def test_a_start_from_strike_100_serves_strike_1():
    solution = quick(call(1.0), steps=100, start=quick(call(), steps=300))
    assert solution(0.0, [[1.0]])[0] == pytest.approx(0.0797, rel=0.03)
