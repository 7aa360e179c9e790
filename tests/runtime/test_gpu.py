"""What only a GPU can show. launch/gpu.sh runs these; test_devices.py and test_graphs.py have what a CPU can."""

import signal
import subprocess
import sys

import pytest
import torch
from helpers import (
    has_checkpoint,
    quick,
    relative,
    run,
    slurm_tasks,
    small_exact,
    small_problem,
    solve_words,
    summary_of,
    torchrun,
    wait_for,
)
from test_devices import CASES, PROBLEMS, warmed_up

from ismart_dist import benchmarks
from ismart_dist.optim.soap import Soap
from ismart_dist.runtime import tensor_cores

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")]


@pytest.mark.parametrize(("method", "most"), [("auto", 3e-2), ("I", 0.2), ("II", 0.2), ("III", 0.2)])
def test_a_gpu_solves(method, most):
    x, short = (
        small_problem().region.sample(200, 3).cuda(),
        {"scheme.nodes": 4, "optimizer.rate": 1e-2, "batch.paths": 4},
    )
    solution = quick(
        small_problem(), steps=300, method=method, device="cuda", settings={} if method == "auto" else short
    )
    assert solution.summary["device"] == "cuda" and relative(solution(0.0, x), small_exact(0.0, x)) < most


@pytest.mark.filterwarnings("ignore:Synchronization debug mode")
@pytest.mark.parametrize(("method", "name"), CASES)
def test_a_step_never_waits_for_the_gpu(method, name):
    trainer = warmed_up(PROBLEMS[name](), method, torch.device("cuda", 0))
    torch.cuda.set_sync_debug_mode("error")
    try:
        trainer.step(0.1)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert 0 < trainer.end_round() < 1e30 and trainer.stager.graph_launches and not trainer.stager.refused
    trainer.release()


def test_a_run_with_a_histogram_repeats_bit_for_bit():
    problem = benchmarks.build("hjb-3a", dim=300)
    first, second = (quick(problem, steps=30, device="cuda") for _ in range(2))
    x = problem.region.sample(20, 300)
    assert torch.equal(first(0.0, x), second(0.0, x))


def test_a_convolution_is_not_rounded():
    x, kernel = (
        torch.randn(shape, generator=torch.Generator().manual_seed(0)) for shape in ((64, 64, 256), (64, 64, 3))
    )
    with tensor_cores(False):
        found = torch.conv1d(x.cuda(), kernel.cuda()).cpu()
    assert relative(found.double(), torch.conv1d(x.double(), kernel.double())) < 1e-5


def test_tf32_that_the_process_has_chosen_is_off_inside():
    def error():
        return relative((a @ a).double(), a.double() @ a.double())

    a = torch.randn(256, 256, generator=torch.Generator().manual_seed(0)).cuda()
    with tensor_cores(True):
        rounded = error()
        with tensor_cores(False):
            assert error() < 1e-5
    assert rounded > 1e-5 or torch.cuda.get_device_capability() < (8, 0)


def test_soap_takes_gradients_of_rank_one():
    weight = torch.nn.Parameter(torch.zeros(300, 65, device="cuda"))
    optimizer = Soap([weight])
    optimizer.param_groups[0]["lr"] = 0.1
    for _ in range(40):
        weight.grad = torch.ones_like(weight)
        optimizer.step()
    assert weight.isfinite().all() and weight.mean() < 0


def test_a_dead_rank_ends_the_other(tmp_path):
    tasks = slurm_tasks(solve_words(tmp_path, 10**6, device="cuda", output__checkpoint_steps=5))
    try:
        wait_for(lambda: has_checkpoint(tmp_path) or any(task.poll() is not None for task in tasks), 100)
        tasks[1].send_signal(signal.SIGKILL)
        assert [task.wait(30) for task in tasks] == [4, -9]
    finally:
        for task in tasks:
            task.kill()


def test_a_failed_script_leaves_nccl_with_its_own_code():
    code = "from ismart_dist.runtime import connect; import torch; connect('cuda', needs_group=True); "
    code += "torch.distributed.all_reduce(torch.ones(1, device='cuda')); raise OSError(torch.distributed.get_backend())"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=100)
    assert done.returncode == 1 and done.stderr.count("Traceback") == 1 and "OSError: nccl" in done.stderr


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA devices")
@pytest.mark.parametrize("engine", ["ddp", "deepspeed"])
def test_two_gpus_train_together(engine, tmp_path):
    if engine == "deepspeed":
        pytest.importorskip("deepspeed")
    run([*torchrun(2), "-m", "ismart_dist", *solve_words(tmp_path, 400, device="cuda", parallel__engine=engine)])
    assert summary_of(tmp_path)["ranks"] == 2 and summary_of(tmp_path)["estimate"]["relative"] < 0.05
