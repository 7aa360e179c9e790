"""The network's part that follows the problem's own drift and source, and the trial that decides on it."""

import math

import pytest
import torch
from helpers import long, without_estimate
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import Control, Problem, load, regions
from ismart_dist.networks.characteristics import Characteristics
from ismart_dist.training import Options, Settings, design
from ismart_dist.training.trainer import first_checkpoint

BOX = regions.Box(-1.5, 1.5)


def swirl(**changes):
    """Points turn about the origin, the faster the further out they are."""

    def drift(x):
        return torch.stack([-x[:, 1], x[:, 0]], 1) * x.square().sum(1, keepdim=True) / 2

    return Problem(2, 1.0, lambda x: x[:, 0].sin(), **{"drift": drift, "diffusion": 0.01, "region": BOX} | changes)


def swirled(x):
    angle = x.square().sum(1) / 2
    return (x[:, 0] * angle.cos() - x[:, 1] * angle.sin()).sin()


def checkpoint_of(problem, **options):
    return first_checkpoint(problem, Settings.from_keys({"steps": 10}), torch.device("cpu"), options=Options(**options))


def spec_of(problem, **options):
    return checkpoint_of(problem, **options).spec


@settings(max_examples=10)
@given(st.floats(-1.5, 1.5), st.floats(0.2, 1.5), st.floats(0.1, 1.0))
def test_the_rule_is_of_fourth_order_for_the_path_and_the_value(speed, rate, left):
    problem = Problem(
        1,
        2.0,
        0.0,
        diffusion=0.0,
        drift=lambda t, x: speed * t[:, None] * x / 2,
        source=lambda x, u: rate * u - x[:, 0],
    )
    times = torch.linspace(2 - 2 * left, 2, 20_001, dtype=torch.float64)
    path = (speed * (times.square() - times[0] ** 2) / 4).exp()
    exact = math.exp(-2 * rate * left) + torch.trapezoid(path * (rate * (times[0] - times)).exp(), times)
    one, errors = torch.ones(1, 1, dtype=torch.float64), []
    for steps in (4, 8):
        along = Characteristics(problem, steps).double().requires_grad_(False)
        way = along.follow(problem, left * one[0], one, 100 * one[0])
        value = along.carry(problem, left * one[0], way, one, 100 * one[0])
        errors.append(float((way[-1] - path[-1]).abs() + (value - exact).abs()))
    assert errors[0] < 2e-2 and errors[1] < errors[0] / 8 + 1e-8


def test_a_flow_is_nearly_solved_before_training_and_u_is_g_at_the_end():
    solution, x = without_estimate(swirl(), 1), BOX.sample(300, 2)
    assert solution.network.spec["characteristics"] > 1
    assert (solution(0.0, x) - swirled(x)).norm() < 0.05 * swirled(x).norm()
    assert torch.equal(solution(1.0, x), x[:, 0].sin())
    assert solution.network(torch.zeros(1), torch.full((1, 2), 1e3)).isfinite()


def test_components_of_unlike_sizes_react_together():
    def terminal(x):
        return torch.stack([x[:, 0].cos(), 1000 * x[:, 0].sin()], 1)

    def source(x, u):
        return (2 + x) * torch.stack([u[:, 1] / 1000, -1000 * u[:, 0]], 1)

    problem, x = Problem(1, 1.0, terminal, diffusion=0.01, source=source, components=2, region=BOX), BOX.sample(100, 1)
    solution = without_estimate(problem, 1)
    assert ((solution(0.0, x) - terminal(2 + 2 * x)).abs() < 0.1 * torch.tensor([1, 1000])).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"diffusion": 2.0},
        {"source": lambda x: x[:, 0].abs()},
        {"drift": lambda x: 100 * torch.stack([-x[:, 1], x[:, 0]], 1)},
        long({"drift": lambda x, a: a - x**3, "control": Control(2, lambda a: a.square().sum(1))}),
    ],
    ids=["noise", "kink", "fast", "control"],
)
def test_they_are_left_out_where_they_would_not_pay(changes):
    assert "characteristics" not in spec_of(swirl(**changes))


@pytest.mark.filterwarnings("ignore:This run")
def test_such_a_solution_is_stored_and_exported_whole(tmp_path):
    solution, x = without_estimate(swirl(), 3), BOX.sample(20, 2)
    solution.save(tmp_path / "run")
    assert torch.equal(load(tmp_path / "run", swirl())(0.3, x), solution(0.3, x))
    solution.export(tmp_path / "u.pt2")
    u, du = torch.export.load(tmp_path / "u.pt2").module()(torch.full((20,), 0.3), x)
    torch.testing.assert_close((u, du), (solution(0.3, x), solution.gradient(0.3, x)), atol=1e-4, rtol=1e-4)


def test_as_a_start_it_is_taken_over_unless_the_new_problem_has_nothing_to_follow():
    start = without_estimate(swirl(), 1)
    assert spec_of(swirl(diffusion=0.02), start=start) == start.network.spec
    assert "characteristics" not in spec_of(swirl(drift=lambda u: u), start=start)


def test_a_rejected_trial_leaves_the_network_as_it_was(monkeypatch):
    tried = checkpoint_of(swirl(diffusion=2.0)).weights
    monkeypatch.setattr(design, "try_characteristics", lambda *arguments: None)
    torch.testing.assert_close(tried, checkpoint_of(swirl(diffusion=2.0)).weights, rtol=0, atol=0)


def test_a_core_of_ones_own_gets_them_too():
    assert spec_of(swirl(), core=torch.nn.Linear)["characteristics"]
