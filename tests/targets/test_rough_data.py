"""Targets where the data jump on a date, or the drift is far faster than a step."""

import math
from functools import partial

import pytest
import torch
from helpers import streams
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import Event, Jumps, Problem, regions
from ismart_dist.networks import restore_network
from ismart_dist.paths.field import value_and_gradient
from ismart_dist.paths.jet import Jet
from ismart_dist.paths.stepping import Stepping
from ismart_dist.problem.continuity import has_pathwise_gradient
from ismart_dist.runtime.regression import squared_error
from ismart_dist.targets.newton import sweep
from ismart_dist.training import Settings
from ismart_dist.training.trainer import first_checkpoint


def start_of(problem, **keys):
    return first_checkpoint(problem, Settings.from_keys({"steps": 50, **keys}), torch.device("cpu"))


def test_the_target_for_the_gradient_sees_a_coupon_that_jumps():
    coupon = Event([0.5], lambda x, u: u + (x[:, 0] > 0))
    problem = Problem(1, 1.0, lambda x: x[:, 0], diffusion=1.0, events=[coupon], region=regions.Box(-1, 1)).frozen()
    start, rows = start_of(problem, **{"scheme.targets": "gradients"}), 20_000
    assert start.plan.slope_noise and start.plan.stepping.pathwise is False
    network, origin = restore_network(problem, start.spec, start.weights, None), torch.zeros(rows, 1)

    def slope(network):
        jet = Jet.for_targets(problem, partial(value_and_gradient, lambda t, x: x[:, 0]), torch.ones(1), network)
        paths = sweep(problem, jet, start.plan.stepping, origin[:, 0], origin, streams(rows, dtype=torch.float32))
        return float(paths.du_error[0].mean())

    assert slope(network) == pytest.approx(math.pi**-0.5, rel=0.07)  # the density of x at the barrier
    assert slope(None) == pytest.approx(0, abs=1e-3)


def test_a_cost_is_integrated_along_a_drift_that_is_far_faster_than_a_step():
    problem = Problem(1, 1.0, 0.0, drift=lambda x: -30 * x, diffusion=0.1, source=lambda x: -x[:, 0])
    x = torch.ones(500, 1, dtype=torch.float64)
    paths = sweep(problem, lambda t, x: 0 * x[:, 0], Stepping(4, 32), 0 * x[:, 0], x, streams(len(x)))
    assert float(paths.error[0].mean()) == pytest.approx(1 / 30, rel=0.03)


def test_trial_paths_that_a_stiff_drift_would_throw_are_stepped_with_care():
    points = torch.cat([torch.linspace(-0.5, 0.5, 99), torch.tensor([30.0])])[:, None]
    region = regions.Points(points)
    problem = Problem(1, 1.0, lambda x: x[:, 0].sin(), drift=lambda x: -(x**3), diffusion=0.3, region=region)
    assert all(weight.isfinite().all() for weight in start_of(problem).weights.values())


def test_a_rate_of_jumps_that_is_proved_continuous_is_not_measured():
    jumps = Jumps(lambda x: 2 + x[:, 0].relu() ** 0.1, lambda x: 0.1 * x * (x > -9))
    problem = Problem(1, 1.0, lambda x: x[:, 0], diffusion=0.1, jumps=jumps, region=regions.Box(1, 2)).frozen()
    starts = torch.linspace(1, 2, 256)[:, None]
    assert has_pathwise_gradient(problem, torch.zeros(256), starts, starts / 10)


@settings(max_examples=10)
@given(st.integers(0, 99), st.floats(0, 1))
def test_only_the_error_along_the_gradient_is_relieved(seed, relief):
    du, other, metric = torch.randn(3, 5, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    metric, one = metric.exp(), torch.ones(1, dtype=torch.float64)
    across = other - du * (other * du @ metric) / (du * du @ metric)

    def loss(error):
        slopes = (du + error)[None], one, metric[None], relief * one
        return float(squared_error(lambda t, x: x @ du, one, 0 * du[None], 0 * one, one, *slopes))

    assert loss(across) == pytest.approx(float(across.square() @ metric))
    assert loss(du) == pytest.approx((1 - relief) * float(du.square() @ metric), abs=1e-9)
