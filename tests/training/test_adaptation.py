"""What the default recipe measures of a problem before and while it trains."""

import pytest
import torch
from helpers import quick, small_problem, streams
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import IsmartWarning, Jumps, Problem, benchmarks, domains, regions, solve
from ismart_dist.networks.features import Histogram
from ismart_dist.runtime import threads
from ismart_dist.training import Settings
from ismart_dist.training.controllers import batch
from ismart_dist.training.trainer import first_checkpoint


def start_of(problem, **keys):
    return first_checkpoint(problem, Settings.from_keys({"scheme.nodes": 3, **keys}), torch.device("cpu"))


def alike(**changes):
    parts = {"terminal": lambda x: x.cos().sum(-1), "diffusion": 1.0, "region": regions.Point(0.1)}
    return Problem(9, 1.0, **parts | changes)


ODD_ONES = {
    "terminal": lambda w: {"terminal": lambda x: x.cos() @ w},
    "neighbours": lambda w: {"terminal": lambda x: (x * x.roll(1, 1)).sum(-1)},
    "drift": lambda w: {"drift": w},
    "diffusion": lambda w: {"diffusion": w},
    "source": lambda w: {"source": lambda du: du.square() @ w},
    "domain": lambda w: {"domain": domains.Box(-w, w), "boundary": 0.0},
    "boundary": lambda w: {"domain": domains.Ball(2.0), "boundary": lambda x: x @ w},
    "jumps": lambda w: {"jumps": Jumps(1.0, lambda x, generator: w.expand_as(x))},
}


@settings(max_examples=10)
@given(st.sampled_from(sorted(ODD_ONES)), st.integers(0, 8), st.floats(1.001, 2))
def test_one_odd_coordinate_anywhere_prevents_pooling(part, coordinate, factor):
    weights = torch.ones(9)
    weights[coordinate] = factor
    assert not start_of(alike(**ODD_ONES[part](weights))).spec["pooled"]


@pytest.mark.parametrize("part", sorted(set(ODD_ONES) - {"neighbours"}))
def test_coordinates_that_are_alike_are_pooled(part):
    assert start_of(alike(**ODD_ONES[part](torch.ones(9)))).spec["pooled"]


def test_a_pooled_solution_is_symmetric_and_pooling_can_be_refused():
    solution, x = quick(alike(region=regions.Gaussian()), steps=15), regions.Gaussian().sample(20, 9)
    torch.testing.assert_close(solution(0.2, x), solution(0.2, x.roll(2, 1)))
    assert not start_of(alike(), **{"network.symmetry": False}).spec["pooled"]


@given(st.integers(1, 300))
def test_a_long_row_binned_in_groups_gives_the_same_histogram(dim):
    histogram, z = Histogram(6).double(), streams(5).normal(dim).requires_grad_()
    histogram.fit(z, 5.0)
    whole, histogram.GROUP = histogram(z), 8
    grouped = histogram(z)
    torch.testing.assert_close(grouped, whole)
    torch.testing.assert_close(*(torch.autograd.grad(part.sum(), z)[0] for part in (grouped, whole)))


def test_only_a_stiff_control_is_eased_in_and_it_ends_whole():
    mild, stiff = (benchmarks.build("hjb-lq", dim=20, strength=strength) for strength in (0.2, 20))
    assert (start_of(mild).plan.continuation, start_of(stiff).plan.continuation) == (1, 0)
    assert quick(stiff, steps=40).summary["plan"]["easing"] == 1


def test_the_batch_doubles_unless_it_is_given(monkeypatch):
    monkeypatch.setattr(batch, "FIRST_DOUBLING", 2)
    for given_starts, starts in ((None, 4 * 192), (32, 32)):
        solution = solve(alike(), steps=10, scheme={"nodes": 3}, batch={"starts": given_starts})
        assert solution.summary["plan"]["grid"]["starts"] == starts


def test_threads_follow_the_free_cores_unless_the_run_must_repeat(monkeypatch):
    machine = {"threads": 8, "free": 3}
    monkeypatch.setattr(torch, "get_num_threads", lambda: machine["threads"])
    monkeypatch.setattr(torch, "set_num_threads", lambda count: machine.update(threads=count))
    monkeypatch.setattr(threads, "is_crowded", lambda: machine["threads"] > machine["free"])
    monkeypatch.setattr(threads, "INTERVAL", 0.0)
    with threads.Threads(torch.device("cpu")) as governor:
        assert machine["threads"] == 2
        machine["free"] = 4
        governor.review()
        assert machine["threads"] == 4
    assert machine["threads"] == 8
    with pytest.warns(IsmartWarning, match="OMP_NUM_THREADS"):
        quick(small_problem(), steps=3)
    assert machine["threads"] == 8
