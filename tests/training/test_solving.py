"""Short, seeded solves. Full-length accuracy is the business of `ismart bench`."""

import math
import re
import sys

import pytest
import torch
from helpers import ROOT, long, quick, relative, run, small_exact, small_problem, without_estimate

from ismart_dist import DivergenceError, IsmartWarning, Jumps, Problem, benchmarks, domains, regions, solve
from ismart_dist.benchmarks.scoring import score

X = small_problem().region.sample(200, 3, seed=5)


def test_the_convention_source_on_the_right_and_the_plain_gradient():
    a = torch.tensor([0.5, -1.0, 0.25])
    problem = Problem(
        3, 1.0, lambda x: x @ a, diffusion=2**0.5, source=lambda du: du.square().sum(-1), region=regions.Box(-1, 1)
    )
    solution = quick(problem, steps=400)
    assert relative(solution(0.0, X), X @ a - a @ a) < 1e-2
    assert relative(solution.gradient(0.3, X), a.expand_as(X)) < 3e-2


def test_the_default_recipe_solves_a_nonlinear_problem(trained):
    assert relative(trained(0.0, X), small_exact(0.0, X)) < 3e-2
    torch.testing.assert_close(trained(0.5, X), small_exact(0.5, X))


@pytest.mark.parametrize("method", [long("I"), "II", long("III")])
def test_each_method_of_the_paper_learns(method):
    settings = {"batch.paths": 4, "scheme.nodes": 5, "network.depth": 2, "optimizer.rate": 1e-2}
    solution = quick(small_problem(), steps=300, method=method, settings=settings)
    assert relative(solution(0.0, X), small_exact(0.0, X)) < 0.4 * relative(small_exact(0.5, X), small_exact(0.0, X))


@pytest.mark.parametrize("method", ["auto", "I", long("II"), long("III")])
def test_a_seed_repeats_and_the_chunk_size_changes_nothing(method):
    def values(**settings):
        return quick(
            small_problem(),
            steps=13,
            method=method,
            dtype="float64",
            settings={"batch.paths": 2, "scheme.nodes": 4},
            **settings,
        )(0.1, X.double())

    first = values()
    assert torch.equal(first, values()) and not torch.equal(first, values(seed=1))
    torch.testing.assert_close(first, values(memory_gb=5e-4), rtol=1e-8, atol=1e-9)


@pytest.mark.long
def test_paths_that_do_not_fit_are_drawn_again_with_the_same_result():
    def values(**settings):
        return quick(
            small_problem(), steps=2, dtype="float64", settings={"scheme.nodes": 26, "batch.starts": 31}, **settings
        )(0.1, X.double())

    with pytest.warns(IsmartWarning, match="draws them again"):
        torch.testing.assert_close(values(), values(memory_gb=2.6e-5))


@pytest.mark.parametrize(("length", "size", "horizon"), [(1e-3, 1e4, 1e2), (1e4, 1e-3, 1e-2)])
def test_units_do_not_matter(length, size, horizon):
    def solved(length, size, horizon):
        problem = Problem(
            3,
            horizon,
            lambda x: size * small_exact(0.0, x / length),
            drift=lambda x: -x / horizon,
            diffusion=0.5 * length / horizon**0.5,
            source=lambda du: du.square().sum(-1) * (0.2 * length**2 / size / horizon),
            region=regions.Box(-length, length),
        )
        return quick(problem, steps=20)(0.0, length * X) / size

    assert relative(solved(length, size, horizon), solved(1.0, 1.0, 1.0)) < 1e-2  # up to 5e-3 by torch and dtype


@pytest.mark.parametrize(
    ("name", "dim"), [("committor", 3), ("nonlinear-ball", 3), long("barrier", None), long("merton", 1)]
)
def test_boundaries_and_jumps_are_solved(name, dim):
    case = benchmarks.case(name, **{"dim": dim} if dim else {})
    assert score(case, quick(case.problem, steps=250))["t=0"] < 0.08


@pytest.mark.long
def test_a_diffusion_that_is_an_operator_and_depends_on_u_is_solved():
    case = benchmarks.case("qlp-2b", dim=20)
    assert score(case, solve(case.problem, steps=300))["t=0"] < 0.08


@pytest.mark.long
def test_an_error_that_grows_with_little_noise_to_smooth_it_is_held():
    case = benchmarks.case("qlp-2b", dim=100)
    solution = solve(case.problem, steps=300, settings={"scheme.targets": "values"})  # gradients need more steps
    assert score(case, solution)["t=0"] < 0.08


@pytest.mark.long
def test_a_discounted_problem_on_all_of_space():
    problem = Problem(3, None, drift=lambda x: -x, diffusion=1.0, source=lambda x, u: u / 2 - x.square().sum(-1))
    assert relative(quick(problem, steps=250)(X), (X.square().sum(-1) + 6) / 2.5) < 0.05


