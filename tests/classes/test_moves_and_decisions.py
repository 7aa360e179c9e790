"""Dates that move the state, and decisions."""

import numpy as np
import pytest
import torch
from helpers import long, relative, streams, without_estimate
from hypothesis import given
from hypothesis import strategies as st

from ismart_dist import (
    Action,
    Constrained,
    Control,
    Decision,
    Event,
    InputError,
    Problem,
    ProblemError,
    benchmarks,
    domains,
    regions,
)
from ismart_dist.networks.foresight import Foresight
from ismart_dist.paths.conditions.dates import exploring
from ismart_dist.paths.stepping import Stepping
from ismart_dist.targets.newton import newton_step

pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")


def corrected(problem, field, x, rows=4000):
    """u at t = 0, from one Newton step."""
    t, x = torch.zeros(rows, dtype=torch.float64), torch.tensor(x, dtype=torch.float64).expand(rows, -1)
    stepping = Stepping(12, knots=problem.calendar.knots, wall_gap=0.1)
    samples = field(t, x) + newton_step(problem, field, stepping, t, x, streams(rows))[0]
    return float(samples.mean()), float(samples.std()) / rows**0.5


def test_the_reference_of_the_cash_dividend_is_the_known_price():
    assert benchmarks.case("cash-dividend").point[1] == pytest.approx(124.30, abs=0.01)


def test_fixings_are_priced_from_any_guess():
    case = benchmarks.case("fixings", count=4)
    value, stderr = corrected(case.problem, lambda t, x: 0.2 * x[:, 0], [100.0, 0.0], 20_000)
    exact = float(case.reference(0.0, torch.tensor([[100.0, 0.0]], dtype=torch.float64)))
    assert abs(value - exact) < 3 * stderr < 0.04 * exact


def test_events_of_one_date_move_the_state_in_the_order_given():
    events = [
        Event([0.5], lambda x, u: u + x[:, 0], lambda x: 2 * x),
        Event([0.5], lambda x, u: u * x[:, 0], lambda x: x + 1),
    ]
    problem = Problem(1, 1.0, lambda x: x[:, 0], diffusion=0.0, events=events)
    assert corrected(problem, lambda t, x: x[:, 0] ** 2, [3.0], 8)[0] == pytest.approx(3 + 6 * 7, rel=1e-6)


def test_a_move_out_of_the_domain_takes_the_boundary_data():
    walls = {"domain": domains.Box(0.0, 10.0), "boundary": lambda x: 7 + x[:, 0]}
    problem = Problem(1, 1.0, 1.0, diffusion=1e-3, events=Event([0.5], move=lambda x: x - 5), **walls)
    found = [corrected(problem, lambda t, x: 0 * t, [x], 8)[0] for x in (3.0, 8.0)]
    assert found == pytest.approx([5.0, 1.0], abs=1e-2)


@pytest.mark.parametrize(
    "move",
    [
        lambda t, x: x - t[:, None],
        lambda t, x: 0.9 * x,
        lambda t, x: torch.stack([x[:, 0], x[:, 1] + x[:, 0] / 4], 1),
        lambda t, x: torch.stack([x[:, 0], x[:, 1] + (x[:, 0] - x[:, 1]) / (5 * t)], 1),
        lambda t, x: torch.stack([x[:, 0], x.amax(1)], 1),
    ],
)
def test_the_network_foresees_all_remaining_moves(move):
    dates = [0.2, 0.4, 0.6, 0.8]
    problem = Problem(2, 1.0, lambda x: x.sum(1), diffusion=1.0, events=Event(dates, move=move))
    x = moved = problem.region.sample(50, 2)
    (foresight := Foresight(problem)).fit(problem, 2 * x + 1, x)
    for date in dates[1:]:
        moved = move(torch.full((50,), date), moved)
    assert relative(foresight(problem, torch.full((50,), 0.3), x), moved) < 1e-5
    assert torch.equal(foresight(problem, torch.full((50,), 0.9), x), x)


@given(st.lists(st.sampled_from([0.3, 0.9, 5.0, np.inf]), min_size=1, max_size=5), st.floats(0, 1, exclude_max=True))
def test_a_detour_never_takes_an_action_that_is_ruinous(shortfalls, luck):
    shortfall = torch.tensor([*shortfalls, 0.0])[:, None]
    taken = int(exploring(torch.tensor([luck]), 1.0, 4)(shortfall))
    assert shortfall[taken] < 1 and (luck < 0.25 or taken == len(shortfalls))


