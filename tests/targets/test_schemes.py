"""Targets are fed exact solutions, so that any error is the scheme's own."""

import math

import pytest
import torch
from helpers import small_exact, small_problem, streams
from hypothesis import given
from hypothesis import strategies as st

from ismart_dist import InputError, Jumps, Problem, benchmarks, domains, regions, solve
from ismart_dist.paths.field import directional_difference, value_and_gradient
from ismart_dist.paths.jumps import take_jumps
from ismart_dist.paths.stencil import spread_over_stencil
from ismart_dist.paths.stepping import Stepping
from ismart_dist.paths.streams import Streams
from ismart_dist.runtime import Grid, connect
from ismart_dist.targets.method1 import MethodI
from ismart_dist.targets.method2 import MethodII
from ismart_dist.targets.method3 import MethodIII, phi
from ismart_dist.targets.newton import newton_step, sweep
from ismart_dist.training.settings import Settings
from ismart_dist.training.trainer import Trainer, first_checkpoint

METHODS = {
    "I": lambda problem, n: MethodI(problem, 0.5, n),
    "II": lambda problem, n: MethodII(problem, 0.5, 0.5 / n),
    "III": lambda problem, n: MethodIII(problem, 0.5, n, 0.5),
}


def starts(rows, point):
    return torch.zeros(rows, dtype=torch.float64), torch.tensor(point, dtype=torch.float64).repeat(rows, 1)


def errors(name, problem, field, intervals, rows, point):
    t, x = starts(rows, point)
    if name == "auto":
        return sweep(problem, field, Stepping(intervals), t, x, streams(rows)).error[0]
    method = METHODS[name](problem, intervals)
    return method.targets(field, method.paths(field, t, x, streams(rows))) - field(t, x)


def stderr(samples):
    return float(samples.std()) / len(samples) ** 0.5


@pytest.mark.parametrize("name", ["I", "II", "III", "auto"])
def test_the_target_is_unbiased_at_the_exact_solution_and_not_at_a_wrong_one(name):
    problem, point = small_problem(), [0.3, -0.5, 0.4]
    right = errors(name, problem, small_exact, 48, 20_000, point)
    assert abs(right.mean()) < 3 * stderr(right) + 2e-3
    wrong = errors(name, problem, lambda t, x: small_exact(t, x) + 0.5 - t, 48, 4000, point)
    assert wrong.mean() < -0.15


@pytest.mark.parametrize(("name", "order"), [("I", 2), ("II", 1), ("III", 1), ("auto", 2)])
def test_the_time_step_error_falls_at_its_order(name, order):
    problem = small_problem(sigma=1e-6)  # so that the error is all bias
    coarse, fine = (float(errors(name, problem, small_exact, n, 2, [0.3, -0.5, 0.4]).mean()) for n in (16, 32))
    assert math.log2(coarse / fine) > order - 0.15
    assert name == "III" or math.log2(coarse / fine) < order + 0.3


@pytest.mark.parametrize(("name", "steps", "order"), [("I", 1, 2), ("II", 2, 1), ("III", 1, 1)])
def test_the_order_holds_under_strong_noise(name, steps, order):
    problem = small_problem(sigma=1.5)
    coarse, fine = (errors(name, problem, small_exact, n, 400_000, [0.3, -0.5, 0.4]) for n in (steps, 2 * steps))
    assert abs(fine.mean()) > 4 * stderr(fine)  # so that the ratio is of biases, not of noise
    assert order - 0.3 < math.log2(coarse.mean() / fine.mean()) < order + 0.7


def test_the_default_scheme_is_of_second_order_under_strong_noise():
    """The stencil keeps the mean of a target, and removes enough noise to show a small bias."""
    problem, (t, x) = small_problem(sigma=1.5), starts(20_000, [0.3, -0.5, 0.4])
    coarse, fine = (
        sweep(problem, small_exact, Stepping(n, stencil=True), t, x, streams(len(t))).error[0] for n in (4, 8)
    )
    assert abs(fine.mean()) > 4 * stderr(fine) and 1.7 < math.log2(coarse.mean() / fine.mean()) < 2.5


def test_the_default_target_is_unbiased_when_the_diffusion_depends_on_x_and_u():
    def exact(t, x):
        return torch.exp(t) * x[:, 0].sin() + 2

    def source(t, x):
        wave = exact(t, x) - 2
        return wave - (0.3 * exact(t, x) + 0.2 * x[:, 0]).square() / 2 * wave

    problem = Problem(
        1, 0.5, lambda x: exact(torch.tensor(0.5), x), diffusion=lambda x, u: 0.3 * u + 0.2 * x[:, 0], source=source
    )
    samples = errors("auto", problem, exact, 16, 50_000, [0.7])
    assert abs(samples.mean()) < 3 * stderr(samples) + 2e-4 and stderr(samples) < 5e-4


