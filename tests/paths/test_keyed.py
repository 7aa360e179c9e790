"""Random numbers that are a pure function of a path's key."""

import pytest
import torch
from helpers import long, quick
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ismart_dist import Jumps, Problem, regions
from ismart_dist.paths import keyed
from ismart_dist.paths.jumps import jump_term


@given(st.integers(0, 2**40), st.integers(1, 7))
def test_keyed_numbers_belong_to_their_rows(seed, cut):
    keys = keyed.row_keys((seed,), torch.arange(8))
    whole, *parts = (
        keyed.KeyedStreams(own, torch.empty(0)).fork(2).normal(3) for own in (keys, keys[:cut], keys[cut:])
    )
    torch.testing.assert_close(whole, torch.cat(parts))


def test_keyed_numbers_are_independent_normals():
    streams = keyed.KeyedStreams(keyed.row_keys((1,), torch.arange(40_000)), torch.empty(0, dtype=torch.float64))
    numbers = torch.cat([streams.normal(2), streams.normal(1), streams.fork(0).normal(2), streams.fork(1).normal(1)], 1)
    assert stats.kstest(numbers.flatten(), "norm").pvalue > 0.01
    lagged = torch.cat([numbers[1:], numbers[:-1], numbers[1:].square()], 1)
    assert (torch.corrcoef(lagged.T) - torch.eye(18)).abs().max() < 0.025


DRAWS = {
    "rand": lambda x, g: torch.rand(x.shape, generator=g),
    "randn": lambda x, g: torch.randn(len(x), 1, generator=g),
    "uniform_": lambda x, g: torch.empty_like(x).uniform_(-1, 3, generator=g),
    "normal_": lambda x, g: torch.empty_like(x).normal_(2, 3, generator=g),
    "normal": lambda x, g: torch.normal(1.0, 0.3, x.shape, generator=g),
    "normal of tensors": lambda x, g: torch.normal(x + 2, x + 0.5, generator=g),
    "normal of a mean": lambda x, g: torch.normal(x + 2, generator=g),
    "log_normal_": lambda x, g: torch.empty_like(x).log_normal_(generator=g),
    "exponential_": lambda x, g: torch.empty_like(x).exponential_(3.0, generator=g),
    "bernoulli": lambda x, g: torch.bernoulli(x + 0.2, generator=g),
    "bernoulli_": lambda x, g: torch.empty_like(x).bernoulli_(0.7, generator=g),
    "randint": lambda x, g: torch.randint(5, (len(x),), generator=g),
    "randint from": lambda x, g: torch.randint(-2, 3, x.shape, generator=g),
}


@pytest.mark.parametrize("name", DRAWS)
def test_a_users_draw_has_torchs_law_and_belongs_to_its_rows(name):
    x, keys = torch.zeros(5000, 2), keyed.row_keys((0,), torch.arange(5000))
    ours, first = (keyed.KeyedStreams(keys[:rows], x).each(DRAWS[name], x[:rows]) for rows in (5000, 10))
    theirs = DRAWS[name](x, torch.Generator().manual_seed(0))
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert stats.ks_2samp(ours.flatten(), theirs.flatten()).pvalue > 0.01
    torch.testing.assert_close(first, ours[:10])


@pytest.mark.parametrize(
    ("draw", "served"),
    [
        (DRAWS["randn"], True),
        long(lambda x, g: torch.poisson(torch.ones_like(x), generator=g), False),
        long(lambda x, g: torch.randn(2, generator=g), False),
    ],
)
@pytest.mark.long
def test_other_draws_keep_their_generator(draw, served, card):
    jumps = Jumps(1.0, lambda x, generator: 0 * x + draw(x, generator))
    region = regions.Mixture([regions.Points(torch.eye(2)), regions.Gaussian(0.0, 1.0)])
    problem = Problem(2, 1.0, lambda x: x.sum(-1), diffusion=1.0, region=region, jumps=jumps)
    summary = quick(problem, steps=2, scheme={"nodes": 2}, settings={"batch.starts": 2}).summary
    assert keyed.can_serve(problem) == served == ("paths of a round" in summary["replayed"]["recorded"])


@pytest.mark.parametrize("dim", [1, 300])
def test_antithetic_jumps_leave_no_noise_in_a_linear_u_and_no_bias_in_another(dim):
    jumps = Jumps(2.0, lambda x, generator: 0.5 + torch.randn(x.shape, generator=generator))
    problem, x = (
        Problem(dim, 1.0, 1.0, diffusion=1.0, jumps=jumps).frozen(),
        torch.zeros(1000, dim, dtype=torch.float64),
    )

    def term(field, slope):
        streams = keyed.KeyedStreams(keyed.row_keys((0,), torch.arange(len(x))), x)
        return jump_term(problem, field, streams, x[:, 0], x, x[:, 0], x + slope, None)

    assert (term(lambda t, x: x.mean(1), 1 / dim) - 1).abs().max() < 1e-5
    assert term(lambda t, x: x.square().mean(1), 0.0).mean() == pytest.approx(2.5, rel=0.03)
