"""Recorded steps against plain ones: on a tape, and on fixed buffers as a CUDA graph has them."""

from functools import partial

import numpy as np
import pytest
import torch
from helpers import long, quick
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from ismart_dist import Problem, benchmarks, regions
from ismart_dist.paths import keyed
from ismart_dist.runtime import Replayer, replay
from ismart_dist.studies.runs import fresh_trainer
from ismart_dist.training import Settings, trainer


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(replay, "PATIENCE", 16)
    monkeypatch.setattr(trainer, "FEWEST_REPLAYED", 0)


def weights_of(solution):
    return torch.cat([parameter.flatten() for parameter in solution.network.parameters()])


@pytest.mark.parametrize("name", ["barrier", long("unlike-basket")])
def test_a_replayed_run_is_the_plain_one_bit_for_bit(name, monkeypatch):
    monkeypatch.setattr(replay, "PATIENCE", 2)
    keys = {"steps": 38, "batch.starts": 8, "scheme.nodes": 6}
    plain, replayed = (quick(benchmarks.build(name), **keys, compile=way) for way in ("never", "auto"))
    account = replayed.summary["replayed"]
    assert len(account["recorded"]) >= 4 and not account["refused"]
    assert torch.equal(weights_of(plain), weights_of(replayed))


UNREPEATABLE = {
    "branch": lambda: lambda x: x if x.sum() > 20 else -x,
    "numpy": lambda: lambda x: torch.from_numpy(np.sin(x.numpy())),
    "mask": lambda: lambda x: x[x > 20].sum(),
    "random": lambda: lambda x: x + 0 * torch.rand(3),
}


@pytest.mark.parametrize("name", UNREPEATABLE)
def test_a_function_that_cannot_be_recorded_is_never_frozen(name):
    replayer, function = Replayer(exact=False), UNREPEATABLE[name]()
    fused = replayer.fuse(name, function)
    for x in torch.arange(90.0).view(30, 3).flip(0):
        assert torch.equal(fused(x), function(x))
    assert name in replayer.refused and not replayer.recorded


def test_a_captured_tensor_stays_live_and_a_changed_number_is_noticed():
    weight, factor, x = torch.ones(3), [1.0], torch.arange(3.0)
    replayer = Replayer(exact=True)
    fused = replayer.fuse("line", lambda x: x * weight * factor[0])
    for _ in range(20):
        weight += 1
        assert torch.equal(fused(x), x * weight)
    assert replayer.recorded["line"] == 1
    factor[0] = 2.0
    assert torch.equal([fused(x) for _ in range(10)][-1], 2 * x * weight) and "line" in replayer.refused


def capture_on_buffers(work):
    """As CUDA's capture, it runs nothing, and a replay is one launch that writes into the same buffers."""

    def again():
        torch.zeros(())
        with _disable_current_modes(), torch.no_grad():
            found = work()
            outputs.extend(part.clone() for part in found[len(outputs) :])
            for output, part in zip(outputs, found):
                output.copy_(part)

    outputs = []
    return again, outputs


class Launches(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        on_host = func.__name__.startswith(
            ("empty", "_local_scalar", "_foreach_add_", "_record_function")
        )  # SOAP's count
        self.count += not (func.is_view or on_host)
        return func(*args, **kwargs or {})


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(keyed, "is_used_on", lambda device: True)
    monkeypatch.setattr(trainer, "Replayer", partial(Replayer, capture=capture_on_buffers))


@pytest.mark.parametrize(("name", "starts"), [("hjb-2a", 64), ("unlike-lq", 16)])
def test_graphs_on_fixed_buffers_give_the_plain_run_in_at_most_20_launches_a_step(name, starts, as_on_a_gpu):
    problem, found = benchmarks.build(name, dim=9), {}
    for way in ("never", "auto"):
        run = fresh_trainer(problem, Settings.from_keys({"steps": 99, "batch.starts": starts, "compile": way}))
        for step in range(56):
            if step == 45:  # a whole round, between two changes of basis
                (launches := Launches()).__enter__()
                run.engine.optimizer._refresh = lambda: None
            run.step(step / 99)
            if run.position.step == run.position.round_end:
                run.end_round()
        launches.__exit__(None, None, None)
        found[way] = launches.count / 11, torch.cat([part.flatten() for part in run.engine.weights().values()])
    assert found["auto"][0] <= 20 < found["never"][0] / 20 and not run.replayer.refused
    assert torch.equal(found["auto"][1], found["never"][1])


@given(st.integers(0, 2**40), st.integers(1, 7))
def test_keyed_numbers_belong_to_their_rows(seed, cut):
    keys = keyed.row_keys((seed,), torch.arange(8))
    whole, *parts = (
        keyed.KeyedStreams(own, torch.empty(0)).fork(2).normal(3) for own in (keys, keys[:cut], keys[cut:])
    )
    torch.testing.assert_close(whole, torch.cat(parts))


def test_keyed_numbers_are_independent_normals():
    streams = keyed.KeyedStreams(keyed.row_keys((1,), torch.arange(40_000)), torch.empty(0, dtype=torch.float64))
    numbers = torch.cat([streams.normal(2), streams.normal(1), streams.fork(0).normal(2), streams.fork(1).normal(1)], 1)
    assert stats.kstest(numbers.flatten(), "norm").pvalue > 0.01
    lagged = torch.cat([numbers[1:], numbers[:-1], numbers[1:].square()], 1)
    assert (torch.corrcoef(lagged.T) - torch.eye(18)).abs().max() < 0.025


def test_a_users_region_keeps_its_generator(as_on_a_gpu):
    class Own(regions.Region):
        def draw(self, blank, generator):
            return torch.rand(blank.shape, generator=generator, dtype=blank.dtype)

    mixed = [regions.Mixture([regions.Points(torch.eye(3)), part]) for part in (Own(), regions.Gaussian(0.0, 1.0))]
    assert [keyed.can_sample(region) for region in mixed] == [False, True]
    for region in mixed:
        assert quick(Problem(3, 1.0, lambda x: x.sum(-1), diffusion=1.0, region=region), steps=2).summary["steps"] == 2
