"""What a few samples near the region do not show: short windows, rare jumps, far valleys and small entries."""

import math

import pytest
import torch
from helpers import quick
from torch import nn

from ismart_dist import Control, InputError, IsmartWarning, Jumps, Problem, ProblemError, Stopping
from ismart_dist.paths.jumps import favouring_jumps
from ismart_dist.problem.control import Stakes
from ismart_dist.problem.identity import changed_parts
from ismart_dist.problem.timeline import scan_time
from ismart_dist.regions import Point

pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")


def make(terminal=1.0, dim=1, **parts):
    return Problem(dim, 1.0, terminal, **({"diffusion": 1.0, "region": Point(0.0)} | parts))


@pytest.mark.parametrize(
    "parts",
    [
        {"drift": lambda t, a: a * ((t > 0.41) & (t < 0.412))[:, None], "control": Control(1, low=-1, high=1)},
        {"stopping": Stopping(lambda t, x: 3.0 * ((x[:, 0] > 40) & (t > 0.41) & (t < 0.412)))},
        {"source": lambda t, x: (x[:, 0] > 3) * torch.exp(-(((t - 0.411) / 0.001) ** 2)), "diffusion": 10.0},
    ],
)
def test_a_window_gets_knots_wherever_it_acts(parts):
    knots = torch.tensor(scan_time(make(**parts).frozen()).knots)
    assert ((knots - 0.411).abs() < 0.0011).sum() >= 2


def test_favoured_jumps_keep_their_law():
    uniform = (torch.arange(100_000, dtype=torch.float64) + 0.5) / 100_000
    mean, h = torch.full_like(uniform, 1e-4), torch.full_like(uniform, 0.1)
    numbers, ratio = favouring_jumps(make(), mean, h, uniform)
    jumps = numbers < -math.expm1(-1e-4)
    assert jumps.double().mean() == pytest.approx(0.02, rel=1e-3) and ratio.mean() == pytest.approx(1)
    assert (ratio * jumps).mean() == pytest.approx(-math.expm1(-1e-4), rel=1e-3)
    assert (favouring_jumps(make(), 0 * mean, h, uniform)[1] == 1).all()


@pytest.mark.long
def test_a_rare_default_is_within_the_error_bars():
    jumps, exact = Jumps(0.002, lambda x, generator: -x), 100 * math.exp(-0.002)
    solution = quick(make(lambda x: x[:, 0], diffusion=lambda x: 0.01 * x, region=Point(100.0), jumps=jumps), steps=100)
    check = solution.verify(0.0, [100.0], paths=256)
    assert abs(check.value - exact) < 3 * check.stderr < 0.1
    assert abs(solution(0.0, [100.0]) / exact - 1) < solution.summary["estimate"]["upper"]


@pytest.mark.parametrize("place", [-6.0, 11.0])
def test_the_deeper_valley_of_an_unbounded_control_is_found(place):
    cost = lambda a: torch.minimum(a[:, 0] ** 2 / 2, (a[:, 0] - place) ** 2 / 2 - 3)
    law = make(lambda x: 0.1 * x[:, 0], drift=lambda a: a, control=Control(1, cost)).frozen().searching(None).control
    x = torch.zeros(4, 1, dtype=torch.float64)
    assert law.best(x[:, 0], x, Stakes(x + 0.1)) == pytest.approx(place - 0.1, abs=1e-3)


def box(x, first, second):
    return ((x[:, 0] - first).abs() < 0.5) * ((x[:, 1] - second).abs() < 0.5)


def crashes(chance):
    return lambda x, generator: torch.where(torch.rand(x.shape, generator=generator) < chance, -100.0, 0.01)


@pytest.mark.parametrize(
    ("family", "first", "second"),
    [
        (lambda v: make(dim=2, diffusion=[2e5, v]), 0.01, 0.03),
        (lambda v: make(dim=40, diffusion=[2e5] * 39 + [v]), 0.01, 0.011),
        (lambda v: make(dim=2, diffusion=torch.tensor([[2e5, 0.0], [0.0, v]])), 0.01, 0.03),
        (lambda v: make(jumps=Jumps(5.0, crashes(v))), 1e-4, 3e-4),
        (lambda v: make(lambda x: v[0] * box(x, 110, 90) + v[1] * box(x, 150, 60), 2), (1e3, 10.0), (10.0, 1e3)),
    ],
)
def test_a_change_that_no_reading_shows_is_another_problem(family, first, second):
    ours, again, theirs = (family(value).fingerprint() for value in (first, first, second))
    assert changed_parts(ours, theirs) and not changed_parts(ours, again)


def test_terms_may_change_places():
    ours = make(lambda x: 1e3 * box(x, 110, 90) + 10.0 * box(x, 150, 60), 2)
    theirs = make(lambda x: 10.0 * box(x, 150, 60) + 1e3 * box(x, 110, 90), 2)
    assert not changed_parts(ours.fingerprint(), theirs.fingerprint())


@pytest.mark.parametrize(
    "parts",
    [
        {"source": lambda t: -100.0 * torch.ones_like(t) if 0.5 < t[0] < 0.51 else 0 * t},
        {"terminal": lambda x: 0 * x[:, 0] if (x[:, 0] > 130).any() else x[:, 0], "region": Point(100.0)},
    ],
)
def test_a_branch_on_other_rows_is_refused(parts):
    with pytest.raises(ProblemError, match="mixes its rows"):
        make(**parts).frozen()


def test_a_branch_that_only_saves_work_is_accepted():
    def terminal(x):
        value, high = x[:, 0].clone(), x[:, 0] > 130
        if high.any():
            value[high] = 130.0
        return value

    assert make(terminal, region=Point(100.0)).frozen().g(torch.tensor([[100.0], [140.0]])).tolist() == [100, 130]


def test_a_network_may_apply_one_layer_twice():
    def core(inputs, outputs):
        layer = nn.Linear(8, 8)
        return nn.Sequential(nn.Linear(inputs, 8), layer, nn.Tanh(), layer, nn.Linear(8, outputs))

    assert quick(make(lambda x: x[:, 0] + 1), steps=2, network=core)(0.0, [0.0]) == pytest.approx(1, abs=0.1)


def test_a_solution_that_vanishes_on_the_region_has_not_failed():
    with pytest.warns(IsmartWarning, match="cannot be told from zero") as caught:
        solution = quick(make(lambda x: x[:, 0]), steps=150)
    assert abs(solution(0.0, [0.0])) < 5e-3 and not any("failed" in str(warning.message) for warning in caught)


def test_a_word_is_not_taken_for_a_flag():
    with pytest.raises(ProblemError, match="True or False"):
        make(stopping=Stopping(0.0, minimise="False"))
    with pytest.raises(InputError, match="With method=auto, leave it out"):
        quick(make(), steps=2, preset="paper/hjb-2a", method="auto")
