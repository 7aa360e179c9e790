"""Targets for ∇u, the network that they train, and what a solution says of its derivatives."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from helpers import (
    WHAT,
    long_unless,
    quick,
    relative,
    slurm_tasks,
    small_exact,
    small_problem,
    solve_words,
    streams,
    summary_of,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import InputError, IsmartWarning, Jumps, Problem, ProblemError, benchmarks, domains, load, regions
from ismart_dist.benchmarks.references import black
from ismart_dist.benchmarks.scoring import score_gradient, score_shape
from ismart_dist.cli import main
from ismart_dist.networks.evolved import Evolved, find_sites
from ismart_dist.networks.series import Pairs, Series
from ismart_dist.paths.field import value_and_gradient
from ismart_dist.paths.jet import Jet
from ismart_dist.paths.stepping import Stepping
from ismart_dist.problem.continuity import has_pathwise_gradient
from ismart_dist.problem.couplings import find_couplings
from ismart_dist.targets.newton import newton_gradient, sweep
from ismart_dist.training.design import evident_directions


def quasilinear():
    exact = lambda t, x: torch.exp(t) * x[:, 0].sin() + 2
    source = lambda t, x: (exact(t, x) - 2) * (1 - (0.3 * exact(t, x) + 0.2 * x[:, 0]).square() / 2)
    sigma = lambda x, u: 0.3 * u + 0.2 * x[:, 0]
    return Problem(1, 0.5, lambda x: exact(torch.tensor(0.5), x), diffusion=sigma, source=source), exact, [0.7]


def jumping():
    """The rate 2 + sin x and the jump 0.5 − 0.2x both depend on x."""
    exact = lambda t, x: torch.exp(t) * x[:, 0].sin()
    rate, move = (lambda x: 2 + x[:, 0].sin()), (lambda x, generator: 0.5 - 0.2 * x)
    source = lambda t, x: exact(t, x) / 2 + rate(x) * (exact(t, x + move(x, None)) - exact(t, x))
    terminal = lambda x: exact(torch.tensor(0.5), x)
    return Problem(1, 0.5, terminal, diffusion=1.0, source=source, jumps=Jumps(rate, move)), exact, [0.3]


def walled():
    exact = lambda t, x: torch.exp(t / 2) * x[:, 0].sin()
    walls = {"domain": domains.Box(0, math.pi), "boundary": 0.0}
    return Problem(1, 0.5, lambda x: exact(torch.tensor(0.5), x), diffusion=1.0, **walls), exact, [0.4]


def stationary():
    exact = lambda t, x: (1 - x.square().sum(-1)) / 2
    return Problem(2, None, diffusion=1.0, source=-1.0, domain=domains.Ball(), boundary=0.0), exact, [0.5, 0.2]


def kinked():
    def exact(t, x):
        spread = (1 - t).clamp(min=1e-14).sqrt()
        return (
            x[:, 0] * torch.special.ndtr(x[:, 0] / spread)
            + spread * (-(x[:, 0] / spread).square() / 2).exp() / 2.5066283
        )

    return Problem(1, 1.0, lambda x: x[:, 0].relu(), diffusion=1.0), exact, [0.2]


def controlled():
    return small_problem(), small_exact, [0.3, -0.5, 0.4]


CLASSES = [controlled, quasilinear, jumping, walled, stationary, kinked]


def slope_errors(problem, field, point, rows=4000, make_jet=Jet):
    t, x = torch.zeros(rows, dtype=torch.float64), torch.tensor(point, dtype=torch.float64).repeat(rows, 1)
    jet = make_jet(partial(value_and_gradient, field), torch.ones(problem.dim, dtype=torch.float64))
    stepping = Stepping(48 if problem.walls else 24, span=2.0, wall_gap=0.15)
    errors = sweep(problem, jet, stepping, t, x, streams(rows)).du_error[0]
    return errors.mean(0), errors.std(0) / rows**0.5, value_and_gradient(field, t[:1], x[:1])[1][0]


@pytest.mark.parametrize("make", CLASSES)
def test_the_target_for_the_gradient_is_unbiased_at_the_exact_solution(make):
    mean, stderr, _ = slope_errors(*make())
    assert (mean.abs() < 3 * stderr + 2e-3).all() and (stderr < 5e-3).all()


def test_the_target_stays_unbiased_when_the_chance_of_an_exit_is_held_fixed():
    mean, stderr, _ = slope_errors(*walled(), make_jet=partial(Jet, through_exits=False))
    assert (mean.abs() < 3 * stderr + 2e-3).all() and (stderr < 5e-3).all()


@pytest.mark.parametrize("make", CLASSES)
def test_the_target_corrects_a_wrong_gradient(make):
    problem, exact, point = make()
    wrong = lambda t, x: (
        exact(t, x) + 0.1 * (x[:, 0] - point[0]).sin() * (problem.horizon - t if problem.horizon else 1)
    )
    mean, stderr, slope = slope_errors(problem, wrong, point)
    error = slope_errors(problem, exact, point, 2)[2] - slope
    assert (mean - error).norm() < 0.15 * error.norm() + 3 * stderr.norm()


def test_a_digital_gets_its_gradient_from_a_difference_of_paths():
    problem = Problem(1, 1.0, lambda x: (x[:, 0] > 0).float(), diffusion=1.0)
    t, x = torch.zeros(100_000, dtype=torch.float64), torch.zeros(100_000, 1, dtype=torch.float64)
    samples = newton_gradient(problem, lambda t, x: 0 * x[:, 0], Stepping(2), t, x, streams(len(t)), x[0] + 1)[2]
    assert float(samples.mean()) == pytest.approx(math.tau**-0.5, abs=0.015)


@pytest.mark.parametrize(
    ("changes", "pathwise"),
    [
        ({"terminal": lambda x: x.abs().sum(-1) + x.amax(-1)}, True),
        ({"terminal": lambda x: (10 * x).cos().sum(-1)}, True),
        ({"source": lambda du: du.abs().sum(-1)}, True),
        ({"drift": lambda du: -du.sign()}, True),
        ({"terminal": lambda x: x.sum(-1) + (x[:, 0] > 1).float()}, False),
        ({"drift": lambda x: -x.sign()}, False),
        ({"source": lambda x: torch.from_numpy(np.sin(x.numpy())).sum(-1)}, False),
        ({"source": lambda x: x.detach().sum(-1)}, False),
    ],
)
def test_jumps_and_hidden_slopes_are_told_from_kinks(changes, pathwise):
    problem = Problem(**{"dim": 10, "horizon": 1.0, "terminal": 0.0, "diffusion": 1.0} | changes)
    starts, ends = (problem.region.sample(256, 10, seed) for seed in (0, 1))
    assert has_pathwise_gradient(problem, torch.zeros(256), starts, ends) == pathwise


def test_a_run_says_when_it_falls_back_to_values():
    with pytest.warns(IsmartWarning, match="values of u alone.*`terminal` is not continuous"):
        solution = quick(Problem(9, 1.0, lambda x: x[:, 0].floor(), diffusion=1.0), steps=2)
    assert solution.summary["network"]["coordinates"] is None


@settings(max_examples=12)
@given(st.sampled_from([9, 60, 3000]), st.integers(0, 99), st.sampled_from(["drift", "terminal", "source"]))
def test_couplings_are_found_in_any_order(dim, seed, part):
    order = torch.randperm(dim, generator=torch.Generator().manual_seed(seed))
    first, second = order[: dim // 3], order[dim // 3 : 2 * (dim // 3)]
    energy = lambda x: (x[:, first] - x[:, second]).cos().sum(-1)
    given = (lambda x: torch.zeros_like(x).index_add(1, first, x[:, second].sin()) - x) if part == "drift" else energy
    problem = Problem(**{"dim": dim, "horizon": 1.0, "terminal": 0.0, "diffusion": 1.0} | {part: given})
    pairs, _, dense, _ = find_couplings(problem, torch.zeros(1), problem.region.sample(1, dim), torch.ones(1), 8)
    assert not dense and set(map(frozenset, pairs.T.tolist())) == set(
        map(frozenset, zip(first.tolist(), second.tolist()))
    )


def test_a_mean_field_is_dense_and_gives_no_pairs():
    problem = Problem(300, 1.0, 0.0, diffusion=1.0, drift=lambda x: x.mean(1, keepdim=True) - x)
    pairs, _, dense, _ = find_couplings(problem, torch.zeros(1), torch.ones(1, 300), torch.ones(1), 8)
    assert dense and not pairs.size


@pytest.mark.parametrize("rank", [0, 3, 40])
def test_the_number_of_directions_follows_the_evidence(rank):
    draw = partial(torch.randn, generator=torch.Generator().manual_seed(0))
    samples = (draw(512, 300) + draw(512, rank) @ draw(rank, 300)) * draw(300).exp()
    assert evident_directions(samples).shape == (300, rank)


@pytest.mark.parametrize("kind", ["series", "sparse", "dense"])
def test_slopes_by_formula_match_autograd(kind):
    torch.manual_seed(0)
    layer = {"series": Series(60, 7, 3), "sparse": Pairs(60, 3, 3, 2), "dense": Pairs(60, 3, 0, 60)}[kind].double()
    z, clock = torch.randn(5, 60, dtype=torch.float64), torch.randn(5, 3, dtype=torch.float64)
    layer.fit(z if kind == "series" else np.array([[0, 0, 7], [5, 59, 9]]), torch.rand(60).double())
    layer.weight.data.normal_()
    results = []
    for first_order in (True, False):
        value = layer(clock, z.requires_grad_(), first_order)
        (slope,) = torch.autograd.grad(value.sum(), z, create_graph=True)
        results.append([value, slope, *torch.autograd.grad(slope.square().sum() + value.sum(), layer.parameters())])
    torch.testing.assert_close(*results)
    assert kind != "sparse" or slope[0].nonzero().flatten().tolist() == [0, 5, 7, 9, 59]


PAYOFFS = {
    "relu": lambda x: (x[:, 0] - 0.1).relu(),
    "clamp": lambda x: torch.clamp(x, -0.5, 0.1).sum(-1),
    "abs": lambda x: abs(x - 0.1).mean(-1),
    "maximum": lambda x: torch.maximum(x[:, 0], x[:, 1]),
    "amin": lambda x: x.amin(-1),
    "max": lambda x: x.max(dim=1).values,
    "where": lambda x: torch.where(x[:, 0] > 0.1, x[:, 0] - 0.1, 0.0),
    "double digital": lambda x: ((x[:, 0] > -0.5) & (x[:, 0] < 0.1)).float(),
    "all": lambda x: 2.0 * (x >= 0.1).all(-1),
}


@pytest.mark.parametrize("name", PAYOFFS)
def test_g_is_itself_at_the_horizon_and_smooth_before_it(name):
    problem = Problem(2, 1.0, PAYOFFS[name], diffusion=1.0)
    cloud, kicks = (problem.region.sample(500, 2, seed, torch.float64) for seed in (0, 1))
    sites, widths = find_sites(g := problem.frozen().terminal, cloud, kicks, waves=False)
    evolved = Evolved(sites, 0.5).double()
    evolved.fit(widths)
    line = torch.stack([torch.linspace(-2, 2, 401), torch.full((401,), 0.3)], 1).double()
    at_end, before = (evolved(g, torch.full((401,), left).double(), None, not left, line) for left in (0.0, 0.5))
    torch.testing.assert_close(at_end, problem.g(line), atol=1e-5, rtol=0)
    assert before.diff(n=2).abs().max() < 0.05 * at_end.diff(n=2).abs().max()


@pytest.mark.long
def test_a_call_has_a_positive_gamma_and_the_right_theta(tmp_path):
    make = lambda payoff: Problem(1, 1.0, payoff, diffusion=lambda x: 0.2 * x, region=regions.Box(80, 120))
    solution, x = quick(make(lambda x: (x[:, 0] - 100).relu()), steps=400), torch.linspace(82, 118, 200)[:, None]
    gamma = torch.autograd.functional.hessian(lambda s: black(s, 100, 0.04).sum(), x[:, 0].double()).diagonal()
    assert (
        relative(solution.hessian(0.0, x)[:, 0, 0], gamma) < 0.15
        and (solution.hessian(0.5, x, diagonal=True) > 0).all()
    )
    assert relative(solution.time_derivative(0.0, x), -0.02 * x[:, 0] ** 2 * gamma) < 0.25
    solution.save(tmp_path)
    with pytest.raises(ProblemError, match="does not have the kinks"):
        load(tmp_path, make(lambda x: (x[:, 0] - 100) * (x[:, 0] - 100).sign().add(1) / 2))(0.0, x)


@pytest.fixture(scope="module")
def unlike():
    case = benchmarks.case("unlike-graph", dim=60)
    return case, quick(case.problem, steps=250, settings={"batch.starts": 32})


def test_unlike_coordinates_are_learned_and_the_estimates_say_how_well(unlike):
    case, solution = unlike
    shape, gradient, estimate = (
        score_shape(case, solution),
        score_gradient(case, solution),
        solution.summary["estimate"],
    )
    assert shape < 0.04 and gradient < 0.04
    assert 0.4 < estimate["gradient"] / gradient < 2 and estimate["shape_upper"] > shape / 2
    assert f"∇u is {estimate['gradient']:.1e}" in repr(solution)


@pytest.mark.long
def test_verify_corrects_the_gradient():
    case = benchmarks.case("unlike-waves", dim=20)
    solution, x = quick(case.problem, steps=10), case.problem.region.sample(3, 20, dtype=torch.float64)
    exact, check = value_and_gradient(case.reference, 0.0, x)[1], solution.verify(0.0, x, paths=1000, gradient=True)
    assert relative(check.gradient, exact) < 0.1 * relative(solution.gradient(0.0, x), exact)
    assert 0.6 < ((check.gradient - exact) / check.gradient_stderr).square().mean().sqrt() < 1.6
    assert solution.verify(0.0, x, paths=2).gradient is None


def test_the_hessian_of_a_network_with_pairs_and_of_a_pooled_one(unlike):
    case, solution = unlike
    x = case.problem.region.sample(2, 60, dtype=torch.float64)
    exact = torch.autograd.functional.hessian(lambda x: case.reference(0.0, x[None])[0], x[0])
    assert relative(solution.hessian(0.0, x)[0], exact) < 0.12
    torch.testing.assert_close(solution.hessian(0.0, x, diagonal=True), solution.hessian(0.0, x).diagonal(0, 1, 2))
    with pytest.raises(InputError, match="diagonal=True"):
        solution.hessian(0.0, torch.zeros(80_000, 60))
    pooled = quick(Problem(10, 1.0, 0.0, diffusion=0.5, source=lambda x: -x.square().sum(-1)), steps=400)
    assert float(pooled.hessian(0.0, x[:, :10] / 2, diagonal=True).mean()) == pytest.approx(2, rel=0.2)


def test_a_tolerance_can_be_on_the_gradient():
    with pytest.warns(IsmartWarning, match="budget ran out"):
        solution = quick(
            Problem(2, 1.0, lambda x: 100 + x[:, 0].sin(), diffusion=1.0),
            tolerance=0.02,
            steps=5,
            tolerance_on="gradient",
        )
    assert solution.summary["estimate"]["upper"] < 0.02 < solution.summary["estimate"]["gradient"]


def test_eval_writes_every_derivative(trained, tmp_path, capsys):
    trained.save(tmp_path)
    (tmp_path / "x.csv").write_text("0.1,0.2,0.3\n")
    words = ["eval", str(tmp_path), "--problem", WHAT, "--points", str(tmp_path / "x.csv"), "--paths", "64"]
    assert main([*words, "--hessian", "--time-derivative", "--verify-gradient"]) == 0
    names, numbers = (line.split(",") for line in capsys.readouterr().out.splitlines())
    row, x = dict(zip(names, map(float, numbers), strict=True)), [[0.1, 0.2, 0.3]]
    assert row["d2u_1_3"] == pytest.approx(trained.hessian(0.0, x)[0, 0, 2])
    assert row["du_dt"] == pytest.approx(math.cos(0.23), abs=0.2)
    assert row["gradient_3"] == pytest.approx(0.8 * math.cos(0.23), abs=4 * row["gradient_stderr_3"] + 5e-3)


@pytest.mark.parametrize("engine", [{}, {"parallel__engine": "deepspeed", "parallel__zero_stage": 2}])
@pytest.mark.long
def test_two_ranks_learn_the_gradient_as_one_does(engine, tmp_path):
    if engine:
        pytest.importorskip("deepspeed")
    keys = {"scheme__targets": "gradients", "optimizer__name": "adam"}
    assert main(solve_words(tmp_path / "one", 15, **keys)) == 0
    assert [task.wait(300) for task in slurm_tasks(solve_words(tmp_path / "two", 15, **keys | engine))] == [0, 0]
    x = small_problem().region.sample(50, 3)
    one, two = (load(tmp_path / name, small_problem()).gradient(0.1, x) for name in ("one", "two"))
    assert summary_of(tmp_path / "two")["plan"]["slope_noise"] > 0 and relative(two, one) < 1e-3


def test_a_run_on_gradients_resumes_bit_for_bit(tmp_path):
    problem, x = benchmarks.build("unlike-graph", dim=50), torch.ones(1, 50)
    keys = {"settings": {"output.checkpoint_steps": 7}, "out": tmp_path, "steps": 16}
    whole = quick(problem, **keys)(0.0, x)
    max((tmp_path / "checkpoints").iterdir()).unlink()
    assert torch.equal(quick(problem, **keys)(0.0, x), whole)


SCALES = torch.linspace(0.5, 1.5, 9)
WIDTH = 0.5 * 0.5**0.5
"""Of the noise over the whole horizon."""


def waves(t, x):
    return ((t - 0.5) / 8).exp() * (x.cos() @ SCALES)


def call(t, x):
    """Bachelier's price."""
    width = 0.5 * SCALES.norm() * (0.5 - t).clamp(min=1e-12).sqrt()
    depth = x @ SCALES / width
    return width * (depth * torch.special.ndtr(depth) + (-depth.square() / 2).exp() / math.tau**0.5)


