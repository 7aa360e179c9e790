"""The GPU path: whole steps on the meta device here, and real ones where there is a GPU."""

import sys

import pytest
import torch
from helpers import quick, relative, run, small_exact, small_problem, solve_words, summary_of, torchrun
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from user_script import stopped

from ismart_dist import benchmarks
from ismart_dist.parallel import World, tensor_cores
from ismart_dist.parallel.launchers import Launch
from ismart_dist.training import Settings
from ismart_dist.training.trainer import Trainer, first_checkpoint

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
PROBLEMS = {
    "small": small_problem,
    "stopped": stopped,
    "mixture": lambda: benchmarks.build("hjb-mixture", dim=9),
    "shell": lambda: benchmarks.build("committor", dim=9),
}


class OneDevice(TorchDispatchMode):
    """Fails on what CUDA would refuse or wait for: mixed devices, and reading a value back."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        assert len({tensor.device for tensor in tensors if tensor.ndim}) <= 1, f"{func} mixes devices"
        if func is torch.ops.aten._local_scalar_dense.default:
            assert tensors[0].is_cpu, "a value is read back from the device"
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("mistake", [lambda x: x * torch.ones(3), lambda x: x.sum().item()])
def test_the_check_catches_mistakes(mistake):
    with pytest.raises(AssertionError), OneDevice():
        mistake(torch.ones(3, device="meta"))


@pytest.mark.parametrize(
    ("method", "name"), [*((m, "small") for m in ("I", "II", "III")), *(("auto", n) for n in PROBLEMS)]
)
def test_whole_steps_on_the_meta_device(method, name):
    problem = PROBLEMS[name]()
    settings = Settings.from_keys({"method": method, "batch.starts": 2, "batch.paths": 1, "scheme.nodes": 2})
    start = first_checkpoint(problem, settings, torch.device("cpu"))
    trainer = Trainer(problem, settings, World(Launch(), torch.device("meta")), start)
    trainer.step(0.0)  # captured tensors are found and moved here
    trainer.position.round_end = 0
    with OneDevice():
        trainer.step(0.1)
    moments = [value for key, value in trainer.engine.optimizer_state().items() if not key.endswith("step")]
    assert moments and all(moment.is_meta for moment in moments)


def test_tf32_is_kept_to_the_papers_methods_and_switched_back():
    choices = [{"method": "III"}, {}, {"method": "I", "scheme.gradient": "difference"}, {"method": "I", "tf32": False}]
    assert [Settings.from_keys(keys).allows_tf32 for keys in choices] == [True, False, False, False]
    with tensor_cores(True):
        assert torch.backends.cuda.matmul.allow_tf32
    assert not torch.backends.cuda.matmul.allow_tf32


@pytest.mark.gpu
@needs_gpu
@pytest.mark.parametrize(("method", "most"), [("auto", 3e-2), ("I", 0.2), ("II", 0.2), ("III", 0.2)])
def test_a_gpu_solves(method, most):
    x = small_problem().region.sample(200, 3).cuda()
    assert (
        relative(quick(small_problem(), steps=1000, method=method, device="cuda")(0.0, x), small_exact(0.0, x)) < most
    )


@pytest.mark.gpu
@pytest.mark.skipif(torch.cuda.device_count() < 2 or sys.platform != "linux", reason="needs two CUDA devices")
@pytest.mark.parametrize("engine", ["ddp", "deepspeed"])
def test_two_gpus_train_together(engine, tmp_path):
    run([*torchrun(2), "-m", "ismart_dist", *solve_words(tmp_path, 400, device="cuda", parallel__engine=engine)])
    assert summary_of(tmp_path)["ranks"] == 2 and summary_of(tmp_path)["estimate"]["relative"] < 0.05
