"""Bounds that move, finite choices, control of jumps and of the discount, and state constraints."""

import math

import pytest
import torch
from helpers import long, relative, streams, without_estimate
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import Constrained, Control, Jumps, Problem, ProblemError, Regimes, benchmarks, domains, regions
from ismart_dist.benchmarks.scoring import score
from ismart_dist.paths.jumps import take_jumps
from ismart_dist.paths.policy import choice_of, trusted_share
from ismart_dist.problem.control import Stakes
from ismart_dist.problem.probing import fixed_normals

pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")


def effort(a):
    return a.square().sum(1) / 2


def steered(dim, control, **more):
    return Problem(dim, 1.0, lambda x: x.sum(1), **{"drift": lambda a: a, "diffusion": 0.0, "control": control} | more)


def best(problem, x, du, **stakes):
    return problem.control.best(torch.zeros(len(x), dtype=x.dtype), x, Stakes(du, **stakes))


MOVING = steered(3, Control(3, effort, lambda x: -x.abs(), lambda x: torch.where(x > 0, torch.inf, 0.5)))
POWER = steered(1, Control(1, lambda a: -1 / a[:, 0], 0.0, lambda x: x[:, 0].exp(), True), drift=lambda a: -a)
BOXED = steered(3, Control(3, effort), domain=domains.Box(0.0, 1.0), boundary=Constrained())
ROUND = steered(3, Control(3, effort), domain=domains.Ball(1.0), boundary=Constrained())


@settings(max_examples=10)
@given(st.integers(0, 99))
def test_the_best_control_keeps_to_bounds_that_move(seed):
    x, du = fixed_normals(seed, 2, 40, 3)
    exact = (-3 * du).clamp(-x.abs(), torch.where(x > 0, torch.inf, 0.5))
    assert torch.allclose(best(MOVING, x, 3 * du), exact)
    exact = du[:, :1].exp().rsqrt().minimum(x[:, :1].exp())
    assert torch.allclose(best(POWER, x[:, :1], du[:, :1].exp()), exact, rtol=1e-3)


def test_autograd_sees_a_control_move_with_its_bound():
    x = torch.tensor([[0.5, 0.5, 0.5]], dtype=torch.float64, requires_grad=True)
    a = best(MOVING, x, torch.tensor([[2.0, 0.1, -2.0]], dtype=torch.float64))
    assert torch.autograd.grad(a.sum(), x)[0].tolist() == [[-1, 0, 0]]


def test_the_best_choice_is_among_those_that_the_bounds_allow():
    problem = steered(1, Control(1, None, high=lambda x: x[:, 0].abs(), choices=[-1.0, 0.0, 2.0]))
    x, du = torch.tensor([[1.0], [3.0], [3.0]]), torch.tensor([[-1.0], [-1.0], [1.0]])
    assert best(problem, x, du).tolist() == [[0], [2], [-1]]


@settings(max_examples=10)
@given(st.integers(0, 99))
def test_at_a_constraint_the_control_is_the_best_that_does_not_lead_out(seed):
    x, du = fixed_normals(seed, 2, 40, 3)
    corners = (0.5 + x.round() / 2).clamp(0, 1)
    exact = (-du).where(((corners > 0) | (du < 0)) & ((corners < 1) | (du > 0)), 0.0)
    assert relative(best(BOXED, corners, du), exact) < 0.03
    sphere = x / x.norm(dim=1, keepdim=True)
    assert relative(best(ROUND, sphere, du), -du - sphere * (-du * sphere).sum(1, keepdim=True).clamp(min=0)) < 1e-3
    assert torch.allclose(best(ROUND, sphere / 2, du), -du)


def test_quotes_are_the_best_for_what_each_fill_is_worth():
    problem, gains = benchmarks.build("market-making"), torch.tensor([[0.3, -0.5]], dtype=torch.float64)
    x = torch.zeros(1, 1, dtype=torch.float64)
    neutral, quotes = (best(problem, x, x, gains=factor * gains) for factor in (0, 1))
    assert torch.allclose(quotes - neutral, -gains, atol=1e-3)


def test_several_kinds_of_jumps_come_at_their_own_rates():
    kinds = [
        Jumps(rate, lambda x, step=step: torch.tensor(step).expand_as(x))
        for rate, step in ((2, [1.0, 0]), (0.5, [0, 1.0]))
    ]
    problem, zero = Problem(2, 1.0, 0.0, diffusion=0.0, jumps=kinds), torch.zeros(20_000, dtype=torch.float64)
    x = take_jumps(problem, problem.jumps, zero, zero[:, None].repeat(1, 2), zero + 1, streams(len(zero)))
    assert torch.allclose(x.T.cov(), torch.tensor([2, 0.5]).double().diag(), atol=0.06)


