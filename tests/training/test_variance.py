"""The choice, during a run, of how the noise of a step is lowered."""

from types import SimpleNamespace

import pytest
import torch
from helpers import quick, small_exact, small_problem, streams

from ismart_dist import Problem
from ismart_dist.paths.field import value_and_gradient
from ismart_dist.paths.jet import Jet
from ismart_dist.paths.stepping import Stepping
from ismart_dist.runtime import Grid
from ismart_dist.targets.newton import sweep
from ismart_dist.training import Settings
from ismart_dist.training.controllers import Context, Round, VarianceReduction, variance
from ismart_dist.training.state import Plan

ONE_CPU = SimpleNamespace(size=1, device=torch.device("cpu"))


def waves(dim):
    return Problem(dim, 1.0, lambda x: x.sin().sum(-1), diffusion=1.0)


def after_trial(dim, stencil_gain, directional_gain=1.0, step=500, **fields):
    def losses(steppings):
        return [1 / (stencil_gain if own.stencil else directional_gain if own.directional else 1) for own in steppings]

    plan = Plan(Grid(384, 1, 24), Stepping(12), **fields)
    VarianceReduction(Context(waves(dim), Settings(), ONE_CPU, {}, losses)).after_round(plan, Round(step, 0, 0.1), None)
    return plan


@pytest.mark.parametrize(
    ("gains", "chosen"),
    [((20, 1), (True, False)), ((5, 1), (False, False)), ((8, 4), (False, True)), ((torch.nan, 1), (False, False))],
)
def test_the_way_is_taken_that_gains_most_for_its_cost(gains, chosen):
    stepping = after_trial(10, *gains).stepping
    assert (stepping.stencil, stepping.directional) == chosen


def test_a_larger_stencil_has_fewer_paths_and_waits_for_a_longer_run():
    assert [after_trial(dim, 1e3).grid.starts for dim in (2, 10)] == [384, 96]
    assert [after_trial(100, 1e3, step=step).stepping.stencil for step in (500, 10_000)] == [False, True]


@pytest.mark.parametrize("fields", [{"step": 400}, {"step": 1400, "last_trial": 500}, {"correlation": 0.6}])
def test_no_trial_comes_too_soon_or_while_the_network_is_the_limit(fields):
    assert not after_trial(2, 1e3, **fields).stepping.stencil


@pytest.mark.parametrize("targets", ["values", "gradients"])
def test_a_run_takes_the_stencil_once_noise_dominates(monkeypatch, targets):
    monkeypatch.setattr(variance, "FIRST_TRIAL", 30)
    solution = quick(waves(4), steps=90, settings={"batch.starts": None, "scheme.nodes": 4, "scheme.targets": targets})
    assert solution.stepping.stencil and solution.summary["plan"]["last_trial"] >= 30


def test_a_stencil_keeps_the_mean_of_the_targets_for_the_gradient_at_later_nodes_too():
    def wrong(t, x):
        return small_exact(t, x) + (0.5 - t) * x[:, 0].square()

    t, x = torch.zeros(2000, dtype=torch.float64), torch.full((2000, 3), 0.4, dtype=torch.float64)
    jet = Jet(lambda t, x: value_and_gradient(wrong, t, x), torch.ones(3, dtype=torch.float64))
    plain, quiet = (
        sweep(small_problem(), jet, Stepping(6, stencil=on), t, x, streams(len(t))).du_error[[0, 2]]
        for on in (False, True)
    )
    assert (plain - quiet).mean(1).norm() < 0.05 * plain.mean(1).norm()
    assert quiet[0].var(0).sum() < plain[0].var(0).sum()
