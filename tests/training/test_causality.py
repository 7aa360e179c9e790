"""Which times count in the loss while Newton's iteration is still far off."""

import torch
from helpers import small_problem
from hypothesis import given
from hypothesis import strategies as st

from ismart_dist import Problem
from ismart_dist.paths.stepping import Stepping
from ismart_dist.runtime import Grid
from ismart_dist.training.controllers import Causality, Context, Round
from ismart_dist.training.controllers.controller import SPANS
from ismart_dist.training.state import Plan

NONLINEAR, LINEAR = small_problem(), Problem(1, 1.0, lambda x: x[:, 0], diffusion=1.0)
FAR_OFF_EARLY = (0.0,) * (SPANS - 1) + (1.0,)


def trust(problem, errors, correlation=1.0, progress=0.0):
    plan, round = Plan(Grid(1, 1, 1), Stepping(4), errors=errors, correlation=correlation), Round(0, 1, progress)
    Causality(Context(problem, None, None, {}, None)).before_round(plan, round)
    return torch.tensor(round.trust)


@given(st.lists(st.floats(0, 10), min_size=SPANS, max_size=SPANS))
def test_no_time_counts_for_more_than_a_later_one(errors):
    weights = trust(NONLINEAR, errors)
    assert (weights.diff() <= 0).all() and abs(weights.mean() - 1) < 1e-5


def test_a_time_that_is_far_off_counts_little():
    weights = trust(NONLINEAR, FAR_OFF_EARLY)
    assert weights[-1] < 0.01 * weights[0]


def test_all_times_count_alike_in_a_linear_problem_under_noise_and_at_the_end():
    for problem, changes in ((LINEAR, {}), (NONLINEAR, {"correlation": 0.0}), (NONLINEAR, {"progress": 1.0})):
        assert (trust(problem, FAR_OFF_EARLY, **changes) == 1).all()
