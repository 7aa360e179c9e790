"""The mechanisms for hard equations: tilted paths, substeps of σ, screening, and the corpus for the estimate."""

import math
from dataclasses import replace

import pytest
import torch
from helpers import streams
from hypothesis import given
from hypothesis import strategies as st

from ismart_dist import Problem, benchmarks, regions
from ismart_dist.errors import ProblemError
from ismart_dist.paths.staged import Staged
from ismart_dist.paths.stepping import Stepping
from ismart_dist.paths.tilt import SPREAD, Tilt, tilted
from ismart_dist.runtime import Stager, connect
from ismart_dist.studies import calibration
from ismart_dist.targets.newton import Patience, draw_starts, newton_step
from ismart_dist.training import Settings, screening
from ismart_dist.training.trainer import first_checkpoint


def monte_carlo(case, x, stepping, rows):
    """The value at x with g in place of a network, and its standard error."""
    x = torch.tensor([x], dtype=torch.float64).expand(rows, -1)
    g, t = case.problem.g, x.new_zeros(rows)
    samples = g(x) + newton_step(case.problem, lambda t, x: g(x), stepping, t, x, streams(rows), jitter=False)[0]
    return float(samples.mean()), float(samples.std()) / rows**0.5


@pytest.mark.parametrize("name", ["far-call", "one-touch"])
def test_tilted_paths_find_a_rare_event_without_bias(name):
    case = benchmarks.case(name)
    stepping = first_checkpoint(case.problem, Settings(), torch.device("cpu")).plan.stepping
    value, stderr = monte_carlo(case, [100.0], replace(stepping, refinement=3), 8000)
    assert stepping.tilted and abs(value - case.point[1]) < 3 * stderr
    assert stderr < 0.2 * case.point[1]  # 8,000 plain paths would leave 0.8 on the one-touch


def test_an_ordinary_call_is_neither_tilted_nor_cut_into_substeps():
    problem = Problem(1, 1.0, lambda x: (x[:, 0] - 100).relu(), diffusion=lambda x: 0.2 * x, region=regions.Point(100))
    stepping = first_checkpoint(problem, Settings(), torch.device("cpu")).plan.stepping
    assert not stepping.tilted and stepping.substeps == 1


@given(st.integers(1, 9), st.integers(1, 3), st.integers(0, 99))
def test_a_tilted_paths_weight_is_bounded(steps, substeps, seed):
    draws, weight = streams(50, seed), torch.ones(50, dtype=torch.float64)
    tilt, h = Tilt.first(2 * weight), 2 * weight / steps
    for _ in range(steps):
        _, ratio, tilt = tilted([draws.normal(2) for _ in range(substeps)], draws.normal(2), h, tilt)
        weight = weight * ratio
    assert weight.min() > 0 and weight.max() <= (1 + SPREAD**2) ** 0.5 + 1e-9


def test_substeps_that_follow_a_square_root_remove_most_of_its_bias():
    case = benchmarks.case("heston")
    coarse, fine = (monte_carlo(case, [1.0, 0.04], Stepping(6, substeps), 20_000)[0] for substeps in (1, 16))
    assert abs(fine - 0.055026) < abs(coarse - 0.055026) / 3


@pytest.fixture
def spike():
    """A field that solves its equation, but for a spike in 1% of the region."""

    def field(t, x):
        return x[:, 0] + (1 - t) * torch.exp(-((x[:, 0] - 0.3) / 0.01).square())

    field.get_buffer = lambda name: torch.ones(1)
    field.spec = {}
    field.parameters = lambda: iter([torch.ones(1, dtype=torch.float64)])
    problem = Problem(1, 1.0, lambda x: x[:, 0], diffusion=0.0, region=regions.Box(-1, 1))
    return Staged(problem, field, lambda: Stepping(4), Stager(enabled=False))


def test_screening_finds_a_thin_error_and_its_weights_keep_the_mean(spike):
    found = screening.chosen_points(spike, Stepping(4), 400, 4000, connect("cpu"), (0,), Patience())
    near = ((found.x[:, 0] - 0.3).abs() < 0.01).double()
    assert near.mean() > 0.05 and 0.005 < (near * found.weights).mean() < 0.02 and found.concentration > 0.99


def test_starts_gather_where_the_residual_is_large(spike):
    _, x = screening.where_residual_is_large(
        spike, Stepping(4), lambda own: draw_starts(spike.problem, own), streams(4000)
    )
    assert ((x[:, 0] - 0.3).abs() < 0.01).double().mean() > 0.025


def first_state(name, **parameters):
    return first_checkpoint(benchmarks.case(name, **parameters).problem, Settings(), torch.device("cpu"))


def test_paths_in_a_well_span_much_of_the_time_to_leave_it():
    case, stepping = benchmarks.case("exit-time"), first_state("exit-time").plan.stepping
    assert 0.2 * case.point[1] < stepping.span < 2 * case.point[1]


@pytest.mark.long
def test_a_barrier_that_no_path_crosses_is_refused_for_that_reason():
    with pytest.raises(ProblemError, match="too rarely"):
        first_state("exit-time", variance=0.2)


@given(st.floats(0, 1e4), st.integers(4, 40))
def test_nodes_crowd_towards_the_horizon_under_a_stiff_drift(stiffness, nodes):
    plain, crowded = Stepping(nodes), Stepping(nodes).through_layer(stiffness)
    last = [math.prod(1 - stepping.share(k) for k in range(nodes - 1)) for stepping in (plain, crowded)]
    assert 0 < last[1] <= last[0] and (stiffness < 20 or last[1] < last[0]) and crowded.share(nodes - 1) == 1


def test_steps_of_the_network_are_no_narrower_than_the_noise_allows():
    basket, shock = (first_state(name).weights["steps.slope"].max() for name in ("basket-family", "burgers-shock"))
    assert 0 < basket < 3 and shock > 5


@pytest.mark.long
def test_the_corpus_has_two_halves_and_its_totals_count_what_they_say():
    halves = [calibration.corpus(half) for half in (0, 1)]
    assert len({str(entry) for half in halves for entry in half}) == 104
    row = calibration.judge(0, ("digital", {"seed": 1}), Settings.from_keys({"steps": 2, "batch.starts": 16}))
    wrong = {"true": 1.0, "upper": 0.4, "reliable": True, "error bars": [0.5, 9.0]}
    wrong |= {"true gradient": 1.0, "gradient_upper": 4.0}
    assert row["true"] > 0 and row["upper"] > 0
    totals = calibration.totals([wrong, wrong | {"upper": 2.0}, {"refused": ""}])
    assert list(totals.values()) == [2, 1, 1, 2, 2, 0, 2, 1, 4, 2]