def test_periodicity_and_boundary_data_are_built_in():
    waves = Problem(3, 1.0, lambda x: x.sin().sum(-1), diffusion=1.0, domain=domains.Torus(2 * math.pi))
    for targets in ("values", "gradients"):
        periodic = without_estimate(waves, 10, **{"scheme.targets": targets})
        torch.testing.assert_close(periodic(0.0, X), periodic(0.0, X + 2 * math.pi), rtol=0, atol=1e-4)
    ball = quick(Problem(3, None, diffusion=1.0, domain=domains.Ball(2.0), boundary=lambda x: x[:, 0].exp()), steps=10)
    edge = 2 * torch.nn.functional.normalize(X)
    torch.testing.assert_close(ball(edge), edge[:, 0].exp())


@pytest.mark.parametrize("method", [long("I"), "II", long("III")])
@pytest.mark.long
def test_domains_and_jumps_combine_with_the_papers_methods(method):
    jumps = Jumps(1.0, lambda x, generator: 0.3 * torch.randn(x.shape, generator=generator))
    problem = Problem(3, None, diffusion=1.0, domain=domains.Box(-1, 1), boundary=lambda x: 1 + x[:, 0], jumps=jumps)
    settings = {"batch.paths": 2, "scheme.nodes": 6, "network.depth": 1, "optimizer.rate": 3e-2}
    assert relative(quick(problem, steps=120, method=method, settings=settings)(X), 1 + X[:, 0]) < 0.12


def test_divergence_is_said_and_nothing_is_saved(tmp_path):
    with pytest.raises(DivergenceError):
        quick(small_problem(), steps=60, method="II", out=tmp_path, settings={"optimizer.rate": 1e12, "batch.paths": 1})
    assert not (tmp_path / "solution.safetensors").exists()


@pytest.mark.long
def test_a_tolerance_stops_training_or_says_that_it_could_not():
    met = quick(small_problem(), tolerance=0.05, steps=10_000)
    assert met.summary["tolerance_met"] and met.summary["steps"] < 10_000
    assert relative(met(0.0, X), small_exact(0.0, X)) < 0.05
    with pytest.warns(IsmartWarning, match="budget ran out"):
        assert quick(small_problem(), tolerance=1e-6, steps=20).summary["tolerance_met"] is False


def printed(script, *arguments):
    """The decimal numbers on each line that an example prints."""
    lines = run([sys.executable, ROOT / "examples" / f"{script}.py", "--steps", 150, *arguments]).stdout.splitlines()
    return [[float(number) for number in re.findall(r"\d+\.\d+(?:e-\d+)?", line)] for line in lines]


@pytest.mark.long
def test_the_basket_example_agrees_with_monte_carlo():
    volatility, index = torch.linspace(0.15, 0.35, 4), torch.arange(4)
    root = torch.linalg.cholesky(0.3 + 0.7 * 0.6 ** (index[:, None] - index).abs())
    noise = torch.randn(400_000, 4, generator=torch.Generator().manual_seed(0)) @ root.T
    growth = torch.exp(volatility * noise - volatility**2 / 2).mean(1)
    for spot, (price, checked, stderr, _, delta) in zip((95, 100, 105), printed("basket", "--dim", 4), strict=True):
        payoff = (spot * growth - 100 * math.exp(-0.05)).relu()
        assert abs(checked - payoff.mean()) < 4 * stderr + 0.05 and price == pytest.approx(
            float(payoff.mean()), rel=0.1
        )
        assert delta == pytest.approx(float((growth * (payoff > 0)).mean()), abs=0.12)


@pytest.mark.long
def test_the_control_examples_value_is_the_cost_of_its_feedback():
    [value], [cost, stderr], [control] = printed("control", "--dim", 3, "--steps", 400)
    assert abs(value - cost) < 4 * stderr + 0.02 * cost and 0.2 < control < 0.8


@pytest.mark.long
def test_the_pricing_examples_price_lies_near_its_bounds(tmp_path):
    lines = printed("pricing", "--steps", 80, "--paths", 100, "--export", tmp_path / "put.pt2")
    [price], [lower, upper, stderr] = lines[:2]
    assert 0.93 * lower - 3 * stderr < price < 1.07 * upper + 3 * stderr and (tmp_path / "put.pt2").exists()


@pytest.mark.long
def test_the_front_example_is_near_its_closed_form():
    assert printed("reaction_diffusion", "--dim", 4)[-1][0] < 0.03


@pytest.mark.long
def test_the_barrier_example_is_near_its_closed_form():
    prices, exact = torch.tensor(printed("barrier")).T
    assert float(exact[1]) == pytest.approx(8.665) and relative(prices, exact) < 0.02
