"""The references of the suite `stubborn`, against known values, their own equations and other methods."""

import json
import math
from types import SimpleNamespace

import pytest
import torch

from ismart_dist import DivergenceError, InputError, ProblemError, benchmarks
from ismart_dist.benchmarks import desk, media, rugged, scoring, steering
from ismart_dist.benchmarks.case import Case, Survey, seeded
from ismart_dist.cli import bench, main

long = pytest.mark.long


def slope(output, leaf):
    return torch.autograd.grad(output.sum(), leaf, create_graph=True)[0]


def rows(*points):
    return torch.tensor(points, dtype=torch.float64)


@pytest.mark.parametrize(
    ("name", "point", "value", "tolerance"),
    [
        ("ten-wells", 0.0, 2.0875, 1e-4),
        ("dividend-call", 2900.0, 124.30, 2e-4),
        pytest.param("daily-put", 100.0, 6.09, 8e-4, marks=long),
    ],
)
def test_known_values(name, point, value, tolerance):
    case = benchmarks.case(name)
    assert float(case.reference(0.0, rows([point] * case.problem.dim))) == pytest.approx(value, rel=tolerance)


@pytest.mark.parametrize(
    "name",
    [*steering.CASES, "line-deltas", "monthly-note", "long-density", "far-layer"]
    + [pytest.param(name, marks=long) for name in ("unlike-put", "box-reaction", "thin-fronts")],
)
def test_each_reference_solves_its_equation_under_its_policy_and_no_other_control_does_better(name):
    case = benchmarks.case(name)
    problem, x = case.problem, (case.survey().x if case.survey else scoring.scoring_points(case.problem))[::17][:12]
    now, h = 0.303 * (problem.horizon or 0.0), 1e-5 * (problem.horizon or 1.0)
    t, u = x.new_full((len(x),), now), case.reference(now, x := x.clone().requires_grad_())
    du, sigma = slope(u, x), problem.diffusion.at(t, x.detach(), u.detach())
    moves = [sigma(unit.expand(len(x), -1)) for unit in torch.eye(problem.diffusion.noise_dim, dtype=x.dtype)]

    def steered(a):
        return [(problem.mu(t, x, u, du, a) * du).sum(-1), -problem.net_source(t, x, u, du, a)]

    best = case.policy(now, x.detach()) if case.policy else None
    terms = [(case.reference(now + h, x) - case.reference(now - h, x)) / (2 * h), *steered(best)]
    terms += [(slope(du * move, x) * move).sum(-1) / 2 for move in moves if move.any()]
    goes_on = u - problem.g(x) > 1e-2 if name == "unlike-put" else slice(None)
    assert sum(terms)[goes_on].norm() < 2e-4 * sum(term[goes_on].norm() for term in terms)
    if problem.horizon is not None:
        assert (case.reference(problem.horizon, x) - problem.g(x)).abs().max() < 1e-9
    if best is not None:
        sign, given = problem.control.sign, problem.control.given
        for other in (best * 0.97, best * 1.03):
            other = other if given.low is None else other.clamp(given.low, given.high)
            assert (sign * (sum(steered(other)) - sum(steered(best))) >= 0).all()


@pytest.mark.parametrize("name", ["queues", "free-queues", "box-reaction"])
def test_no_flux_passes_the_reflecting_walls(name):
    case = benchmarks.case(name, dim=2)
    x = rows([0.0, 0.07]).requires_grad_()
    across, along = slope(case.reference(0.0, x), x)[0]
    assert abs(across) < 1e-4 * abs(along)


def test_the_far_layer_is_zero_at_both_ends():
    assert media.far_layer().reference(0.0, rows([0.0], [50.0])).abs().max() < 1e-12


def test_the_least_time_is_that_of_the_best_control_with_one_switch():
    case = benchmarks.case("minimum-time")
    x, times = scoring.scoring_points(case.problem)[:12], torch.linspace(0, 8, 1601, dtype=torch.float64)
    first = times.minimum(times[::2, None])
    second = times - first
    for (place, speed), exact in zip(x, case.reference(0.0, x)):
        found = []
        for a in (-1, 1):
            end = place + speed * times + a * (first**2 / 2 + first * second - second**2 / 2)
            found.append(times[(torch.hypot(end, speed + a * (first - second)) <= 0.2).any(0)][:1])
        assert exact <= torch.cat(found).min() < exact + 0.02


