"""The GPU path, as far as a CPU can show it: whole steps on devices without values, and the choice of a device."""

import itertools
import warnings

import pytest
import torch
from helpers import long, quick, small_problem, streams
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from user_script import stopped

from ismart_dist import InputError, IsmartWarning, Jumps, Problem, benchmarks, domains
from ismart_dist.networks import restore_network
from ismart_dist.networks.features import Histogram, on_fixed_point
from ismart_dist.optim.soap import Soap
from ismart_dist.paths.stencil import spread_over_stencil
from ismart_dist.paths.streams import Streams
from ismart_dist.runtime import World, tensor_cores
from ismart_dist.runtime.devices import Seat, check_seats, choose_backend, pick_device
from ismart_dist.runtime.launchers import Launch
from ismart_dist.targets.method2 import MethodII
from ismart_dist.targets.newton import draw_starts
from ismart_dist.training import Settings
from ismart_dist.training.trainer import Trainer, first_checkpoint

without_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a usable GPU")


def sized_jumps():
    jumps = Jumps(lambda: 1.0, lambda x, generator: torch.normal(0.0, 0.3, x.shape, generator=generator))
    return Problem(2, 1.0, lambda x: x.square().sum(-1), diffusion=1.0, jumps=jumps)


PROBLEMS = {
    "small": small_problem,
    "stopped": stopped,
    "sized jumps": sized_jumps,
    "mixture": lambda: benchmarks.build("hjb-mixture", dim=9),
    "shell": lambda: benchmarks.build("committor", dim=9),
}
CASES = [*((method, "small") for method in ("I", "II", "III")), *(("auto", name) for name in PROBLEMS)]


class OneDevice(TorchDispatchMode):
    """Fails on what CUDA would refuse or wait for, which the meta device itself lets pass."""

    WAITS = ("_linalg_eigh", "linalg_qr", "prod", "cumprod_backward", "nonzero", "_local_scalar_dense")

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        assert len({tensor.device for tensor in tensors if tensor.ndim}) <= 1, f"{func} mixes devices"
        name = func.overloadpacket.__name__
        # `prod` waits only in its backward pass, which on the meta device takes another branch.
        if name in self.WAITS and (name != "prod" or tensors[0].requires_grad):
            assert tensors[0].is_cpu, f"{func} waits for the device"
        result = func(*args, **kwargs or {})
        if name == "_to_copy":
            assert result.device == tensors[0].device, "a copy between host and device waits"
        return result


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x * torch.ones(3),
        lambda x: x.sum().item(),
        lambda x: torch.linalg.eigh(x.diag()),
        lambda x: x.requires_grad_().prod(),
        lambda x: torch.ones(3).to(x.device),
    ],
)
def test_the_check_catches_mistakes(mistake):
    with pytest.raises(AssertionError), OneDevice():
        mistake(torch.ones(3, device="meta"))


def warmed_up(problem, method, device):
    """A trainer whose next step begins a round, with all its functions recorded and their first replays checked."""
    settings = Settings.from_keys({"method": method, "batch.starts": 2, "batch.paths": 1, "scheme.nodes": 2})
    trainer = Trainer(
        problem, settings, World(Launch(), device), first_checkpoint(problem, settings, torch.device("cpu"))
    )
    for _ in range(1 if device.type == "meta" else 4):  # the optimiser has two kinds of step
        trainer.step(0.0)
        trainer.position.round_end = 0
    return trainer


@pytest.mark.parametrize(("method", "name"), CASES)
def test_whole_steps_on_the_meta_device(method, name):
    trainer = warmed_up(PROBLEMS[name](), method, torch.device("meta"))
    with OneDevice():
        trainer.step(0.1)
    moments = [value for key, value in trainer.engine.optimizer_state().items() if not key.endswith("step")]
    assert moments and all(moment.is_meta for moment in moments)


@pytest.mark.parametrize("name", ["unlike-graph", "unlike-ridges", long("unlike-basket"), long("elliptic-allen-cahn")])
@pytest.mark.long
def test_steps_with_targets_for_the_gradient_on_the_meta_device(name):
    trainer = warmed_up(benchmarks.build(name, dim=200 if name == "unlike-graph" else 50), "auto", torch.device("meta"))
    with OneDevice():
        trainer.step(0.1)
    assert trainer.recipe.learns_gradient


@pytest.mark.skipif(torch.version.cuda is None, reason="needs a CUDA build of torch, but no GPU")
@pytest.mark.parametrize("method", ["auto", "II"])
@pytest.mark.parametrize("name", ["nonlinear-ball", "burgers-200d", "linear-c5", "basket"])
def test_paths_and_networks_on_fake_cuda_tensors(method, name, monkeypatch):
    """These take the branches for CUDA, under torch's own rules for mixing devices. They have no backward pass."""
    problem = benchmarks.build(name, dim=9)
    settings = Settings.from_keys({"method": method})
    start = first_checkpoint(problem, settings, torch.device("cpu"))
    network = restore_network(problem, start.spec, start.weights)
    monkeypatch.setattr(Streams, "generators", [None])
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        tensors = dict(network.named_parameters()) | dict(network.named_buffers())
        tensors = {key: torch.empty(value.shape, device="cuda") for key, value in tensors.items()}
        field = lambda t, x: torch.func.functional_call(network, tensors, (t, x))
        draws = Streams((0,), [(0, 4)], torch.empty(0, device="cuda"))
        scheme = MethodII(problem, 0.2, 0.1)
        targets = scheme.targets(field, scheme.paths(field, *draw_starts(problem, draws), draws))
    assert targets.is_cuda and targets.shape == (4,)


