"""Exercise at T, and dates that are listed twice or too densely."""

import numpy as np
import pytest
import torch
from helpers import quick

from ismart_dist import Event, Problem, ProblemError, Stopping, regions

X = torch.tensor([[-500.0], [-3.0], [0.0], [3.0], [500.0]])


def wide(terminal=0.0, **more):
    return Problem(1, 1.0, terminal, diffusion=10.0, region=regions.Point(0.0), **more)


@pytest.mark.parametrize(
    ("terminal", "stopping", "values"),
    [
        (0.0, Stopping(lambda x: (x[:, 0] - 2).relu(), [0.5, 1.0]), [0, 0, 0, 1, 498]),
        (0.0, Stopping(lambda x: -x[:, 0] - 400), [100, 0, 0, 0, 0]),
        (lambda x: x[:, 0], Stopping(100.0, [0.5, 1.0], minimise=True), [-500, -3, 0, 3, 100]),
        (1e3, Stopping(lambda t, x: 1e3 + t * (x[:, 0] == 3) / 1024), [1e3, 1e3, 1e3, 1e3 + 1 / 1024, 1e3]),
        (1.0, Stopping(lambda t, x: (1 - t) / (1 - t)), [1, 1, 1, 1, 1]),
        (0.0, Stopping(lambda x: x[:, 0], [0.5]), [0, 0, 0, 0, 0]),
    ],
)
def test_the_holder_stops_at_the_horizon_wherever_that_pays(terminal, stopping, values):
    assert wide(terminal, stopping=stopping).frozen().g(X).tolist() == values


def test_a_payoff_that_is_g_is_computed_once():
    def put(x):
        return (100 - x[:, 0]).relu()

    problem = wide(put, stopping=Stopping(lambda t, x: put(x))).frozen()
    assert len(problem.terminal.graphs[X.dtype].graph.nodes) == len(problem.given_terminal.graphs[X.dtype].graph.nodes)


@pytest.mark.long
def test_a_call_that_is_out_of_the_money_near_the_region():
    solution = quick(wide(stopping=Stopping(lambda x: (x[:, 0] - 2).relu(), dates=[0.5, 1.0])), steps=400)
    assert solution(0.0, [[0.0]])[0] == pytest.approx(3.069, rel=0.05)


@pytest.mark.parametrize(
    ("times", "total"), [([0.25, 0.5, 0.5], 3), ([0.5, 0.25, 0.5 + 1e-9, 0.5], 4), ([[0.3, 0.1 + 0.2], [0.3, 0.7]], 4)]
)
def test_an_event_happens_as_often_as_its_date_is_listed(times, total):
    calendar, u = wide(events=Event(times, lambda u: u + 1)).calendar, torch.zeros(5)
    for period in range(len(calendar.dates)):
        u = calendar.before(torch.full((5,), period), X, u)
    assert len(calendar.dates) == 2 and u.tolist() == [total] * 5


@pytest.mark.parametrize(
    "changes",
    [
        {"stopping": Stopping(1.0, np.linspace(0.01, 1, 10**6))},
        {"events": Event(np.linspace(0.4, 0.6, 10**5), lambda u: u + 1)},
        {"events": Event(np.linspace(0.5, 0.5001, 1000), lambda u: u + 1)},
    ],
)
def test_dates_too_dense_to_tell_apart_are_refused(changes):
    with pytest.raises(ProblemError, match="the most is"):
        wide(**changes)