def test_the_monthly_note_pays_each_coupon_on_its_date():
    case, x = desk.monthly_note(), rows([70.0], [130.0])
    assert len(case.problem.calendar.events) == 119
    step = case.reference(5.0 - 1e-9, x) - case.reference(5.0, x)
    torch.testing.assert_close(step, rows(0.0, 0.4 + 60 / 300), rtol=0, atol=1e-6)


@long
def test_the_survey_of_the_ten_wells_is_where_the_optimal_control_leads():
    case = steering.ten_wells()
    survey, x, steps = case.survey(), torch.zeros(2000, 10, dtype=torch.float64), 200
    generator, times = seeded(1), [0.05, 0.15, 0.25, 0.35, 0.45]
    for step in range(steps):
        a = case.policy(times[step * len(times) // steps], x)
        noise = torch.randn(x.shape, generator=generator, dtype=x.dtype)
        x = x + case.problem.mu(x[:, 0], x, a=a) * (survey.t / steps) + noise * (survey.t / steps) ** 0.5
    assert float(survey.x.square().mean()) == pytest.approx(float(x.square().mean()), rel=0.03)


def test_the_rugged_force_is_that_of_the_potential():
    x = torch.rand(20, 10, generator=seeded(0), dtype=torch.float64).requires_grad_()
    energy = rugged.potential(x) + x[:, 2:].square().sum(1) / (2 * 0.05**2)
    torch.testing.assert_close(rugged.force(x), -slope(energy, x))


@long
def test_the_rugged_committor_is_the_share_of_paths_that_reach_the_second_disc_first():
    x, h, generator = rows([-0.8, 0.6]).repeat(2000, 1), 1e-5, seeded(0)
    exact, arrived = float(rugged.committor(40.0, 0.012)(x[:1])), 0
    while len(x) > 10:
        x = x + rugged.force(x) * h + (80 * h) ** 0.5 * torch.randn(x.shape, generator=generator, dtype=x.dtype)
        gap, disc = torch.cdist(x, rugged.DISCS).min(1)
        arrived += int(disc[gap < rugged.RADIUS].sum())
        x = x[gap >= rugged.RADIUS]
    assert arrived / 1990 == pytest.approx(exact, abs=3.5 * math.sqrt(0.25 / 2000))


@long
@pytest.mark.parametrize("kT", [40.0, 10.0])
def test_other_cells_give_the_same_rugged_committor(kT):
    survey = rugged.committor_rugged(kT).survey()
    x, factor = survey.x.requires_grad_(), survey.weights.sqrt()
    fine, coarse = (rugged.committor(kT, spacing)(x) * factor for spacing in (rugged.SPACING, 1.5 * rugged.SPACING))
    assert scoring.relative_error(coarse.detach(), fine.detach()) < 1e-4
    assert scoring.relative_error(slope(coarse, x).detach(), slope(fine, x).detach()) < 1e-3


def test_a_temperature_without_a_reference_is_refused():
    with pytest.raises(InputError, match="from 5 to 50"):
        benchmarks.case("committor-rugged", kT=500)


def test_a_survey_sets_the_time_the_points_and_the_weights_of_the_errors_of_the_gradient_and_the_control():
    survey = Survey(0.5, rows([1.0], [2.0]), rows(0.2, 0.8))
    reference, policy = lambda t, x: 2 * t * x[:, 0], lambda t, x: 2 * t + 0 * x
    case = Case(media.far_layer().problem, reference, policy=policy, survey=lambda: survey)
    wrong_at_one = SimpleNamespace(gradient=lambda t, x: 2 * t + (x == 1), control=lambda t, x: 2 * t + (x == 1))
    for score in (scoring.score_gradient, scoring.score_control):
        assert score(case, wrong_at_one) == pytest.approx(0.2**0.5)


def test_a_suite_goes_on_after_a_run_that_fails(tmp_path, monkeypatch, capsys):
    errors = iter([DivergenceError("It left the finite numbers."), ProblemError("Its paths never leave.")])

    def train(problem, settings):
        raise next(errors)

    monkeypatch.setattr(bench, "train", train)
    assert main(["bench", "growth", "far-layer", "--json", str(tmp_path / "b.json")]) == 3
    failed = json.loads((tmp_path / "b.json").read_text())["failed"]
    assert [row["problem"] for row in failed] == ["growth", "far-layer"] and "never leave" in capsys.readouterr().out
