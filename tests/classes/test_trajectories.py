"""`solution.paths`, and regions with a covariance or from a distribution."""

import math

import numpy as np
import pytest
import torch
from helpers import long, relative
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import LogNormal, MultivariateNormal

from ismart_dist import Control, InputError, Problem, ProblemError, Stopping, domains, regions
from ismart_dist.problem.probing import fixed_normals

pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")


class Exact(torch.nn.Module):
    """Stands in for a trained network."""

    def __init__(self, network, function):
        super().__init__()
        self.network, self.function = network, function
        self.scale, self.normalisation = network.scale, network.normalisation

    def forward(self, t, x):
        return self.function(t, x)

    @property
    def spec(self):
        return self.network.spec


def regulator(form):
    """u = x²/(2(2 − t)) + ½ln(2 − t), and the feedback is −x/(2 − t)."""
    forms = {
        "control": {"drift": lambda a: a, "control": Control(1, lambda a: a[:, 0] ** 2 / 2)},
        "Hamiltonian": {"source": lambda du: du[:, 0] ** 2 / 2},
    }
    return Problem(1, 1.0, lambda x: x[:, 0] ** 2 / 2, diffusion=1.0, **forms[form])


@pytest.mark.parametrize("form", [long("control"), "Hamiltonian"])
def test_paths_have_the_law_of_the_closed_loop(form, untrained):
    solution, times = untrained(regulator(form)), np.array([1.0, 0.37, 0.2])
    solution.network = Exact(solution.network, lambda t, x: x[:, 0] ** 2 / (4 - 2 * t) + (2 - t).log() / 2)
    run = solution.paths([0.2, 0.0], [[2.0], [-1.0]], times, paths=6000)
    assert run.x.shape == (2, 6000, 3, 1) and run.u.shape == (2, 6000, 3) and (run.end_time == 1).all() and run.reliable
    for x, start, t in zip(run.x[..., 0], (2.0, -1.0), (0.2, 0.0)):
        assert x.mean(0) == pytest.approx(start * (2 - times) / (2 - t), abs=0.03)
        assert x.var(0) == pytest.approx((2 - times) * (times - t) / (2 - t), rel=0.06, abs=1e-9)
    if form == "control":
        assert np.allclose(run.control, -run.x / (2 - times[:, None]), atol=1e-5)


def test_paths_end_at_a_wall_when_they_should_and_rest_there(untrained):
    walls = {"domain": domains.Box(-1.0, 1.0), "boundary": lambda x: 5 * x[:, 0]}
    solution = untrained(Problem(1, None, diffusion=1.0, **walls))
    run = solution.paths(torch.zeros(1, 1), [0.5, 8.0], paths=3000)
    assert float(run.end_time.clamp(max=8).mean()) == pytest.approx(1.0, abs=0.05)
    ended = run.end_time[0] < 0.5
    assert torch.allclose(run.x[0, ended].abs(), torch.ones(())) and torch.allclose(
        run.u[0, ended], 5 * run.x[0, ended, :, 0]
    )
    assert (run.x[0, ~ended, 0].abs() < 1).all() and run.control is None


def test_paths_stop_where_the_rule_says_and_repeat_with_their_seed(untrained):
    stopping = Stopping(lambda x, strike: strike * x[:, 0], [0.5])
    solution = untrained(Problem(1, 1.0, 0.0, diffusion=1.0, stopping=stopping, parameters={"strike": (1, 2)}))
    run, again, other = (solution.paths(0.0, [[0.0]], [0.5, 1.0], 200, seed, strike=1.5) for seed in (0, 0, 1))
    stops = solution.should_stop(0.5, run.x[0, :, 0], strike=1.5)
    assert 50 < stops.sum() < 150 and (run.end_time[0] == np.where(stops, 0.5, 1.0)).all()
    assert np.allclose(run.u[0, stops, 1], 1.5 * run.x[0, stops, 0, 0])
    assert (run.x == again.x).all() and (run.x != other.x).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((None,), "solution.paths"),
        (([0.1],), "from the start, 0.5"),
        (([2.0],), "up to 1"),
        (([],), "one or more"),
        (([1.0] * 9, 10**8), "Ask for fewer"),
    ],
)
def test_bad_requests_for_paths_are_refused(arguments, message, untrained):
    with pytest.raises(InputError, match=message):
        untrained(Problem(1, 1.0, 0.0, diffusion=1.0)).paths(0.5, [[0.0]], *arguments)


@settings(max_examples=8)
@given(st.integers(0, 99), st.integers(1, 4))
def test_a_region_has_its_covariance_whatever_its_rank_and_units(seed, rank):
    units = torch.tensor([1e-4, 1.0, 1e4], dtype=torch.float64)
    covariance = (root := fixed_normals(seed, 3, rank)) @ root.T
    x = regions.Gaussian(2 * units, covariance=covariance * units * units[:, None]).sample(
        20_000, 3, dtype=torch.float64
    )
    assert relative((x / units).T.cov(), covariance) < 0.04 and ((x / units).mean(0) - 2).abs().max() < 0.1


def test_a_distribution_is_a_region_that_leaves_the_global_generator_alone():
    def with_region(region):
        return Problem(2, 1.0, 0.0, diffusion=1.0, region=region)

    region, state = (
        with_region(MultivariateNormal(torch.ones(2), torch.tensor([[1.0, 0.9], [0.9, 1.0]]))).region,
        torch.get_rng_state(),
    )
    x = region.sample(4000, 2)
    assert torch.equal(x, region.sample(4000, 2)) and torch.equal(state, torch.get_rng_state())
    assert float(x.T.corrcoef()[0, 1]) == pytest.approx(0.9, abs=0.02)
    assert float(with_region(LogNormal(0.0, 0.2)).region.sample(4000, 2).mean()) == pytest.approx(
        math.exp(0.02), abs=0.01
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: regions.Gaussian(0, 2.0, torch.eye(2)), "both `std` and `covariance`"),
        (lambda: regions.Gaussian(covariance=[[1.0, 2.0], [2.0, 1.0]]), "no negative eigenvalue"),
        (lambda: regions.Gaussian(covariance=[[1.0, 0.0], [0.5, 1.0]]), "must be symmetric"),
        (lambda: regions.Gaussian(covariance=torch.eye(3)), r"Give \(2, 2\)"),
        (lambda: LogNormal(torch.zeros(3), 1.0), r"shape \(3,\)"),
    ],
)
def test_bad_regions_are_refused(make, message):
    with pytest.raises(ProblemError, match=message):
        Problem(2, 1.0, 0.0, diffusion=1.0, region=make())