@pytest.mark.parametrize(
    ("source", "closed_form"),
    [
        (lambda du: 3 * du.square().sum(-1), lambda u, p: 3 * p),
        (lambda u, du: u * du.sum(-1), lambda u, p: u[:, None].expand_as(p)),
        (lambda du: du.square().sum(-1) ** 2, lambda u, p: p * p.square().sum(-1, keepdim=True)),
        (lambda u: u, lambda u, p: 0 * p),
    ],
)
def test_phi_matches_closed_forms(source, closed_form):
    problem, p = Problem(4, 1.0, 0.0, diffusion=1.0, source=source), streams(6).normal(4)
    torch.testing.assert_close(phi(problem, p[:, 0], p, p[:, 1], p), closed_form(p[:, 1], p))


def test_the_difference_matches_autograd():
    t, (x, v) = torch.zeros(9, dtype=torch.float64), streams(9).normal(6).chunk(2, 1)
    exact = (value_and_gradient(small_exact, t, x)[1] * v).sum(-1)
    torch.testing.assert_close(directional_difference(small_exact, t, x, v), exact, rtol=1e-7, atol=1e-8)
    problem = benchmarks.build("burgers-200d", dim=3)
    for kind, more in ((MethodI, ()), (MethodIII, (0.5,))):
        by_autograd, by_difference = (
            method.targets(lambda t, x: 2 * small_exact(t, x), method.paths(small_exact, t, x, streams(9)))
            for method in (kind(problem, 0.5, 5, *more), kind(problem, 0.5, 5, *more, difference=True))
        )
        torch.testing.assert_close(by_difference, by_autograd, rtol=1e-6, atol=1e-7)
        assert not torch.equal(by_difference, by_autograd)


@given(st.integers(1, 4), st.integers(1, 3), st.integers(0, 1000))
def test_each_stencil_gives_the_exact_mean_of_a_cubic(size, substeps, seed):
    draws = streams(5, seed)
    own = [draws.normal(size) for _ in range(substeps)]
    noises, weights = spread_over_stencil(own, draws)
    assert all(torch.equal(spread[:5], noise) for spread, noise in zip(noises, own))
    z, (a, b, c) = sum(noises) / substeps**0.5, streams(3, seed + 1).normal(size)
    cubic = 2 + z @ a + (z @ a) * (z @ b) + (z @ a) * (z @ b) * (z @ c)
    torch.testing.assert_close((cubic.view_as(weights) * weights).sum(0), (2 + a @ b).expand(5))


def test_the_stencil_has_no_bias_at_a_kink():
    noises, weights = spread_over_stencil([streams(200_000).normal(2)], streams(200_000, 1))
    samples = ((noises[0][:, 0] - 0.3).clamp(min=0).view_as(weights) * weights).sum(0)
    exact = math.exp(-0.045) / math.sqrt(2 * math.pi) - 0.15 * math.erfc(0.3 / math.sqrt(2))
    assert abs(samples.mean() - exact) < 3 * stderr(samples) < 1e-3


@pytest.mark.parametrize("substeps", [1, 2])
def test_the_stencil_keeps_the_targets_mean_and_takes_most_of_its_noise(substeps):
    def wrong(t, x):
        return small_exact(t, x) + 0.1 * (0.5 - t)

    t, x = starts(3000, [0.3, -0.5, 0.4])
    plain, averaged, at_solution = (
        newton_step(small_problem(), field, Stepping(8, substeps, stencil=stencil), t, x, streams(len(t)))[0]
        for field, stencil in ((wrong, False), (wrong, True), (small_exact, True))
    )
    assert abs((plain - averaged).mean()) < 3 * stderr(plain - averaged) and plain.mean() < -0.04
    assert at_solution.std() < 0.05 * errors("auto", small_problem(), small_exact, 8, 3000, [0.3, -0.5, 0.4]).std()


@pytest.mark.parametrize("method", ["auto", "I", "II", "III"])
def test_no_gradient_flows_through_a_target(method):
    problem, world = small_problem(), connect("cpu")
    settings = Settings.from_keys({"method": method, "batch.starts": 4, "batch.paths": 2, "network.width": 8})
    trainer = Trainer(problem, settings, world, first_checkpoint(problem, settings, world.device))
    trainer.frozen.requires_grad_(True)
    (samples,) = trainer.recipe.samples(0)
    assert not any(tensor.requires_grad for tensor in samples.columns())


def test_method_two_ends_every_path_at_the_horizon():
    t = torch.tensor([0.0, 0.13, 0.499], dtype=torch.float64)
    nodes = list(MethodII(small_problem(), 0.5, 0.07).paths(small_exact, t, t.new_zeros(3, 3), streams(3)))
    assert nodes[-1].t.tolist() == [0.5] * 3