def test_a_control_of_random_jumps_judges_them_by_their_law(untrained):
    jumps = Jumps(lambda a: a[:, 0], lambda x, generator: -1 + 0.3 * torch.randn(x.shape, generator=generator))
    problem = Problem(1, 1.0, lambda x: x[:, 0].exp(), diffusion=0.1, jumps=jumps, control=Control(1, effort, 0.0, 5.0))
    assert float(untrained(problem).control(1.0, [[0.0]])[0, 0]) == pytest.approx(1 - math.exp(-1 + 0.045), rel=0.02)


def test_a_coupled_cost_of_many_controls_needs_one_iteration():
    matrix = torch.eye(30).double() + (root := fixed_normals(0, 30, 30)) @ root.T
    problem = steered(30, Control(30, lambda a: (a @ matrix * a).sum(1) / 2)).searching(0)
    x, du = fixed_normals(1, 2, 5, 30)
    assert problem.control.effort.iterations == 1 and relative(best(problem, x, du), -du @ matrix.inverse()) < 1e-6


@pytest.mark.parametrize(
    ("name", "steps", "error"),
    [
        ("repair", 200, 0.04),
        long("moving-bounds", 150, 0.04),
        long("gears", 250, 0.05),
        long("market-making", 300, 0.02),
        long("ramsey", 400, 0.02),
    ],
)
def test_each_is_learned(name, steps, error):
    case = benchmarks.case(name)
    assert score(case, without_estimate(case.problem, steps))["t=0"] < error


WALL = {"domain": domains.Box(0.0, math.inf), "boundary": Constrained(), "region": regions.Box(0.0, 1.0)}


@pytest.mark.parametrize(
    ("control", "more", "message"),
    [
        (Control(1, effort, lambda x: x[:, 0], 0.5), {}, "must be below `control.high` in every entry, and is not at"),
        (Control(1, effort, lambda x: x.repeat(1, 2)), {}, "returned 2 columns"),
        (Control(1, effort, choices=[[0.0, 1.0]]), {}, "one row for each choice"),
        (Control(1, effort, 5.0, choices=[0.0, 1.0]), {}, "None of `control.choices`"),
        (Control(1, effort), {"jumps": Jumps(1.0, lambda a: a)}, "only set the rate"),
        (
            Control(1, effort, 0, 1),
            {"jumps": Jumps(lambda a: a, lambda x, generator: x * torch.rand(x.shape, generator=generator))},
            "may not depend on t or x",
        ),
        (Control(1, effort), WALL | {"diffusion": 1.0}, "the noise acts across the wall"),
        (Control(1, effort, -2.0, -1.0), WALL, "no control stops the drift"),
        (Control(1, effort, 0, 2), WALL | {"jumps": Jumps(lambda a: a, lambda x: 0 * x - 1)}, "a jump leads out"),
        (None, WALL | {"drift": 1.0}, "needs a `control`"),
    ],
)
def test_bad_controls_are_refused(control, more, message):
    with pytest.raises(ProblemError, match=message):
        steered(1, control, **more)


def test_at_a_corner_the_multipliers_of_two_faces_are_found_together():
    chained = steered(2, Control(2, effort), **WALL, drift=lambda a: torch.stack([a[:, 0] - 1, a[:, 1] - a[:, 0]], 1))
    assert relative(best(chained, *torch.zeros(2, 1, 2, dtype=torch.float64)), torch.ones(1, 2)) < 0.05


def test_a_bound_may_pin_the_control_in_one_regime():
    control = Control(1, effort, 0.0, lambda regime: 2.0 * regime)
    problem = steered(1, control, regimes=Regimes([[-1, 1], [1, -1]])).solved
    assert best(problem, torch.tensor([[0.0, 0], [0, 1]]), torch.tensor([[-1.0, 0]] * 2))[:, 0].tolist() == [0, 1]


SAVER = Problem(
    1,
    None,
    drift=lambda a: 1.5 - a,
    diffusion=0.0,
    source=lambda u: 0.1 * u,
    control=Control(1, lambda a: -1 / a[:, 0], low=0.0, maximise=True),
    domain=domains.Box(0.0, math.inf),
    boundary=Constrained(),
    region=regions.Box(0.0, 5.0),
)


def test_at_a_floor_the_income_is_consumed_however_much_is_wanted():
    du = torch.tensor([[-0.2], [-0.01], [0.0], [0.1]])
    assert best(SAVER, torch.zeros(4, 1), du, u=torch.zeros(4))[:, 0].tolist() == pytest.approx([1.5] * 4, rel=1e-3)


def test_a_control_that_runs_away_moves_a_path_less_than_one_that_is_only_large():
    t, x, du = torch.zeros(2), torch.full((2, 1), 3.0), torch.tensor([[-0.1], [0.01]])
    choice = choice_of(SAVER, SAVER.g, t, x, best(SAVER, x, du, u=t), Stakes(du))
    away, large = (choice.pull[:, 0].abs() * trusted_share(choice, t + 1, 2.0)).tolist()
    assert large == pytest.approx(2.0) and 0 < away < large / 4
