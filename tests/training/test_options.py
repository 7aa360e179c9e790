"""What a researcher hands to `solve`, and the controllers of the default recipe."""

from types import SimpleNamespace

import pytest
import torch
from helpers import quick, relative, small_exact, small_problem

from ismart_dist import InputError, IsmartWarning, Problem, benchmarks, load, solve
from ismart_dist.paths.stepping import Stepping
from ismart_dist.runtime import Grid
from ismart_dist.training import Settings
from ismart_dist.training.controllers import Context, Round, Statistics, batch
from ismart_dist.training.controllers.clipping import Clipping
from ismart_dist.training.controllers.continuation import Continuation
from ismart_dist.training.controllers.lookahead import FullLookahead, Lookahead
from ismart_dist.training.controllers.rate import Boost
from ismart_dist.training.controllers.time_step import TimeStep
from ismart_dist.training.state import Plan

X = small_problem().region.sample(100, 3)


def perceptron(inputs, outputs):
    return torch.nn.Sequential(torch.nn.Linear(inputs, 32), torch.nn.SiLU(), torch.nn.Linear(32, outputs))


def test_a_core_of_ones_own_trains_and_loads(tmp_path):
    solution = solve(
        small_problem(), steps=300, network=perceptron, out=tmp_path, batch={"starts": 64}, optimizer={"rate": 0.03}
    )
    assert relative(solution(0.0, X), small_exact(0.0, X)) < 0.1
    assert torch.equal(load(tmp_path, small_problem(), network=perceptron)(0.0, X), solution(0.0, X))
    with pytest.raises(InputError, match="Pass the same `network`"):
        load(tmp_path, small_problem())


def test_a_callback_sees_each_round_and_can_end_the_run():
    seen = []
    solution = quick(small_problem(), steps=500, callback=lambda told: seen.append(told.step) or told.step >= 30)
    assert seen == [11, 22, 33] and solution.summary["steps"] == 33 and solution.summary["status"] == "finished"


def test_a_warm_start_beats_a_cold_one(trained):
    warm, cold = (quick(small_problem(0.75), steps=22, start=start) for start in (trained, None))
    assert relative(warm(0.0, X), small_exact(0.0, X)) < relative(cold(0.0, X), small_exact(0.0, X)) / 3
    with pytest.raises(InputError, match="`dim`"):
        quick(Problem(2, 1.0, 0.0, diffusion=1.0), steps=1, start=trained)


def test_an_offset_in_x_loses_no_digits():
    case = benchmarks.case("offset-kink")
    with pytest.warns(IsmartWarning, match="float64"):
        solution = quick(case.problem, steps=100)
    assert float(solution(0.0, case.point[0])) == pytest.approx(case.point[1], rel=0.05)


def test_the_batch_grows_with_the_ranks_unless_the_budget_is_steps():
    def starts(ranks, **keys):
        return batch.first_starts(small_problem(), Settings(**keys), torch.device("cpu"), False, ranks)

    assert starts(8, seconds=60) == starts(8, tolerance=1e-3) == 8 * starts(1) == 8 * starts(8, steps=100)


SETTING = Context(small_problem(), Settings(), None, {"pooled": True}, None)


def planned(**fields):
    return Plan(Grid(100, 1, 10), Stepping(12), **fields)


def test_correlated_increments_raise_the_rate_and_the_lookahead():
    quiet, noisy = Round(0, 11, 0.0), Round(0, 11, 0.0)
    for kind in (Boost, Lookahead, FullLookahead):
        kind(SETTING).before_round(planned(correlation=0.9, noise=1e-3), quiet)
        kind(SETTING).before_round(planned(correlation=0.0, noise=1.0), noisy)
    assert quiet.boost > noisy.boost and quiet.decay > noisy.decay and quiet.growth_power > noisy.growth_power


def test_clipping_tames_a_heavy_tail_at_first_and_keeps_nearly_all_of_its_mean_in_the_end():
    errors, plan = (3 * torch.special.ndtri((torch.arange(10**5) + 0.5) / 10**5)).exp(), planned(error_limit=25.0)
    kept = []
    for round in (Round(0, 11, 0.0), Round(0, 11, 0.7)):
        Clipping(SETTING).before_round(plan, round)
        kept.append(errors.clamp(max=plan.error_limit * round.release).mean() / errors.mean())
    assert kept[0] < 0.2 and kept[1] > 0.95


def test_continuation_rises_to_one_and_never_falls():
    plan, seen = planned(continuation=0.0), []
    for progress in (0.0, 0.275, 0.1, 0.9):
        Continuation(SETTING).before_round(plan, Round(0, 11, progress))
        seen.append(plan.continuation)
    assert seen == [0, 0.5, 0.5, 1]


def test_the_limit_on_a_target_follows_the_noise():
    plan = planned(error_limit=20.0)
    for _ in range(60):
        Clipping(SETTING).after_round(plan, Round(0, 11, 0.0), Statistics(0.01, None, 0.0))
    assert plan.error_limit == pytest.approx(0.25, rel=1e-3)


@pytest.mark.parametrize(
    ("bias", "noise", "rounds", "nodes"), [(1e-4, 0.1, 99, 12), (3e-3, 0.1, 1, 24), (0, 1.0, 99, 24), (0, 1.0, 1, 12)]
)
def test_the_time_step_halves_if_its_bias_matters_or_that_is_free(bias, noise, rounds, nodes):
    sizes = {"bias": SimpleNamespace(lower=bias), "error": SimpleNamespace(best=1e-2)}
    plan, survey = planned(), SimpleNamespace(**sizes, step_noise=noise, rounds_left=rounds)
    TimeStep(SETTING._replace(problem=Problem(1, 1.0, 0.0, diffusion=1.0))).after_survey(plan, 0.5, survey)
    assert plan.stepping.graded == nodes


@pytest.mark.parametrize(("step", "nodes"), [(800, 12), (900, 24), (10_000, 24), (12_000, 48), (10**9, 768)])
def test_the_time_step_falls_as_the_run_goes_on_unless_it_is_given(step, nodes):
    plan, fixed = planned(), planned()
    TimeStep(SETTING).after_round(plan, Round(step, 0, 0.5), None)
    given = SETTING._replace(settings=Settings.from_keys({"scheme.nodes": 12}))
    TimeStep(given).after_round(fixed, Round(step, 0, 0.5), None)
    assert (plan.stepping.graded, fixed.stepping.graded) == (nodes, 12)


@pytest.mark.parametrize(
    ("jumping", "step", "nodes"), [("source", 900, 48), ("source", 3300, 96), ("terminal", 3300, 24)]
)
def test_a_bias_of_first_order_halves_it_sooner(jumping, step, nodes):
    problem = Problem(1, 1.0, diffusion=1.0, **{"terminal": 0.0, jumping: lambda x: 1.0 * (x[:, 0] > 0)}).frozen()
    plan = Plan(Grid(100, 1, 10), Stepping(12, pathwise=False))
    TimeStep(SETTING._replace(problem=problem)).after_round(plan, Round(step, 0, 0.5), None)
    assert plan.stepping.graded == nodes
