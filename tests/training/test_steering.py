"""Problems in which a feedback must hold an unstable or turning system, from a first guess that does not."""

import pytest
import scipy.linalg
import torch
from helpers import long, without_estimate

from ismart_dist import Control, Problem, regions
from ismart_dist.paths.stepping import Stepping
from ismart_dist.runtime import Grid
from ismart_dist.training import Settings
from ismart_dist.training.controllers import Context, Round
from ismart_dist.training.controllers.lookahead import Lookahead
from ismart_dist.training.state import Plan
from ismart_dist.training.trainer import first_checkpoint

SYSTEM, RATE = torch.tensor([[1.2, 1.0], [-0.5, 0.6]]), 0.3


def unstable_regulator(as_control):
    common = {"diffusion": 0.3, "region": regions.Box(-1.0, 1.0)}
    if as_control:
        control = Control(2, lambda x, a: (a.square() + x.square()).sum(-1) / 2)
        return Problem(
            2, None, drift=lambda x, a: x @ SYSTEM.T + a, source=lambda u: RATE * u, control=control, **common
        )

    def source(x, u, du):
        return RATE * u + (du.square() - x.square()).sum(-1) / 2

    return Problem(2, None, drift=lambda x: x @ SYSTEM.T, source=source, **common)


def first(problem, **keys):
    return first_checkpoint(problem, Settings.from_keys({"steps": 10} | keys), torch.device("cpu"))


@pytest.mark.parametrize("as_control", [False, long(True)])
def test_a_regulator_is_found_although_no_control_at_all_would_cost_infinitely_much(as_control):
    eye = torch.eye(2).numpy()
    form = torch.from_numpy(scipy.linalg.solve_continuous_are(SYSTEM.numpy() - RATE / 2 * eye, eye, eye, eye))
    solution = without_estimate(unstable_regulator(as_control), 400, **{"scheme.targets": "gradients"})
    x = regions.Box(-1.0, 1.0).sample(200, 2, dtype=form.dtype)
    assert (solution.gradient(0.0, x) - x @ form).norm() < 0.1 * (x @ form).norm()


def test_the_units_are_not_those_of_paths_that_run_away_for_lack_of_a_feedback():
    assert first(unstable_regulator(False)).weights["normalisation.scale"].max() < 1.5


def test_nodes_follow_a_turning_drift_if_a_feedback_is_held_between_them():
    def turning(**parts):
        drift = lambda x: 20 * torch.stack([x[:, 1], -x[:, 0]], 1)  # noqa: E731
        return Problem(2, 1.0, lambda x: x[:, 0], drift=drift, diffusion=0.3, region=regions.Box(-1.0, 1.0), **parts)

    free, steered = (first(turning(**parts)).plan.stepping for parts in ({}, {"source": lambda du: du[:, 0] ** 2}))
    assert free.nodes < 20 < steered.nodes and free.four_stages and free.nodes * free.substeps > 30


def test_the_lookahead_stays_short_until_newtons_step_is_small():
    def decay(noise):
        plan = Plan(Grid(100, 1, 10), Stepping(12), noise=noise, correlation=0.9)
        Lookahead(Context(unstable_regulator(False), None, None, {}, None)).before_round(
            plan, round := Round(0, 11, 0.0)
        )
        return round.decay

    assert decay(0.0) < 0.75 and decay(1.0) < 0.75 and decay(0.01) > 0.95
