"""What the trial paths decide for data that jump, for walls, for unlike units and for many events."""

import pytest
import torch
from helpers import without_estimate
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import Event, Problem, domains, regions
from ismart_dist.networks.normalisation import Normalisation
from ismart_dist.problem.couplings import find_couplings


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_the_normalised_cloud_has_a_size_of_one_in_every_coordinate_whatever_its_unit(seed):
    generator = torch.Generator().manual_seed(seed)
    units = 10 ** (6 * torch.rand(16, generator=generator) - 3)
    x = units * torch.randn(7, 200, 16, generator=generator).cumsum(0)
    left = torch.linspace(1, 0.1, 6)[:, None].expand(-1, 200)
    (normalisation := Normalisation(16)).fit(left, x[:-1], x[-1], torch.ones_like(left))
    assert ((normalisation.scale / units - 1.9).abs() < 0.6).all()


def test_a_sum_of_very_many_steps_does_not_count_as_hiding_its_derivative():
    problem = Problem(10_000, 1.0, lambda x: (x > 50).to(x.dtype).mean(-1), diffusion=1.0, region=regions.Box(49, 51))
    assert float(problem.g(torch.full((1, 10_000), 51.0))) == 1


def test_the_deltas_of_many_digitals_are_learned_from_gradients():
    noise, strikes = torch.linspace(0.5, 1.0, 20), torch.linspace(-0.5, 0.5, 20)
    payoff = lambda x: (x > strikes).to(x.dtype).sum(-1)  # noqa: E731
    problem = Problem(20, 1.0, payoff, drift=lambda x: -x, diffusion=noise, region=regions.Box(-1.0, 1.0))
    solution, x = without_estimate(problem, 200), regions.Box(-1.0, 1.0).sample(200, 20)
    decay = torch.tensor(-1.0).exp()
    spread = noise * ((1 - decay**2) / 2).sqrt()
    exact = torch.distributions.Normal(strikes, spread).log_prob(decay * x).exp() * decay
    assert solution.network.spec["coordinates"] and (solution.gradient(0.0, x) - exact).norm() < 0.15 * exact.norm()


def test_data_on_a_wall_are_learned_although_the_targets_for_the_gradient_cannot_see_them():
    high = torch.tensor([1.0, *[torch.inf] * 7])
    problem = Problem(
        8,
        None,
        diffusion=torch.linspace(1.0, 0.1, 8),
        domain=domains.Box(-high, high),
        boundary=lambda x: (x[:, 0] > 0).to(x.dtype),
        region=regions.Box(-1.0, 1.0),
    )
    solution, x = without_estimate(problem, 250), regions.Box(-1.0, 1.0).sample(200, 8)
    assert solution.network.spec["coordinates"] and (solution(0.0, x) - (1 + x[:, 0]) / 2).square().mean() < 0.08**2


def test_a_dense_block_among_the_coordinates_is_seen():
    problem = Problem(200, 1.0, lambda x: x[:, :100].sum(-1) ** 2, diffusion=1.0, region=regions.Box(-1.0, 1.0))
    x = problem.region.sample(1, 200)
    assert find_couplings(problem, x[:, 0] * 0, x, x[:, 0], 84).is_dense


def test_many_events_are_paid_though_the_network_has_no_term_for_each():
    events = [Event([month / 40], lambda u, month=month: u + month / 780) for month in range(1, 40)]
    problem = Problem(1, 1.0, lambda x: x[:, 0], diffusion=0.2, events=events, region=regions.Box(-1.0, 1.0))
    solution = without_estimate(problem, 192, **{"batch.starts": 32})
    assert solution.network.breaks is None and float(solution(0.0, torch.zeros(1, 1))) == pytest.approx(1.0, abs=0.1)