def shrunk(t, x):
    """Each jump takes 19% off a square."""
    left = math.exp(-0.19 / 2)
    return (left * x.square() + 0.25 * (1 - left) / 0.19) @ SCALES


def smoothed_root(t, x):
    normals = torch.special.ndtri((torch.arange(2000) + 0.5) / 2000)
    return ((x[..., None] + WIDTH * normals).relu() ** 1.5).mean(-1) @ SCALES


VARIED = {
    "torus": ({"terminal": lambda x: x.cos() @ SCALES, "domain": domains.Torus(math.tau)}, waves),
    "box": ({"terminal": lambda x: x.cos() @ SCALES, "domain": domains.Box(-2, 2), "boundary": waves}, waves),
    "ball": ({"terminal": lambda x: (x @ SCALES).relu(), "domain": domains.Ball(2.0), "boundary": call}, call),
    "jumps": ({"terminal": lambda x: x.square() @ SCALES, "jumps": Jumps(1.0, lambda x, generator: -0.1 * x)}, shrunk),
    "pulse": (
        {"terminal": lambda x: x @ SCALES, "source": lambda t, x: (t > 0.3) * x[:, 0]},
        lambda t, x: x @ SCALES - 0.2 * x[:, 0],
    ),
    "point": (
        {"terminal": lambda x: x.square() @ SCALES, "region": regions.Point(1.0)},
        lambda t, x: (x.square() + WIDTH**2) @ SCALES,
    ),
    "no slope at the edge of its range": ({"terminal": lambda x: (x.relu().sqrt() ** 3) @ SCALES}, smoothed_root),
    "nothing to learn": ({"terminal": 1.0, "drift": -SCALES}, lambda t, x: torch.ones(len(x))),
}