@pytest.mark.parametrize(
    ("name", "method", "reason"), [("barenblatt", "I", "constant diffusion"), ("qlp-1", "III", "may not depend on u")]
)
def test_a_method_that_does_not_fit_is_refused(name, method, reason):
    with pytest.raises(InputError, match=reason):
        solve(benchmarks.build(name, dim=4), steps=1, method=method)


def test_the_bridge_takes_the_exit_error_from_half_order_to_first():
    """The chance of staying above zero, under a noise that grows in time to a total variance of 7/6."""
    half_line = {"domain": domains.Box(0.0, math.inf), "boundary": 0.0, "region": regions.Point(0.3)}
    problem = Problem(1, 0.5, 1.0, diffusion=lambda t: 1 + 2 * t, **half_line)
    exact = math.erf(0.3 / math.sqrt(7 / 3))
    t, x = starts(600_000, [0.3])

    def error(intervals):
        for node in MethodII(problem, 0.5, 0.5 / intervals).paths(lambda t, x: 0 * t, t, x, streams(len(t))):
            alive = node.alive
        return abs(float(alive.mean()) - exact), abs(float((alive > 0).double().mean()) - exact)

    (coarse, coarse_plain), (fine, fine_plain) = error(4), error(16)
    assert math.log(coarse / fine, 4) > 0.85
    assert math.log(coarse_plain / fine_plain, 4) < 0.65 and fine < fine_plain / 3


def test_several_jumps_in_a_step_compound():
    problem = Problem(1, 1.0, 0.0, diffusion=0.0, jumps=Jumps(lambda t: 2 + t, lambda x, generator: x))
    t, x = starts(100_000, [1.0])
    count = take_jumps(problem, problem.jumps, t, x, t + 0.5, streams(len(t))).log2()
    assert (float(count.mean()), float(count.var())) == pytest.approx((1.0, 1.0), abs=0.02)


@pytest.mark.parametrize("name", ["II", "auto"])
def test_a_jump_out_of_the_domain_takes_the_data_where_it_lands(name):
    """u = x solves this only if a path that lands outside is worth its landing point."""
    jumps = Jumps(3.0, lambda x, generator: torch.full_like(x, 1.5))
    problem = Problem(
        1,
        0.5,
        lambda x: x[:, 0],
        diffusion=0.1,
        source=4.5,
        jumps=jumps,
        domain=domains.Box(-1, 1),
        boundary=lambda x: x[:, 0],
    )
    samples = errors(name, problem, lambda t, x: x[:, 0].clamp(-1, 1), 200 if name == "II" else 8, 4000, [0.0])
    assert abs(samples.mean()) < 3 * stderr(samples) + 0.01


def test_the_jump_martingale_is_removed_from_the_noise():
    case = benchmarks.case("merton")

    def exact(t, x):
        return case.reference(float(t[0]), x)

    t, x = starts(2000, [100.0])
    noise = sweep(case.problem, exact, Stepping(12), t, x, streams(len(t))).error[0]
    assert abs(noise.mean()) < 3 * stderr(noise) + 0.02 and noise.std() < 5  # the payoff's own is near 50


@pytest.mark.parametrize(
    ("growth", "nodes", "decay"), [(-3.0, 12, 0.7), (0.0, 12, 0.7), (0.0, 24, 0.7**0.5), (3.0, 12, 1.0)]
)
def test_a_target_looks_all_the_way_ahead_only_where_errors_grow(growth, nodes, decay):
    problem = Problem(1, 1.0, lambda x: x[:, 0], diffusion=1.0, source=lambda u: -growth * u, region=regions.Point(1.0))
    paths = sweep(problem, lambda t, x: t + x[:, 0], Stepping(nodes), *starts(5, [1.0]), streams(5), decay=0.7, power=4)
    torch.testing.assert_close(paths.error[0], paths.delta[0] + decay * paths.discount[0] * paths.error[1])


def test_the_cheap_normals_have_normal_moments():
    z = streams(2000).normal(500)
    assert [float((z**k).mean()) for k in (1, 2, 4)] == pytest.approx([0, 1, 3], abs=0.03)


@given(st.integers(1, 30), st.integers(1, 30), st.integers(1, 40), st.integers(1, 70), st.integers(1, 200))
def test_shards_cover_the_batch_once_with_the_same_numbers(starts, paths, block_rows, ranks, most_rows):
    grid = Grid(starts, paths, block_rows)
    shares = [grid.chunks(rank, ranks, most_rows) for rank in range(ranks)]
    chunks = [chunk for share in shares for chunk in share if chunk]
    assert len({len(share) for share in shares}) == 1
    assert [block for chunk in chunks for block in chunk] == grid.blocks
    assert [row for b in grid.blocks for row in range(b.first_row, b.first_row + b.rows)] == list(range(starts * paths))

    def noise(blocks):
        return Streams((1,), [(block.index, block.rows) for block in blocks], torch.empty(0)).normal(3)

    assert torch.equal(torch.cat([noise(chunk) for chunk in chunks]), noise(grid.blocks))
