"""The references of the contracts, control problems and hard equations, against published values or other methods."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ismart_dist import benchmarks
from ismart_dist.benchmarks import autocall, hard, reflecting, scoring, tracking, vehicles
from ismart_dist.benchmarks.contracts import unit_put
from ismart_dist.benchmarks.grids import GridEquation
from ismart_dist.benchmarks.references import black


def value_at(name, point, **parameters):
    case = benchmarks.case(name, **parameters)
    x = torch.zeros(1, case.problem.dim, dtype=torch.float64) + torch.tensor(point, dtype=torch.float64)
    return float(case.reference(0.0, x))


def slope(output, leaf):
    return torch.autograd.grad(output.sum(), leaf, create_graph=True)[0]


@pytest.mark.parametrize(
    ("name", "parameters", "point", "value", "tolerance"),
    [
        ("product-put", {}, 1.0, 0.12996, 2e-4),
        ("product-put", {"dim": 40}, 1.0, 0.1680, 3e-4),
        ("uncertain-spread", {}, 100.0, 11.205, 1e-4),
        ("g-heat", {}, -0.2, 0.9314, 1e-4),
        ("heston", {}, [1.0, 0.04], 0.055026, 1e-4),
        ("burgers-shock", {}, -0.02, 0.7061, 1e-4),
        ("l-shape", {}, -0.35, 0.1491, 1e-3),
        ("far-call", {}, 100.0, 0.0796, 1e-3),
        ("one-touch", {}, 100.0, 1.9876e-4, 1e-4),
        ("exit-time", {"variance": 0.2}, -1.0, 25_474, 1e-4),
        ("offset-kink", {}, 1e6, 0.1 * math.sqrt(2 / math.pi), 1e-9),
    ],
)
def test_known_values(name, parameters, point, value, tolerance):
    assert value_at(name, point, **parameters) == pytest.approx(value, rel=tolerance)


@pytest.mark.parametrize(
    ("name", "parameters", "value"),
    [("sine-cost", {}, -1.9812), ("sine-cost", {"strength": 0.5}, -1.4838), ("merton-volatility", {}, -0.275099)],
)
def test_known_points(name, parameters, value):
    assert benchmarks.case(name, **parameters).point[1] == pytest.approx(value, rel=5e-5)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [(name, {}) for name in [*reflecting.CASES, "discrete-barrier"]]
    + [(name, {"seed": seed}) for name in hard.CASES for seed in (0, 1)],
)
def test_each_reference_solves_its_equation(name, parameters):
    case = benchmarks.case(name, **parameters)
    problem, x = case.problem, scoring.scoring_points(case.problem)[::19][:5].clone().requires_grad_()
    now, h = 0.303 * (problem.horizon or 0.0), 1e-6 * (problem.horizon or 1.0)
    t, u = x.new_full((len(x),), now), case.reference(now, x)
    du, sigma = slope(u, x), problem.diffusion.at(t, x.detach(), u.detach())
    moves = [sigma(unit.expand(len(x), -1)) for unit in torch.eye(problem.diffusion.noise_dim, dtype=x.dtype)]
    terms = [
        (case.reference(now + h, x) - case.reference(now - h, x)) / (2 * h),
        (problem.mu(t, x, u, du) * du).sum(-1),
        sum((slope(du * move, x) * move).sum(-1) for move in moves) / 2,
        -problem.f(t, x, u, du),
    ]
    assert sum(terms).norm() < 1e-4 * sum(term.norm() for term in terms)
    if problem.horizon is not None:
        assert (case.reference(problem.horizon, x) - problem.g(x)).abs().max() < 1e-3
    if name in hard.CASES and problem.walls is not None:
        edge = problem.walls.project(x.detach())
        assert (case.reference(now, edge) - problem.b(t, edge)).abs().max() < 1e-5


def test_the_grid_gives_blacks_price_where_early_exercise_is_useless():
    spot = torch.linspace(0.7, 1.3, 7, dtype=torch.float64)
    assert (unit_put(0.0, 0.04, 0.0)(0.0, spot.log()) - (black(spot, 1.0, 0.04) + 1 - spot)).abs().max() < 2e-6


def test_the_bermudan_put_agrees_with_a_binomial_tree():
    steps = 2000
    move, growth = math.exp(0.25 / steps**0.5), math.exp(0.06 / steps)
    chance, u = (growth - 1 / move) / (move - 1 / move), np.zeros(steps + 2)
    for step in range(steps, -1, -1):
        u = (chance * u[1:] + (1 - chance) * u[:-1]) / growth
        if step and step % (steps // 5) == 0:
            u = np.maximum(u, 100 - 100 * move ** np.arange(-step, step + 1, 2.0))
    assert value_at("bermudan-put", 100.0) == pytest.approx(u[0], rel=3e-4)


def test_a_long_american_put_tends_to_the_perpetual_one():
    payoff = lambda y: (-100 * y.expm1()).relu()
    generator = lambda t, y, u, du, d2u: 0.08 * (du - u) + 0.25**2 / 2 * (d2u - du)
    long = GridEquation(np.linspace(-1, 5, 1201), 150.0, payoff, generator, obstacle=payoff)
    assert float(long(0.0, torch.zeros(1).double())) == pytest.approx(value_at("perpetual-put", 100.0), rel=2e-4)


def test_the_discrete_barrier_agrees_with_sobol_points():
    uniform = torch.quasirandom.SobolEngine(13, scramble=True, seed=0).draw(2**17, dtype=torch.float64)
    spot = 100 * (0.03 / 13 + 0.2 / 13**0.5 * torch.special.ndtri(uniform.clamp(1e-10, 1 - 1e-10))).cumsum(1).exp()
    price = math.exp(-0.05) * ((spot[:, -1] - 100).relu() * (spot.amin(1) > 90)).mean()
    assert value_at("discrete-barrier", 100.0) == pytest.approx(float(price), rel=3e-3)


def test_the_l_shape_agrees_with_five_point_differences():
    line, h = np.linspace(-1, 1, 129, retstep=True)
    x = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    inside = (np.abs(x).max(1) < 1) & (x.min(1) < 0)
    second = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (len(line), len(line))) / h**2
    u = spsolve(sparse.kronsum(second, second).tocsr()[inside][:, inside], np.ones(inside.sum()))
    exact = benchmarks.case("l-shape").reference(0.0, torch.from_numpy(x[inside][::7]))
    assert scoring.relative_error(torch.from_numpy(u[::7]), exact) < 3e-3


def test_the_stored_autocall_figures_are_reproduced():
    case, (price, deltas) = benchmarks.case("autocall"), autocall.price_and_deltas(2**17, seed=100)
    assert price == pytest.approx(case.point[1], rel=5e-4)
    assert scoring.relative_error(deltas[None], case.gradient) < 2e-2


@pytest.mark.parametrize(
    ("name", "plant", "noiseless"),
    [("quadcopter", vehicles.quadcopter_plant, 2.29), ("agents", vehicles.agents_plant, 50.9)],
)
@pytest.mark.long
def test_the_stored_tracking_costs_are_reproduced(name, plant, noiseless):
    best, cost, stderr = tracking.tracked_cost(plant(), paths=300)
    assert best == pytest.approx(noiseless, rel=2e-3)
    assert cost == pytest.approx(benchmarks.case(name).closed_loop[1], abs=4 * stderr)


def test_the_policy_of_hjb_2a_is_its_scaled_gradient():
    case, x = benchmarks.case("hjb-2a-control", dim=4), torch.ones(2, 4, dtype=torch.float64, requires_grad=True)
    exact = -0.01 * slope(benchmarks.case("hjb-2a", dim=4).reference(0.0, x), x)
    torch.testing.assert_close(case.policy(0.0, x.detach()), exact.detach())
    doubled = SimpleNamespace(control=lambda t, x: 2 * case.policy(t, x))
    assert scoring.score_control(case, doubled) == pytest.approx(1.0)


class Scaled:
    """The reference of a family, made 1% too large."""

    def __init__(self, case):
        self.reference = case.reference

    def __call__(self, t, x, **given):
        return 1.01 * self.reference(t, x, **given)

    def gradient(self, t, x, **given):
        return slope(self(t, leaf := x.clone().requires_grad_(), **given), leaf).detach()

    def sensitivity(self, name, t, x, **given):
        return (self(t, x, **given | {name: given[name] + 1e-7}) - self(t, x, **given)) / 1e-7


@pytest.mark.parametrize("name", ["put-family", "basket-family"])
def test_a_family_is_scored_over_its_parameters(name):
    solution = Scaled(case := benchmarks.case(name))
    errors = [*scoring.score(case, solution).values(), *scoring.score_sensitivity(case, solution).values()]
    errors += [scoring.score_shape(case, solution), scoring.score_gradient(case, solution)]
    assert errors == pytest.approx([0.01] * 6, rel=1e-3)
    assert 0.003 < scoring.score_mean_error(case, solution) < 0.01
