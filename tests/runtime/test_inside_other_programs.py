"""Ordinary use from within other programs: their torch modes, their transforms, and their process."""

import json
import os
import sys

import pytest
import torch
from helpers import ROOT, long_unless, quick, run, small_problem

from ismart_dist import Problem, domains, load, regions
from ismart_dist.problem.modes import default_dtype

POINTS = [[0.1, -0.2, 0.3], [0.5, 0.0, -0.4]]


def walled():
    matrix = torch.eye(3, dtype=torch.float32)
    terminal = lambda x: (x @ matrix).sum(-1).sin()
    return Problem(3, 0.5, terminal, diffusion=[1.0, 0.5, 0.7], domain=domains.Box(-1, 1), boundary=0.0)


def everything(folder):
    solution = quick(walled(), steps=26, out=folder)
    again = load(folder, walled())
    results = solution(0.1, POINTS), again.gradient(0.1, POINTS), again.verify(0.1, POINTS, paths=8).value
    return [result.tolist() for result in results]


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return everything(tmp_path_factory.mktemp("plain"))


MODES = {
    "float64": lambda: default_dtype(torch.float64),
    "bfloat16": lambda: default_dtype(torch.bfloat16),
    "autocast": lambda: torch.autocast("cpu"),
    "inference": torch.inference_mode,
    "no_grad": torch.no_grad,
}


def modes():
    return torch.get_default_dtype(), torch.is_autocast_enabled("cpu"), torch.is_inference_mode_enabled()


@pytest.mark.parametrize("mode", long_unless(MODES, "float64", "inference"))
def test_the_callers_modes_change_nothing_and_are_kept(mode, plain, tmp_path):
    with MODES[mode]():
        before = modes(), torch.is_grad_enabled()
        results = everything(tmp_path)
        assert (modes(), torch.is_grad_enabled()) == before
    torch.testing.assert_close(results, plain, rtol=1e-3, atol=1e-4)


def test_a_captured_tensor_may_be_part_of_a_graph():
    leaf = torch.ones(3, requires_grad=True)
    weights = leaf.exp()
    solution = quick(Problem(3, 1.0, lambda x: x @ weights, diffusion=1.0, drift=lambda x: -weights * x), steps=3)
    assert leaf.grad is None and not solution(0.0, torch.ones(1, 3)).requires_grad
    weights.sum().backward()  # the user's graph is whole


@pytest.mark.parametrize("dim", [3, 12])
def test_torch_func_agrees_with_autograd(dim):
    solution = quick(Problem(dim, 1.0, lambda x: x.square().sum(-1).sqrt(), diffusion=1.0), steps=30)
    x, one = regions.Gaussian().sample(4, dim), lambda x: solution(0.2, x[None])[0]
    torch.testing.assert_close(torch.func.vmap(one)(x), solution(0.2, x))
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(one))(x), solution.gradient(0.2, x))
    hessian = torch.autograd.functional.hessian(one, x[0])
    torch.testing.assert_close(torch.func.hessian(one)(x[0]), hessian)
    torch.testing.assert_close(torch.func.vmap(torch.func.hessian(one))(x)[0], hessian)
    torch.testing.assert_close(torch.func.jacrev(lambda x: solution.gradient(0.2, x)[0])(x[0]), hessian)


def test_the_global_generator_is_left_alone():
    before = torch.get_rng_state()
    quick(small_problem(), steps=2).verify(0.0, POINTS, paths=4)
    assert torch.equal(torch.get_rng_state(), before)


SCRIPT = """
import ctypes, json, os, psutil, torch
from helpers import quick, small_problem
environment, seen = dict(os.environ), []
for _ in range(2):
    quick(small_problem(), steps=2, parallel={"engine": "deepspeed"})
    seen.append([dict(os.environ) == environment, torch.distributed.is_initialized()])
before = psutil.Process().memory_info().rss
libc, blocks = ctypes.CDLL(None), [None] * 400  # a tensor's small blocks could pin the top of the heap
libc.malloc.restype = ctypes.c_void_p
for index in range(400):
    blocks[index] = ctypes.c_void_p(libc.malloc(2**20))
    ctypes.memset(blocks[index], 1, 2**20)
for block in blocks:
    libc.free(block)
print(json.dumps([seen, (psutil.Process().memory_info().rss - before) / 2**20]))
"""


@pytest.mark.long
def test_the_process_is_left_as_it_was():
    pytest.importorskip("deepspeed")
    env = {key: value for key, value in os.environ.items() if not key.startswith("MALLOC")}
    done = run([sys.executable, "-c", SCRIPT], cwd=ROOT / "tests", env=env)
    seen, resident = json.loads(done.stdout.splitlines()[-1])
    assert seen == [[True, False]] * 2 and resident < 100
