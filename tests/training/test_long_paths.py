"""Paths that need more steps than a round has: under a slow discount, and with many dates."""

import sys

import pytest
import torch
from helpers import ROOT, flags, quick, relative, run, summary_of, torchrun, without_estimate
from hypothesis import given
from hypothesis import strategies as st

from ismart_dist import Problem, Reflecting, Stopping, benchmarks, domains, load, regions
from ismart_dist.benchmarks.scoring import score
from ismart_dist.cli import main
from ismart_dist.runtime import Grid
from ismart_dist.storage import checkpoints
from ismart_dist.training import Settings
from ismart_dist.training.carried import ENDED, Carried, joined
from ismart_dist.training.trainer import first_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")


@given(st.integers(1, 60), st.integers(1, 9), st.integers(1, 5), st.integers(1, 5), st.integers(0, 99))
def test_carried_paths_find_their_rows_on_any_number_of_ranks(rows, block_rows, before, after, seed):
    grid, ends = Grid(rows, 1, block_rows), torch.rand(rows, 3, generator=torch.Generator().manual_seed(seed))
    ends[ends[:, 1] < 0.5, 0] = ENDED

    def chunks(ranks):
        return [[chunk for chunk in grid.chunks(rank, ranks, 7) if chunk] for rank in range(ranks)]

    def own(chunk):
        return ends[chunk[0].first_row :][: sum(block.rows for block in chunk)]

    stored = joined([Carried.of_chunks({c[0].first_row: own(c) for c in mine}).stored() for mine in chunks(before)])
    for mine in chunks(after):
        carried = Carried.restored(stored, sum(mine, []), ends)
        for chunk in mine:
            fresh = torch.full_like(own(chunk), 7.0)
            t, x, _ = carried.starts(chunk[0].first_row, fresh[:, 0], fresh[:, 1:])
            assert torch.equal(torch.cat([t[:, None], x], 1), own(chunk).where(own(chunk)[:, :1] != ENDED, fresh))


@pytest.mark.long
def test_queues_under_a_slow_discount_are_solved():
    """A round looks ahead a thirtieth of a path's life, so without `Level` u is still 60% off after 300 steps."""
    case = benchmarks.case("free-queues")
    assert score(case, quick(case.problem, steps=200))["t=0"] < 0.1


def test_the_level_is_found_where_paths_seldom_reach_their_wall():
    """They drift away from it, and live for a hundred lookaheads. Without `Level`, u is still 0.6 too high."""
    drift, noise, rate = 1.0, 0.5, 0.02
    problem = Problem(
        1,
        None,
        drift=drift,
        diffusion=noise,
        source=lambda u: rate * u,
        domain=domains.Box(0.0, 1.0),
        boundary=[(lambda x: x[:, 0] < 0.5, 1.0), (None, Reflecting())],
        region=regions.Box(0.5, 1.0),
    )
    roots = (-drift + torch.tensor([1, -1]) * (drift**2 + 2 * rate * noise**2) ** 0.5) / noise**2
    weights = torch.linalg.solve(torch.stack([roots**0, roots * roots.exp()]), torch.tensor([1.0, 0.0]))
    x = torch.linspace(0.5, 1, 5)[:, None]
    assert (without_estimate(problem, 600)(x) - (x * roots).exp() @ weights).abs().max() < 0.2


def test_nodes_follow_a_fast_drift_under_a_source_and_outlast_their_round():
    problem = Problem(1, 1.0, 0.0, drift=lambda x: -200 * x, diffusion=1.0, source=lambda x: x[:, 0] ** 2)
    stepping = first_checkpoint(problem, Settings(), torch.device("cpu")).plan.stepping
    assert stepping.window == 192 < 300 < stepping.count and stepping.substeps == 1


def test_a_round_does_not_grow_with_the_dates():
    payoff = lambda x: (1 - x[:, 0]).relu()
    dates = torch.linspace(0, 1, 41)[1:]
    problem = Problem(1, 1.0, payoff, diffusion=0.2, stopping=Stopping(payoff, dates), region=regions.Point(1.0))
    stepping = first_checkpoint(problem, Settings(), torch.device("cpu")).plan.stepping
    assert stepping.window == 36 < stepping.count


def words(out):
    small = flags(problem__dim=4, batch__starts=32, network__width=8, output__progress="false", device="cpu")
    return ["solve", "free-queues", "--out", str(out), "--steps", "30", *small, *flags(output__checkpoint_steps=4)]


def values(folder):
    problem = benchmarks.case("free-queues", dim=4).problem
    return load(folder, problem)(problem.region.sample(20, 4))


@pytest.mark.long
def test_carried_paths_are_the_same_after_a_kill_and_on_two_ranks(tmp_path):
    assert main(words(tmp_path / "whole")) == 0
    assert checkpoints.read_latest(tmp_path / "whole" / "checkpoints").groups["carried"]
    run([sys.executable, ROOT / "tests" / "killer.py", 6, *words(tmp_path / "broken")])
    assert torch.equal(values(tmp_path / "broken"), values(tmp_path / "whole"))
    run([*torchrun(2), "-m", "ismart_dist", *words(tmp_path / "two")])
    assert summary_of(tmp_path / "two")["ranks"] == 2
    assert relative(values(tmp_path / "two"), values(tmp_path / "whole")) < 1e-3
