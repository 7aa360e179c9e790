"""At T a solution is g, whatever g is; and before T its kinks are rounded, however they are written."""

import math
import random

import pytest
import torch
from helpers import long_unless, quick, without_estimate

from ismart_dist import Event, Problem, Stopping, regions
from ismart_dist.networks import restore_network
from ismart_dist.training import Settings
from ismart_dist.training.trainer import first_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")
TABLE, IS_CALL = torch.tensor([0.0, 3.0, 1.0, 7.0]), torch.tensor([True, False, True])


def alive_in_place(x):
    alive = x[:, 0] > 90
    alive &= x[:, 1] > 90
    return alive * 10.0


def filled(x):
    y = x - 100
    y[y < 0] = 0.0
    y[:, 1] *= 2
    return y.clamp_(max=15).sum(-1)


def selected(x):
    out, above = torch.zeros_like(x[:, 0]), x[:, 0] > 100
    out[above] = x[above, 1]
    return out


class StraightThrough(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return (x > 100).to(x.dtype)

    @staticmethod
    def backward(ctx, slope):
        return slope


PAYOFFS = {
    "mask in place": alive_in_place,
    "infinity": lambda x: torch.where(x > 90, x, torch.full_like(x, math.inf)).amin(-1).clamp(max=150),
    "equality": lambda x: ((x == x.amax(-1, keepdim=True)) * x * TABLE[1:]).sum(-1),
    "masks as branches": lambda x: torch.where(IS_CALL, x > 100, x < 100).float().sum(-1),
    "table": lambda x: TABLE[torch.where(x > 100, 1, 0).sum(-1)],
    "filled": filled,
    "selected": selected,
    "own backward": lambda x: StraightThrough.apply(x).sum(-1) + x[:, 0].relu(),
    "detached": lambda x: (x - x.detach().amax(-1, keepdim=True)).abs().sum(-1),
    "large stand-in": lambda x: x.masked_fill(x < 95, 1e9).amin(-1).clamp(max=130),
    "guarded log": lambda x: torch.where(x > 100, (x - 100).clamp(min=1e-6).log(), 0.0).sum(-1),
    "root of a kink": lambda x: (x[:, 0] - 100).relu().sqrt() + x[:, 1],
    "count": lambda x: ((x > 100).float().sum(-1) >= 2) * x.max(-1).values,
    "complex": lambda x: torch.fft.rfft(x).abs().sum(-1).clamp(min=320),
    "stacked": lambda x: torch.stack([x[:, 0] - 95, 105 - x[:, 1], 0 * x[:, 2]]).amax(0),
}


def random_payoff(seed):
    """A tree of operations on (B, 3) numbers and masks."""
    rng = random.Random(seed)

    def mask(depth):
        a, level = number(depth - 1), rng.choice([95, 100, 105.5])
        if depth < 1:
            return rng.choice([lambda x: a(x) > level, lambda x: level >= a(x), lambda x: a(x).lt(x.roll(1, 1))])
        p, q = mask(depth - 1), mask(depth - 1)
        return rng.choice(
            [
                lambda x: p(x) & ~q(x),
                lambda x: p(x).logical_or_(q(x)),
                lambda x: p(x) ^ q(x),
                lambda x: p(x) * q(x),
                lambda x: p(x).all(-1, keepdim=True) | q(x),
                lambda x: p(x).any(1)[:, None] & q(x),
                lambda x: torch.where(IS_CALL, p(x), q(x)),
                lambda x: a(x) == a(x).amax(-1, keepdim=True),
                lambda x: p(x).cumsum(1) > 1,
            ]
        )

    def number(depth):
        if depth < 1:
            return rng.choice([torch.clone, lambda x: x.flip(1), lambda x: 200 - x])
        a, b, p = number(depth - 1), number(depth - 1), mask(depth - 1)
        return rng.choice(
            [
                lambda x: (a(x) - 100).relu_() + 95,
                lambda x: a(x).clamp(92, 108),
                lambda x: torch.maximum(a(x), b(x)),
                lambda x: (a(x) - b(x)).abs() + 90,
                lambda x: torch.where(p(x), a(x), b(x)),
                lambda x: a(x).masked_fill_(p(x), -math.inf).amax(-1, keepdim=True).clamp(min=80) + 0 * x,
                lambda x: a(x) + 10 * p(x),
                lambda x: a(x) - p(x).float().mean(-1, keepdim=True) * 9,
                lambda x: 97 + TABLE[p(x).long().sum(-1, keepdim=True)] + 0 * x,
                lambda x: a(x).gather(1, b(x).argsort(1)),
                lambda x: a(x).sort(1).values,
                lambda x: a(x).min(1, keepdim=True).values + (b(x) / 9).sin(),
                lambda x: (a(x) / 5).floor() * 5,
            ]
        )

    tree = number(rng.choice([1, 2, 3]))
    return lambda x: tree(x).mean(-1)


def market(terminal, **more):
    return Problem(3, 1.0, terminal, diffusion=lambda x: 0.2 * x, region=regions.Box(80, 120), **more)


def shaken_network(problem, **keys):
    """As training could leave it: with every weight away from its first value."""
    start = first_checkpoint(problem, Settings.from_keys({"network.width": 4} | keys), torch.device("cpu"), 2**24)
    network, generator = restore_network(problem, start.spec, start.weights), torch.Generator().manual_seed(0)
    for weight in network.requires_grad_(False).parameters():
        weight += 0.1 * torch.randn(weight.shape, generator=generator)
    return network


def with_slope(function, x):
    value = function(leaf := x.clone().requires_grad_()).to(x.dtype)
    return value, torch.autograd.grad(value.sum(), leaf)[0] if value.requires_grad else 0 * x


def check_at_the_horizon(network, g):
    x = regions.Box(70, 130).sample(200, 3, dtype=network.scale.dtype)
    x = torch.cat([x, 5 * (x / 5).round()])  # on kinks, on steps and on ties
    (u, du), (value, slope) = with_slope(lambda x: network(torch.ones_like(x[:, 0]), x), x), with_slope(g, x)
    assert torch.equal(u, value)
    rows = slope.isfinite().all(1)
    torch.testing.assert_close(du[rows], slope[rows], rtol=1e-6, atol=1e-6)
    assert all(part.isfinite().all() for part in with_slope(lambda x: network(x[:, 0] * 0 + 0.5, x), x))


@pytest.mark.parametrize("name", PAYOFFS)
def test_u_is_g_at_the_horizon(name):
    check_at_the_horizon(shaken_network(market(PAYOFFS[name])), PAYOFFS[name])


@pytest.mark.parametrize("seed", long_unless(range(100), *range(9, 16)))
def test_u_is_a_random_g_at_the_horizon(seed):
    keys = [{}, {"scheme.targets": "gradients"}, {"dtype": "float64"}][seed % 3]
    check_at_the_horizon(shaken_network(market(random_payoff(seed)), **keys), random_payoff(seed))


def test_u_is_g_at_the_horizon_beside_dates_and_stopping():
    def put(x):
        return (100 - x.mean(-1)).relu()

    problem = market(put, stopping=Stopping(put), events=[Event(0.5, lambda x, u: u + alive_in_place(x))])
    check_at_the_horizon(shaken_network(problem), put)


@pytest.mark.parametrize("name", ["mask in place", "masks as branches"])
def test_a_step_is_rounded_before_the_horizon(name):
    network, x = shaken_network(market(PAYOFFS[name])), torch.linspace(80, 110, 301)[:, None].repeat(1, 3)
    assert network(torch.zeros(301), x).diff().abs().max() < 0.1 * PAYOFFS[name](x).diff().abs().max()


def test_a_stand_in_for_infinity_is_not_spread_over_the_region():
    network = shaken_network(market(lambda x: x[:, 0].where(x[:, 0] < 100, -1e9).maximum(x[:, 1])))
    x = regions.Box(80, 120).sample(100, 3)
    assert (network(torch.zeros(100), x) - 100).abs().max() < 100


def test_a_payoff_from_a_table_is_solved():
    solution = quick(market(PAYOFFS["table"]), steps=3)
    assert solution(1.0, [[105.0, 85.0, 101.0]]) == 1


def test_a_sharp_logsumexp_is_softened_as_a_maximum_would_be():
    """E max(X₁, X₂) = 1/√π for independent standard normals, where g itself is almost zero."""
    problem = Problem(2, 1.0, lambda x: (100 * x).logsumexp(1) / 100, diffusion=1.0, region=regions.Box(-1.0, 1.0))
    solution, origin = without_estimate(problem, 1), torch.zeros(1, 2)
    assert 0.2 < solution(0.0, origin) < 0.6 and torch.equal(solution(1.0, origin), problem.g(origin))
