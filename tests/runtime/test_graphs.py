"""CUDA graphs, their memory and autograd's thread, on the simulated GPU of simulated_cuda.py."""

import contextvars
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import long, quick, small_problem
from test_devices import warmed_up

from ismart_dist import IsmartWarning, Problem, benchmarks
from ismart_dist.runtime import Stager, Stopwatch, private
from ismart_dist.runtime.staging.graphs import Pool
from ismart_dist.runtime.staging.recording import record
from ismart_dist.studies.runs import fresh_trainer
from ismart_dist.training import Settings
from ismart_dist.training.process import prepared_process

MATRIX = torch.eye(3) + 0.1
SMALL = {"batch.starts": 4, "scheme.nodes": 3, "network.width": 8}


def rounds_of(run, count):
    for _ in range(count * run.recipe.period):
        run.step(0.1)
        if run.position.step == run.position.round_end:
            run.end_round()
    return torch.cat([part.flatten() for part in run.engine.weights().values()])


@pytest.fixture
def backward_apart(monkeypatch):
    """As on a GPU, a backward pass sees none of its caller's context, unless torch is told to use no threads."""
    grad = torch.autograd.grad

    def apart(*args, **kwargs):
        context = contextvars.Context() if torch.autograd.is_multithreading_enabled() else contextvars.copy_context()
        return context.run(grad, *args, **kwargs)

    monkeypatch.setattr(torch.autograd, "grad", apart)


@pytest.mark.parametrize(
    ("name", "way"),
    [
        ("unlike-lq", "auto"),
        ("hjb-2a", "always"),
        long("unlike-lq", "always"),
        long("hjb-2a", "auto"),
        long("merton", "auto"),
    ],
)
@pytest.mark.long
def test_graphs_give_the_plain_run_in_a_few_launches_a_step(name, way, card, backward_apart, monkeypatch):
    monkeypatch.setattr(private, "inductor", lambda graph, *_: graph)
    found = {}
    for compile in ("never", way):
        with prepared_process():
            settings = Settings.from_keys(SMALL | {"steps": 99, "compile": compile})
            run = fresh_trainer(benchmarks.build(name, dim=9), settings)
            rounds_of(run, 3)
            before = card.launches
            weights = rounds_of(run, 1)
            found[compile] = weights, (card.launches - before) / run.recipe.period
    assert torch.equal(found[way][0], found["never"][0]) and found[way][1] < 40 < found["never"][1] / 10
    assert not run.stager.refused and bool(run.stager.compiled) == (way == "always")
    assert set(run.stager.graph_launches) == {"starts", "paths of a round", "regression", "optimiser"}


def test_a_run_does_not_depend_on_what_autograds_thread_did_before(monkeypatch):
    """Each thread numbers its own nodes, and a second derivative sums them in that order."""
    grad, problem, found = torch.autograd.grad, benchmarks.build("unlike-lq", dim=9), []

    def spin(count):
        leaf = torch.ones((), requires_grad=True)
        return [leaf * leaf for _ in range(count)] and None

    for ahead in (0, 1):
        with ThreadPoolExecutor(1) as main, ThreadPoolExecutor(1, "device") as device:

            def threaded(*args, **kwargs):
                if not torch.autograd.is_multithreading_enabled():
                    return grad(*args, **kwargs)
                apart = torch.autograd.set_multithreading_enabled(False)(grad)
                return device.submit(apart, *args, **kwargs).result()  # noqa: B023

            monkeypatch.setattr(torch.autograd, "grad", threaded)
            (main, device)[ahead].submit(spin, 50_000).result()
            found.append(main.submit(quick, problem, steps=4, compile="never", settings=SMALL).result().network)
    assert all(torch.equal(*pair) for pair in zip(*(network.parameters() for network in found)))


@pytest.mark.long
def test_a_solve_and_verify_close_their_graphs_and_none_is_collected_during_a_capture(card):
    solution = quick(small_problem(), steps=4, settings=SMALL)
    assert solution.summary["replayed"]["graph_launches"]["regression"] >= 1 and card.open_graphs == 0
    solution.verify(0.0, torch.zeros(1, 3), paths=2)
    assert card.open_graphs == 0 and not card.collecting_in_capture
    assert all(pool.freed for pool in card.pools.values())


