"""The size of the network, and what it is trained on, as the budget grows."""

import math

import pytest
import torch
from helpers import ROOT, relative, run, small_problem, torchrun
from hypothesis import given
from hypothesis import strategies as st

from ismart_dist import Problem, Regimes, domains, load, regions, solve
from ismart_dist.networks import restore_network
from ismart_dist.networks.geometry import on_circles
from ismart_dist.networks.series import Harmonics
from ismart_dist.training import Settings
from ismart_dist.training.controllers import batch
from ismart_dist.training.design import gradients_help
from ismart_dist.training.growth import first_width, grown
from ismart_dist.training.trainer import first_checkpoint

CPU, GPU = torch.device("cpu"), torch.device("cuda")
X = small_problem().region.sample(20, 3)
SMALL = {"batch.starts": 16, "scheme.nodes": 3, "output.progress": False, "output.checkpoint_steps": 2}


def test_an_hour_on_a_gpu_gets_a_far_wider_network_than_a_minute_on_a_cpu():
    minute, hour = (Settings.from_keys({"seconds": seconds}) for seconds in (60, 3600))
    assert first_width(hour, GPU, 1) >= 8 * first_width(minute, CPU, 1)
    assert first_width(hour, CPU, 64) > first_width(hour, CPU, 1)


@given(st.integers(1, 10**8), st.integers(1, 512))
def test_a_run_of_steps_has_one_width_on_any_machine(steps, ranks):
    settings = Settings.from_keys({"steps": steps})
    assert first_width(settings, GPU, ranks) == first_width(settings, CPU, 1)


def test_growing_changes_no_value():
    problem, settings = small_problem().frozen(), Settings.from_keys(SMALL)
    start = first_checkpoint(problem, settings, CPU)
    start.weights["head"] += 0.1
    twice = grown(grown(start, problem, settings), problem, settings)
    small, large = (restore_network(problem, one.spec, one.weights) for one in (start, twice))
    assert torch.equal(small(X[:, 0].abs() / 2, X), large(X[:, 0].abs() / 2, X))
    assert twice.spec["extensions"] == [64, 128]


def test_a_run_grows_while_its_own_error_shows_and_resumes_and_loads_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "FIRST_DOUBLING", 3)
    whole = solve(small_problem(), steps=16, out=tmp_path / "whole", settings=SMALL)
    assert whole.summary["network"]["extensions"] == [64] and whole.network.extensions[0].head.any()
    assert torch.equal(load(tmp_path / "whole", small_problem())(0.1, X), whole(0.1, X))

    def failing(progress):
        assert progress.step < 8

    with pytest.raises(AssertionError):
        solve(small_problem(), steps=16, out=tmp_path / "cut", settings=SMALL, callback=failing)
    assert torch.equal(solve(small_problem(), steps=16, out=tmp_path / "cut", settings=SMALL)(0.1, X), whole(0.1, X))


@pytest.mark.long
def test_it_does_not_grow_under_noise_or_with_a_given_width(monkeypatch):
    monkeypatch.setattr(batch, "FIRST_DOUBLING", 3)
    martingale = Problem(3, 1.0, lambda x: x[:, 0] * x[:, 1], diffusion=1.0)
    for problem, more in ((martingale, {"batch.starts": 256}), (small_problem(), {"network.width": 32})):
        assert "extensions" not in solve(problem, steps=16, settings=SMALL | more).summary["network"]


@pytest.mark.parametrize(
    ("dim", "more", "pooled", "short", "long"),
    [
        (2, {}, False, False, False),
        (4, {}, False, False, True),
        (2, {"regimes": Regimes([[-1.0, 1.0], [1.0, -1.0]])}, False, False, False),
        (4, {"domain": domains.Ball(1.0), "boundary": 0.0}, False, False, False),
        (20, {"region": regions.Line(-1.0, 1.0)}, False, True, True),
        (20, {"region": regions.Line(-1.0, 1.0)}, True, False, False),
        (20, {"region": regions.Point(0.0)}, True, True, True),
        (20, {}, True, False, True),
    ],
)
def test_which_runs_train_on_gradients(dim, more, pooled, short, long):
    problem = Problem(dim, 1.0, lambda x: x.square().sum(-1), diffusion=1.0, **more).solved
    assert [gradients_help(problem, Settings.from_keys({"seconds": s}), pooled) for s in (5, 60)] == [short, long]


def test_harmonics_hold_any_wave_of_one_angle():
    layer, angles = Harmonics(4, 8, 1).double(), torch.rand(200, 2, generator=torch.Generator().manual_seed(0)).double()
    z, clock = on_circles(domains.Torus(1.0), angles), torch.ones(200, 1).double()
    basis = torch.func.jacrev(lambda weight: torch.func.functional_call(layer, {"weight": weight}, (clock, z, False)))
    columns, wave = basis(layer.weight.detach()), (math.tau * (angles * torch.tensor([2, 4])) + 0.3).sin().sum(1)
    assert relative(columns @ torch.linalg.lstsq(columns, wave).solution, wave) < 1e-5


@pytest.mark.long
def test_two_ranks_grow_as_one_process_does_under_each_engine(tmp_path):
    (script := tmp_path / "script.py").write_text(f"""
import sys
sys.path.insert(0, {str(ROOT / "tests")!r})
from helpers import small_problem, solve
from ismart_dist.training.controllers import batch
batch.FIRST_DOUBLING = 3
for stage in (None, 2, 3):
    engine = {{}} if stage is None else {{"parallel.engine": "deepspeed", "parallel.zero_stage": stage}}
    keys = {SMALL | {"optimizer.name": "adam"}} | engine
    solve(small_problem(), steps=16, out=f"{tmp_path}/{{stage}}", settings=keys)
""")
    run([*torchrun(2), script])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batch, "FIRST_DOUBLING", 3)
        alone = solve(small_problem(), steps=16, settings=SMALL | {"optimizer.name": "adam"})
    assert alone.summary["network"]["extensions"] == [64]
    for stage in (None, 2, 3):
        assert relative(load(tmp_path / str(stage), small_problem())(0.1, X), alone(0.1, X)) < 1e-3