def test_the_stencil_waits_for_nothing():
    draws = Streams((0,), [(0, 5)], torch.empty(0, device="meta"))
    with OneDevice():
        assert spread_over_stencil([draws.normal(2)], draws)[1].shape == (6, 5)


@given(st.integers(1, 9), st.integers(0, 99))
def test_a_boxs_bubble_is_the_product_also_on_a_face(dim, seed):
    x = streams(4, seed).uniform(dim)
    x[0, 0] = 0.0
    x.requires_grad_()
    ours, plain = domains.Box(0, 1).bubble(x, torch.ones(dim)), (x.tanh() * (1 - x).tanh()).prod(-1)
    torch.testing.assert_close(*((value, torch.autograd.grad(value.sum(), x)) for value in (ours, plain)))


@given(st.integers(0, 99), st.sampled_from([torch.float32, torch.float64]))
def test_sums_on_the_fixed_point_do_not_depend_on_their_order(seed, dtype):
    shares = (streams(1, seed, dtype).uniform(5000)[0] ** 4).requires_grad_()
    fixed = on_fixed_point(shares)
    assert fixed.cumsum(0)[-1] == fixed.flip(0).cumsum(0)[-1]
    assert (fixed - shares).abs().max() <= 2**-33 and torch.autograd.grad(fixed.sum(), shares)[0].eq(1).all()


def test_off_the_cpu_a_histogram_adds_only_whole_or_fixed_point_numbers():
    class Sums(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if "scatter_add" in func.__name__:
                added.append("ones" if not any(args[3].stride()) else args[3].dtype)
            return func(*args, **kwargs or {})

    added, histogram = [], Histogram(6).to("meta")
    with Sums():
        assert histogram(torch.ones(2, 9, device="meta")).dtype == torch.float32
    assert added == ["ones", torch.float64]


def test_soap_goes_on_when_no_eigenvectors_are_found(monkeypatch):
    def fails(matrix):
        raise torch.linalg.LinAlgError("The algorithm failed to converge")

    monkeypatch.setattr(torch.linalg, "eigh", fails)
    optimizer = Soap([weight := torch.nn.Parameter(torch.ones(4, 3))])
    optimizer.param_groups[0]["lr"] = 0.02
    for _ in range(40):
        weight.grad = weight.detach().clone()
        optimizer.step()
    assert weight.abs().max() < 0.5


def test_tf32_is_kept_to_the_papers_methods():
    choices = [{"method": "III"}, {}, {"method": "I", "scheme.gradient": "difference"}, {"method": "I", "tf32": False}]
    assert [Settings.from_keys(keys).allows_tf32 for keys in choices] == [True, False, False, False]


CUDA, CPU = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
SWITCHES = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "older": lambda: setattr(CUDA, "allow_tf32", True),
    "newer": lambda: setattr(CUDA, "fp32_precision", "tf32"),
}


@pytest.mark.parametrize("switch", SWITCHES)
def test_rounded_products_are_off_in_a_solve_and_a_query_and_then_back_on(switch):
    def terminal(x):
        seen.add((CUDA.fp32_precision, CPU.fp32_precision))
        return x.square().sum(-1)

    seen = set()
    problem = Problem(2, 1.0, terminal, diffusion=1.0)
    with tensor_cores(False):  # undoes the switch for the other tests
        SWITCHES[switch]()
        chosen = CUDA.fp32_precision, CPU.fp32_precision
        seen.clear()
        solution = quick(problem, steps=2)
        solution.gradient(0.0, [[0.0, 0.0]])
        assert seen == {("ieee", "ieee")} and chosen == (CUDA.fp32_precision, CPU.fp32_precision) and "tf32" in chosen


def test_convolutions_are_not_rounded_either():
    with tensor_cores(False):
        assert torch.backends.cudnn.conv.fp32_precision == "ieee"
    assert torch.backends.cudnn.conv.fp32_precision == "tf32" and torch.backends.cudnn.allow_tf32


@without_gpu
@pytest.mark.parametrize(("name", "value"), [("SLURM_GPUS_ON_NODE", "4"), ("SLURM_JOB_GPUS", "0")])
def test_a_job_that_was_given_gpus_does_not_run_on_the_cpu_unless_told(name, value, monkeypatch):
    monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=f"{name}.*CUDA.*device=cpu"):
        quick(small_problem(), steps=1)
    assert quick(small_problem(), steps=1, device="cpu").summary["device"] == "cpu"


@without_gpu
def test_a_gpu_that_is_named_but_out_of_reach_is_mentioned(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    with pytest.warns(IsmartWarning, match="Running on the CPU"):
        assert pick_device("auto", 0).type == "cpu"
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    with warnings.catch_warnings(action="error"):
        assert pick_device("auto", 0).type == "cpu"


@without_gpu
def test_a_driver_that_is_too_old_is_named(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)  # which asks NVML, and not the driver's CUDA
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    with pytest.raises(InputError, match="driver 580"):
        pick_device("cuda", 0)


def test_ranks_that_share_a_gpu_use_gloo_and_one_without_is_refused():
    seats = [Seat(host, gpu=gpu) for host, gpu in itertools.product("ab", "01")]
    assert choose_backend(seats) == "nccl" and choose_backend([Seat("a"), Seat("a")]) == "gloo"
    with pytest.warns(IsmartWarning, match="5 ranks share 4 GPUs"):
        assert choose_backend([*seats, seats[0]]) == "gloo"
    with pytest.raises(InputError, match="Rank 4, on c, has no usable GPU"):
        check_seats([*seats, Seat("c")])