def test_a_graph_outlives_those_of_another_solve(card):
    x, (first, second) = torch.ones(2, 3), (Stager(), Stager())
    staged = [stager.stage("product", lambda x: x @ MATRIX) for stager in (first, second)]
    for function in 2 * staged:
        function(x)
    first.release()
    assert torch.equal(staged[1](2 * x), 2 * x @ MATRIX) and second.graph_launches["product"] == 2
    assert torch.equal(staged[0](3 * x), 3 * x @ MATRIX) and first.graph_launches["product"] == 2


def test_each_device_captures_on_a_stream_of_its_own(card):
    x = torch.ones(2, 3)
    module = record(lambda x: [x + 1], [x])[1].module()
    for index in (0, 1):
        assert torch.equal(Pool(torch.device("cuda", index)).capture(module, [x], [], [])(2 * x)[0], 2 * x + 1)


def test_graphs_share_one_pool(card):
    x, stager = torch.ones(2**18), Stager()
    for staged in [stager.stage(name, lambda x: x.repeat(10).sum()) for name in "abc"]:
        assert staged(x) == staged(x) == 10 * 2**18
    assert sum(pool.peak for pool in card.pools.values()) < 11 * x.nbytes


def waiting(x):
    return torch.linalg.eigvalsh(x[:, None] * x[:, :, None] + MATRIX).sum(1)


@pytest.mark.long
def test_a_function_that_waits_loses_its_graphs_once_with_its_line(card):
    problem = Problem(3, 1.0, lambda x: x.square().sum(1), diffusion=1.0, source=waiting)
    with pytest.warns(IsmartWarning) as said:
        tried = quick(problem, steps=6, settings=SMALL)
    told = [str(one.message) for one in said if "CUDA graph" in str(one.message)]
    assert len(told) == 1 and "eigh" in told[0] and f"{__file__}:{waiting.__code__.co_firstlineno + 1}" in told[0]
    assert tried.summary["replayed"]["graph_launches"]["regression"]
    x = torch.ones(1, 3)
    assert torch.equal(tried(0.0, x), quick(problem, steps=6, compile="never", settings=SMALL)(0.0, x))


def test_after_a_capture_has_failed_the_stream_is_back_and_others_work(card):
    x, stream, stager = torch.eye(3), card.stream, Stager()
    good, bad = stager.stage("good", lambda x: x @ MATRIX), stager.stage("bad", torch.linalg.det)
    for size in (1.0, 2.0, 3.0):
        assert torch.equal(good(size * x), size * MATRIX) and bad(size * x) == size**3
    assert card.stream is stream and list(stager.refused) == ["bad"] and stager.graph_launches["good"] == 2


@pytest.mark.parametrize("method", ["auto", "III"])
def test_a_step_never_waits(method, card):
    trainer = warmed_up(small_problem(), method, torch.device("cpu"))
    before = card.waits
    trainer.step(0.1)
    assert card.waits == before and trainer.stager.graph_launches


def test_time_is_charged_by_the_gpus_clock(card):
    watch = Stopwatch(torch.device("cpu"), spent := {}, lambda: 0.0)
    with watch.timing("targets"):
        card.launches += 5000
    assert card.waits == 0
    watch.settle()
    assert spent == {"targets": 5.0}


@pytest.mark.parametrize(("name", "dim"), [("hjb-2a", 20_000), long("unlike-lq", 10_000)])
@pytest.mark.long
def test_paths_and_pools_keep_to_the_budget(name, dim, card):
    budget = 0.15
    settings = Settings.from_keys({"seconds": 99, "batch.starts": 32, "scheme.nodes": 6, "memory_gb": budget})
    with prepared_process():
        run = fresh_trainer(benchmarks.build(name, dim=dim), settings)
        card.reserved = held = card.outside.now
        for _ in range(2):
            run.step(0.1)
            run.position.round_end = 0
    assert len(run.recipe.chunks) > 1 and run.stager.graph_launches["paths of a round"]
    assert 0.3 * budget < (card.reserved - held) / 2**30 < budget