def one_right(sign):
    """The right may be used once: for x₁ on the first date, or for 1 on the second."""

    def use(t, x, u):
        return torch.where(x[:, 1] > 0.5, u + sign * torch.where(t < 0.5, x[:, 0], 1.0), -sign * torch.inf)

    decision = Decision([0.3, 0.6], [Action(), Action(use, lambda x: x * torch.tensor([1.0, 0.0]))], sign < 0)
    return Problem(2, 1.0, 0.0, diffusion=[0.05, 0.0], events=decision, region=regions.Line([0.0, 1.0], [2.0, 1.0]))


@pytest.mark.parametrize("sign", [long(1), -1])
def test_a_right_is_used_when_it_is_worth_most(sign):
    solution = without_estimate(one_right(sign), 200)
    x = torch.tensor([[0.3, 1.0], [1.7, 1.0], [1.7, 0.0]])
    assert solution(0.0, x[:2]) == pytest.approx([sign * 1.0, sign * 1.7], abs=0.08)
    assert solution.decision(0.3, x).tolist() == [0, 1, 0] and solution.decision(0.6, x).tolist() == [1, 1, 0]
    assert solution.paths(0.0, x[:2], [0.3, 0.6], paths=4).x[..., 1].mean(1).tolist() == [[1, 0], [0, 0]]
    with pytest.raises(InputError, match="nearest date of one is 0.6"):
        solution.decision(0.5, x)


def test_verify_sees_what_a_poor_decision_loses(untrained):
    solution, x = untrained(one_right(1)), torch.tensor([[0.3, 1.0]])
    solution.network.forward = lambda t, x: 0 * x[:, 0]  # it does not know that the right could be kept
    assert solution.decision(0.3, x).tolist() == [1]
    check = solution.verify(0.0, x, paths=64)
    assert check.value < 0.5 and not check.reliable and check.stderr > 0.3


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (Event([0.5]), "does nothing"),
        (Event([0.5], move=2.0), "gives the new state"),
        (Event([0.5], move=lambda x: x[:, 0]), r"events\[0\].move` returned shape"),
        (Event([0.5], move=lambda u: u), "may only ask for t, x"),
        (Decision([0.5], [Action()]), "two or more"),
        (Decision([1.0], [Action(), Action(1.0)]), "strictly inside"),
        ([Decision([0.5], [Action()] * 7)] * 3, "343 combinations"),
    ],
)
def test_bad_events_are_refused(event, message):
    with pytest.raises(ProblemError, match=message):
        Problem(2, 1.0, 0.0, diffusion=1.0, events=event)


def test_a_decision_with_no_action_allowed_is_refused(untrained):
    never = Action(lambda x, u: torch.where(x[:, 0] > 0, u, -torch.inf))
    with pytest.raises(ProblemError, match="Allow one action everywhere"):
        untrained(Problem(1, 1.0, 0.0, diffusion=1.0, events=Decision([0.5], [never, never])))


def test_a_move_out_of_the_domain_ends_the_later_events_of_its_date():
    events = [Event([0.5], move=lambda x: x - 5), Event([0.5], lambda u: u + 2.5, lambda x: x + 5)]
    problem = Problem(1, 1.0, 1.0, diffusion=1e-3, events=events, domain=domains.Box(0.0, 10.0), boundary=0.0)
    assert [corrected(problem, lambda t, x: 0 * t, [x], 8)[0] for x in (3.0, 8.0)] == pytest.approx([0, 3.5], abs=1e-2)


def test_an_action_may_not_break_a_state_constraint(untrained):
    withdraw = Decision([0.5], [Action(), Action(lambda u: u + 5, lambda x: x - 1)])
    steered = {"drift": lambda a: a, "control": Control(1, lambda a: a[:, 0] ** 2), "diffusion": 0.0}
    problem = Problem(1, 1.0, 0.0, events=withdraw, domain=domains.Box(0.0, 3.0), boundary=Constrained(), **steered)
    assert untrained(problem).decision(0.5, [[0.5], [1.0], [2.0]]).tolist() == [0, 1, 1]


def test_u_need_not_exist_where_a_forbidden_action_would_lead(untrained):
    pay = Action(lambda x, u: torch.where(x[:, 0] > 1.5, u + 9, -torch.inf), lambda x: x - 1)
    parts = {
        "diffusion": lambda x: 0.1 * x,
        "events": Decision([0.5], [Action(), pay]),
        "region": regions.Box(0.5, 2.0),
    }
    assert untrained(Problem(1, 1.0, lambda x: x[:, 0].log(), **parts)).decision(0.5, [[0.6], [2.0]]).tolist() == [0, 1]
