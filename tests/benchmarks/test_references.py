import math

import pytest
import torch

from ismart_dist import benchmarks
from ismart_dist.benchmarks.references import black
from ismart_dist.benchmarks.scoring import scoring_points
from ismart_dist.paths.field import value_and_gradient

HJB = {
    "hjb-1": (7.311775, 7.125369),
    "hjb-2a": (4.609068, 7.342965),
    "hjb-2b": (2.350459, 7.283091),
    "hjb-3": (0.253622, 0.198141),
    "hjb-3a": (0.146447, -0.016605),
    "hjb-3b": (0.160723, 0.154252),
}


@pytest.mark.parametrize("name", HJB)
def test_hjb_references(name):
    x = torch.tensor([[-1.0], [0.7]], dtype=torch.float64).expand(-1, 1000)
    assert benchmarks.case(name).reference(0.0, x).tolist() == pytest.approx(HJB[name], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "parameters", "value"),
    [
        ("hjb-lq", {}, 4.590162),
        ("hjb-lq", {"strength": 10}, 4.492929),
        ("hjb-lq", {"strength": 40}, 4.013074),
        ("barenblatt", {}, 77.1049),
        ("basket", {}, 6.256151),
        ("merton", {}, 22.0163676),
    ],
)
def test_reference_points(name, parameters, value):
    assert benchmarks.case(name, **parameters).point[1] == pytest.approx(value, rel=1e-6)


def test_the_committor_reference():
    x = torch.zeros(1, 10, dtype=torch.float64) + 1.5 / 10**0.5
    assert float(benchmarks.case("committor").reference(0.0, x)) == pytest.approx(0.964750, abs=1e-6)


SMALL = ["burgers-200d", "hjb-2a", "hjb-mixture", "barenblatt", "basket", "committor", "nonlinear-ball"]
SMALL += ["qlp-1", "qlp-2a", "qlp-2b", "elliptic-allen-cahn"]


@pytest.mark.parametrize(
    ("name", "parameters"),
    [(name, {"dim": 4}) for name in SMALL]
    + [("barrier", {}), ("plate", {"side": 3})]
    + [(f"unlike-{kind}", {"dim": 4}) for kind in ("lq", "graph", "waves", "ridges", "kinks")]
    + [("manufactured", {"dim": 4, "seed": k}) for k in range(5)],
)
def test_each_reference_solves_its_equation(name, parameters):
    case = benchmarks.case(name, **parameters)
    problem, x = case.problem, scoring_points(case.problem)[::37][:5]
    now = 0.4 * (problem.horizon or 0.0)
    t, h = x.new_full((len(x),), now), 1e-5 * (problem.horizon or 1.0)
    u, du = value_and_gradient(lambda _, x: case.reference(now, x), t, x)
    sigma, trace = problem.diffusion.at(t, x, u), 0
    for unit in torch.eye(problem.diffusion.noise_dim, dtype=x.dtype):
        move = sigma(unit.expand(len(x), -1)) * (0.01 * h) ** 0.5
        trace = trace + (case.reference(now, x + move) + case.reference(now, x - move) - 2 * u) / (0.01 * h)
    terms = [
        (case.reference(now + h, x) - case.reference(now - h, x)) / (2 * h),
        (problem.mu(t, x, u, du) * du).sum(-1),
    ]
    terms += [trace / 2, -problem.f(t, x, u, du)]
    assert sum(terms).norm() < 1e-4 * (sum(term.norm() for term in terms) + u.norm() / (problem.horizon or 1.0))
    if problem.horizon is not None:
        torch.testing.assert_close(case.reference(problem.horizon, x), problem.g(x), rtol=1e-6, atol=1e-9)


def test_the_wells_reference_agrees_with_cole_hopf_by_monte_carlo():
    case, generator, h = benchmarks.case("unlike-wells", dim=1), torch.Generator().manual_seed(0), 5e-4
    x, problem = torch.full((40_000, 1), 0.2, dtype=torch.float64), case.problem
    for _ in range(400):
        x = x + h * problem.mu(x[:, 0], x) + h**0.5 * torch.randn(x.shape, generator=generator)
    exact = case.reference(0.8, x.new_full((1, 1), 0.2))
    assert float(-(-problem.g(x)).exp().mean().log()) == pytest.approx(float(exact), abs=0.01)


def test_the_basket_reference_is_blacks_formula_for_one_name():
    case = benchmarks.case("unlike-basket", dim=1)
    x, one = scoring_points(case.problem)[:5], torch.ones(5, 1, dtype=torch.float64)
    variance = float((case.problem.diffusion.at(one[:, 0], one, None)(one) ** 2)[0])
    forward = (case.problem.g(1e3 * one) + 100) / 1e3 * x[:, 0] * math.exp(0.03)
    torch.testing.assert_close(
        case.reference(0.0, x), black(forward, 100, variance) * math.exp(-0.03), rtol=1e-3, atol=0
    )


def test_the_linear_reference_agrees_with_plain_monte_carlo():
    generator, h = torch.Generator().manual_seed(0), 0.004
    x = torch.full((100_000,), 0.1, dtype=torch.float64)
    for _ in range(250):
        kick, mu = (0.1 * h) ** 0.5 * torch.randn(x.shape, generator=generator), torch.tanh(10 * x)
        x = x + kick + h * (mu + torch.tanh(10 * (x + kick + h * mu))) / 2
    exact = benchmarks.case("linear-c1", dim=1).reference(1.0, x.new_full((1, 1), 0.1))
    assert float((x.tanh() + (10 * x).cos()).mean()) == pytest.approx(float(exact), abs=8e-3)