@pytest.mark.parametrize("name", long_unless(VARIED, "pulse"))
def test_every_class_of_problem_trains_on_the_gradient(name):
    """Most of the way from g to the closed form is gone."""
    parts, exact = VARIED[name]
    problem = Problem(**{"dim": 9, "horizon": 0.5, "diffusion": 0.5} | parts)
    solution = quick(problem, steps=120, settings={"batch.starts": 32, "scheme.nodes": 12})
    x = problem.region.sample(200, 9)
    u = exact(torch.zeros(200), x)
    assert solution.summary["plan"]["slope_noise"] > 0
    assert (solution(0.0, x) - u).norm() <= 0.3 * (problem.g(x) - u).norm() + 1e-5


@pytest.mark.long
def test_unlike_coordinates_are_learned_inside_absorbing_walls():
    """Little noise makes the chance of an exit steep. If training differentiates it, the error is 0.46."""
    number = torch.linspace(0.5, 2.0, 12)
    phase = lambda t, x: number * (x + 3) + 2 * t[:, None]
    exact = lambda t, x: phase(t, x).sin().mean(-1)
    source = lambda t, x: (2 * phase(t, x).cos() - (0.15 * number) ** 2 / 2 * phase(t, x).sin()).mean(-1)
    walls = {"domain": domains.Box(-1.0, 1.0), "boundary": exact}
    problem = Problem(12, 1.0, lambda x: exact(torch.ones(1), x), diffusion=0.15, source=source, **walls)
    t, x = torch.zeros(200), problem.region.sample(200, 12)
    error = relative(quick(problem, steps=220).gradient(t, x), value_and_gradient(exact, t, x)[1])
    assert error < 0.15
