"""Paths that start beyond the cloud of the others."""

import pytest
import torch
from helpers import quick, relative, streams, without_estimate

from ismart_dist import Problem, domains, regions
from ismart_dist.benchmarks.gauntlet import draw
from ismart_dist.paths.linearise import linearise
from ismart_dist.paths.staged import Staged
from ismart_dist.runtime import Stager
from ismart_dist.training import scouts


@pytest.mark.parametrize(("share", "is_found"), [(scouts.SHARE, True), pytest.param(0, False, marks=pytest.mark.long)])
def test_a_cheaper_valley_beyond_a_ridge_is_found_by_scouts_alone(monkeypatch, share, is_found):
    monkeypatch.setattr(scouts, "SHARE", share)
    valleys = draw(1119)
    solution = without_estimate(valleys.problem(), 700, seed=0, **{"batch.starts": 384, "network.width": 32})
    assert (relative(solution(0.0, valleys.x), valleys.u) < 0.2) == is_found  # the nearer valley gives 0.55


def steered(**changes):
    parts = {"source": lambda du: du.square().sum(-1), "diffusion": 0.1, "region": regions.Box(1.0, 2.0)}
    return Problem(2, 1.0, lambda x: x.sum(-1) / 20, **parts | changes)


TABLE = torch.zeros(4)


@pytest.mark.parametrize("term", [lambda x: (x - 0.3).log() / 20, lambda x: TABLE[(x + 1.3).long()]])
def test_a_scout_may_go_where_the_equation_is_not_defined(term):
    problem = steered(source=lambda x, du: du.square().sum(-1) + term(x).sum(-1))
    assert quick(problem, steps=60).summary["plan"]["retreats"] == 0


def test_scouts_are_fresh_paths_that_move_along_the_feedback_and_stay_in_the_domain():
    problem = steered(domain=domains.Box(0.0, 3.0), boundary=0.0)
    solution = without_estimate(problem, 1)
    staged = Staged(solution.network.problem, solution.network, lambda: solution.stepping, Stager(enabled=False))
    x, fresh = problem.region.sample(800, 2), (torch.arange(800) % 2).float()
    start = linearise(staged.problem, lambda t, x: x[:, 0], 0 * fresh, x)
    far, sent = scouts.send_scouts(staged, start, fresh, streams(800, dtype=torch.float32))
    assert 5 < sent.sum() < 70 and fresh[sent].all() and torch.equal((far != x).any(1), sent)
    assert torch.equal(far[:, 1], x[:, 1]) and ((far > 0) & (far < 3)).all()
    assert far[:, 0].min() < 0.7 and far[:, 0].max() > 2.3
