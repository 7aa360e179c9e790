"""Systems, regimes and mean fields."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from helpers import long, quick, relative, streams, without_estimate
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import (
    Control,
    InputError,
    IsmartWarning,
    Population,
    Problem,
    ProblemError,
    Regimes,
    Stopping,
    benchmarks,
    load,
    regions,
)
from ismart_dist.benchmarks.scoring import score_features
from ismart_dist.paths.crowd import census, follow_crowd
from ismart_dist.paths.linearise import linearise
from ismart_dist.paths.stepping import Stepping
from ismart_dist.problem.probing import fixed_normals
from ismart_dist.targets.newton import newton_step

pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")


def corrected(problem, label, nodes=48, rows=3000):
    """u at t = 0 and x = 0 from a guess of zero, in the units of the solver, and its standard error."""
    t, x = torch.zeros(rows, dtype=torch.float64), torch.tensor([0.0, label], dtype=torch.float64).expand(rows, -1)
    error = newton_step(problem.solved, lambda t, x: 0 * t, Stepping(nodes), t, x, streams(rows))[0]
    return float(error.mean()), float(error.std()) / rows**0.5


@settings(max_examples=4)
@given(st.integers(0, 99), st.integers(0, 2))
def test_errors_travel_between_the_components_of_a_linear_system(seed, component):
    matrix, last = 0.5 * fixed_normals(seed, 3, 3), torch.tensor([1.0, -1.0, 1.0], dtype=torch.float64)
    problem = Problem(1, 1.0, last, diffusion=1.0, source=lambda u: -u @ matrix.T, components=3)
    value, stderr = corrected(problem, component)
    assert abs(value - float(torch.linalg.matrix_exp(matrix)[component] @ last)) < 3 * stderr + 0.04


@pytest.mark.parametrize("speed", [0.01, 3.0])
def test_regimes_switch_at_their_rates(speed):
    generator = speed * torch.tensor([[-1.0, 1, 0], [0, -2, 2], [0.5, 0.5, -1]], dtype=torch.float64)
    problem = Problem(1, 1.0, lambda regime: (regime == 2) * 1.0, diffusion=1.0, regimes=Regimes(generator))
    value, stderr = corrected(problem, 1)
    exact = float(torch.linalg.matrix_exp(generator)[1, 2])
    assert abs(value - exact) < 3 * stderr + 0.02 * exact < 0.25 * exact


def test_the_reference_of_the_put_is_the_known_price():
    x, regime = torch.full((2, 1), 9.0, dtype=torch.float64), torch.arange(2)
    assert benchmarks.case("regime-put").reference(0.0, x, regime) == pytest.approx([1.972, 1.882], abs=2e-3)


def test_a_system_answers_for_all_components_in_their_own_units(untrained):
    def terminal(x):
        return torch.stack([1e4 * x[:, 0].sin(), 1e-3 * x.square().sum(1)], 1)

    solution, x = untrained(Problem(3, 1.0, terminal, diffusion=1.0, components=2)), fixed_normals(0, 4, 3).float()
    assert torch.equal(solution(1.0, x), terminal(x)) and torch.equal(solution(1.0, x, component=1), terminal(x)[:, 1])
    assert relative(solution.gradient(1.0, x)[:, 1], 2e-3 * x) < 1e-5 and solution.hessian(1.0, x).shape == (4, 2, 3, 3)
    check = solution.verify(0.0, x[:1], paths=400)
    exact = torch.stack([1e4 * x[0, 0].sin() / math.e**0.5, 1e-3 * (x[0].square().sum() + 3)])
    assert ((check.value[0] - exact).abs() < 4 * check.stderr[0] + 1e-3 * exact.abs()).all()
    run = solution.paths(0.0, x[:1], [1.0], 5)
    assert torch.allclose(run.u[0, :, 0], terminal(run.x[0, :, 0])) and solution.flags(0.0, x)["far"].shape == (4,)


def test_a_query_needs_a_regime_that_there_is_and_paths_tell_theirs(untrained):
    solution = untrained(Problem(1, 1.0, 0.0, diffusion=1.0, regimes=Regimes([[-1, 1], [0, 0]])))
    for given_, message in (({}, "as in regime=0"), ({"regime": 2}, "from 0 to 1"), ({"regime": 0.5}, "whole numbers")):
        with pytest.raises(InputError, match=message):
            solution(0.0, [[0.0]], **given_)
    run = solution.paths(0.0, [[0.0]], [0.0, 1.0], 2000, regime=0)
    assert run.regime[0].mean(0) == pytest.approx([0, 1 - 1 / math.e], abs=0.04)


def test_a_population_under_the_exact_feedback_has_the_exact_statistics(untrained):
    case = benchmarks.case("systemic-risk")
    solution, times = untrained(case.problem), torch.linspace(0, 1, 25, dtype=torch.float64)
    exact = case.statistics(times)
    solution.network.flow.table[0] = torch.cat([exact, exact[-1:]])
    land = partial(linearise, solution.problem, lambda t, x: case.reference(float(t[0]), x))
    found = census(follow_crowd(solution.problem, land, streams(200), 1))
    assert relative(found.mean[0, :-1], exact) < 2e-3
    assert torch.allclose(solution.statistics(times), exact, atol=1e-6) and solution.statistics(0.3).shape == (1,)


@pytest.mark.parametrize("cooperative", [long(0), 1])
def test_a_game_and_its_planner_reach_their_own_answers(cooperative):
    case, other = (benchmarks.case("systemic-risk", cooperative=one) for one in (cooperative, 1 - cooperative))
    solution = without_estimate(case.problem, 300)
    ours, theirs = (score_features(one, solution) for one in (case, other))
    assert ours["statistics"] < 0.015 and ours["control"] < 0.04 and theirs["statistics"] > 3 * ours["statistics"]


def test_a_run_keeps_its_statistics_to_itself_and_says_that_they_have_not_settled(tmp_path):
    def running_away():
        crowd = Population(regions.Gaussian(1.0, 0.1), lambda x: x)
        return Problem(1, 1.0, lambda x, m: (x * m)[:, 0], drift=lambda m: 3 * m, diffusion=0.1, population=crowd)

    with pytest.warns(IsmartWarning, match="population has not settled"):
        solution = quick(running_away(), steps=12, out=tmp_path)
    before = solution.statistics([0.0, 1.0]), solution(1.0, [[2.0]])
    assert (
        before[0][1] > 1.5
        and before[1] == pytest.approx(2 * before[0][1])
        and not solution.summary["estimate"]["reliable"]
    )
    without_estimate(solution.problem, 25)
    for same in (solution, load(tmp_path, running_away())):
        assert np.array_equal(same.statistics([0.0, 1.0]), before[0]) and same(1.0, [[2.0]]) == before[1]


CROWD = Population(regions.Gaussian(), lambda x: x)
STEERED = {"drift": lambda a: a, "control": Control(2, lambda a: a.square().sum(1))}


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"components": 1}, "from 2 to 64"),
        ({"components": 3, "terminal": lambda x: x}, "has 3 components"),
        ({"components": 2, "source": lambda u: u.sum(1)}, "one column for each"),
        ({"components": 2, "stopping": Stopping(0.0)}, "cannot go with `stopping`"),
        ({"regimes": Regimes([[0.9, 0.1], [0.2, 0.8]])}, "not a matrix of probabilities"),
        ({"regimes": Regimes([[1, -1], [1, -1]])}, "Row 0"),
        ({"regimes": Regimes([[-1, 1, 0], [1, -1, 0]])}, r"Give \(m, m\)"),
        (
            {"regimes": Regimes(lambda x: x[:, :1, None] * torch.tensor([[-1.0, 1], [1, -1]]))},
            "no row of a generator at",
        ),
        ({"source": lambda regime: regime}, "give the problem `regimes`"),
        ({"source": lambda m: m}, "give the problem a `population`"),
        ({"population": Population(0.0, lambda x: x)}, "with a region"),
        ({"population": CROWD, "horizon": None, "terminal": None}, "needs a `horizon`"),
        ({"population": Population(regions.Gaussian(), lambda x: x, True)}, "needs a `control`"),
        (
            {"population": Population(regions.Gaussian(), lambda x: x, True), "diffusion": lambda m: 1 + m} | STEERED,
            "For a planner",
        ),
        ({"population": Population(regions.Gaussian(), lambda x: x - x.mean(0))}, "rows"),
    ],
)
def test_bad_input_is_refused(parts, message):
    with pytest.raises(ProblemError, match=message):
        Problem(**{"dim": 2, "horizon": 1.0, "terminal": 0.0, "diffusion": 1.0} | parts)
