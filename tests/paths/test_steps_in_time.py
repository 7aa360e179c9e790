"""Coefficients that step or pulse in time."""

import math
from dataclasses import replace

import pytest
import torch
from helpers import long_unless, quick, small_problem, streams
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from ismart_dist import Jumps, Problem, benchmarks, regions
from ismart_dist.paths.stepping import Stepping
from ismart_dist.problem.timeline import scan_time
from ismart_dist.targets.newton import sweep

ORIGIN = [[0.0]]


def heat(**changes):
    return Problem(**{"dim": 1, "horizon": 1.0, "terminal": lambda x: x[:, 0] ** 2, "diffusion": 1.0} | changes)


def during(t, start, length):
    return 1.0 * ((t > start) & (t < start + length))


ROUGH = {
    "coupon": ({"source": lambda t: -52 * during(t, 0.45, 1 / 52)}, 2.0),
    "earnings": ({"diffusion": lambda t: (1 + 126 * during(t, 0.45, 1 / 252)).sqrt()}, 1.5),
    "step": ({"source": lambda t: -2.0 * (t > 0.45)}, 2.1),
    "smooth pulse": ({"source": lambda t: -torch.exp(-(((t - 0.3) / 0.004) ** 2)) / (0.004 * math.pi**0.5)}, 2.0),
    "dividend": ({"drift": lambda t: -100 * during(t, 0.7, 0.01)}, 2.0),
    "monthly": ({"source": lambda t: -10 * during(12 * t % 1, 0.5, 0.1)}, 2.0),
    "jumps": ({"jumps": Jumps(lambda t: 50 * during(t, 0.2, 0.01), lambda x, generator: 0 * x + 1)}, 1.75),
}


@pytest.mark.parametrize("name", long_unless(ROUGH, "coupon"))
def test_steps_and_pulses_are_solved_and_verified(name):
    changes, exact = ROUGH[name]
    solution = quick(heat(**changes), steps=300)
    check = solution.verify(0.0, ORIGIN, paths=1000)
    assert solution(0.0, ORIGIN)[0] == pytest.approx(exact, abs=0.06)
    assert abs(check.value[0] - exact) < 4 * check.stderr[0] + 3e-3 and check.stderr[0] < 0.03


@settings(max_examples=5, phases=[Phase.generate])
@given(
    st.lists(st.tuples(st.floats(0, 1), st.floats(1e-3, 0.5), st.floats(-2, 2)), min_size=1, max_size=4), st.booleans()
)
@pytest.mark.long
def test_verify_is_within_its_error_for_random_step_functions(pulses, found):
    def source(t):
        return sum(-area / length * during(t, start, length) for start, length, area in pulses)

    exact = 1 + sum(area / length * min(length, 1 - start) for start, length, area in pulses)
    solution = quick(heat(source=source), steps=2)
    if not found:  # as if the scan had missed them: they must then show as noise
        solution.stepping = replace(solution.stepping, knots=())
    check = solution.verify(0.0, ORIGIN, paths=2000)
    assert abs(check.value[0] - exact) < 4 * check.stderr[0] + 2e-3


def test_a_pulse_is_found_where_it_acts_on_part_of_space_or_in_high_dimension():
    partly = heat(source=lambda t, x: during(t, 0.6, 0.01) * (x[:, 0] > 110), region=regions.Point(100.0))
    high = heat(dim=2000, horizon=3.0, drift=lambda t, x: during(t, 0.6, 0.01)[:, None] * x)
    for problem in (partly, high):
        assert scan_time(problem).knots == pytest.approx([0.6, 0.6, 0.61, 0.61], abs=1e-5)


def test_smooth_coefficients_get_no_knots():
    problems = [small_problem(), benchmarks.build("burgers-1d"), benchmarks.build("qlp-1", dim=20)]
    for problem in (*problems, heat(source=lambda t: torch.sin(6 * t)), heat(source=lambda t: 1 + 0 * t)):
        assert scan_time(problem).knots == ()


@pytest.mark.parametrize("refinement", [1, 3])
def test_every_path_stops_on_each_knot_ahead_of_it_and_reaches_the_horizon(refinement):
    problem = heat(horizon=7.0, source=lambda t: during(t % 1, 0.9, 0.09))
    stepping = Stepping(5, knots=scan_time(problem).knots, refinement=refinement)
    t = torch.linspace(0, 6.99, 200)
    paths = sweep(problem, lambda t, x: x[:, 0] ** 2, stepping, t, torch.zeros(200, 1), streams(200, 0, t.dtype))
    knots = torch.tensor(stepping.knots)
    assert len(knots) == 28 and (paths.walker.here.t == 7).all()
    assert ((paths.t[:, :, None] == knots).any(0) | (knots < t[:, None])).all()
