"""Staged functions against plain ones on a CPU, and what a recording makes of a user's habits."""

import ast

import numpy as np
import pytest
import torch
from helpers import ROOT, long, quick
from hypothesis import given
from hypothesis import strategies as st

from ismart_dist import IsmartWarning, Problem, benchmarks
from ismart_dist.runtime import Stager
from ismart_dist.runtime.staging.recording import record
from ismart_dist.training import trainer


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(trainer, "FEWEST_REPLAYED", 0)


def weights_of(solution):
    return torch.cat([parameter.flatten() for parameter in solution.network.parameters()])


@pytest.mark.parametrize("name", ["barrier", long("unlike-basket")])
def test_a_replayed_run_is_the_plain_one_bit_for_bit(name):
    keys = {"steps": 38, "batch.starts": 8, "scheme.nodes": 6}
    plain, replayed = (quick(benchmarks.build(name), **keys, compile=way) for way in ("never", "auto"))
    account = replayed.summary["replayed"]
    assert len(account["recorded"]) >= 4 and not account["refused"]
    assert torch.equal(weights_of(plain), weights_of(replayed))


def filled(x):
    y = x.clone()
    y[x > 0.3] = 2.0
    y[:, 0].mul_(3)
    return y


def with_slope(x):
    with torch.enable_grad():
        leaf = x.detach().requires_grad_()
        return torch.autograd.grad(leaf.sin().sum(), leaf)[0]


PIECES = [
    filled,
    with_slope,
    lambda x: 1 - x,
    lambda x: x**2 / 3,
    lambda x: (x > 0.1) * x.flip(0),
    lambda x: x.T.contiguous().T.sort(1).values,
    lambda x: x[:, [2, 0, 1]] + torch.tensor([1.0, 2.0, 3.0]).add_(x[0]),
    lambda x: torch.cat(x.split([1, 2], 1)[::-1], 1) - x.sum(1, keepdim=True),
    lambda x: torch.linalg.solve(torch.eye(3) + x[:, None].square().diag_embed()[:, 0], x),
]


@given(st.lists(st.sampled_from(PIECES), min_size=1, max_size=5))
def test_a_replay_gives_the_bits_of_its_function(pieces):
    def function(x):
        for piece in pieces:
            x = piece(x)
        return x

    stager = Stager(repeatable=True)
    staged = stager.stage("chain", function)
    for x in torch.randn(4, 5, 3, generator=torch.Generator().manual_seed(0)):
        assert torch.equal(staged(x), function(x))
    assert stager.recorded["chain"] == 1 and not stager.refused


UNREPEATABLE = {
    "branches": lambda x: x if x.sum() > 20 else -x,
    "leaves torch": lambda x: torch.from_numpy(np.sin(x.numpy())),
    "selects": lambda x: x[x > 20].sum(),
    "random": lambda x: x + 0 * torch.rand(3),
}


@pytest.mark.parametrize("compiles", [False, True])
@pytest.mark.parametrize("cause", UNREPEATABLE)
def test_a_function_that_no_graph_can_hold_is_never_frozen_and_its_line_is_named(cause, compiles):
    said, function = [], UNREPEATABLE[cause]
    staged = Stager(compiles=compiles, repeatable=True, report=said.append).stage("function", function)
    for x in torch.arange(90.0).view(30, 3).flip(0):
        assert torch.equal(staged(x), function(x))
    assert len(said) == 1 and cause in said[0] and f"{__file__}:{function.__code__.co_firstlineno}" in said[0]


def test_a_run_says_once_what_it_has_lost_and_is_the_plain_one_to_rounding():
    problem = Problem(3, 1.0, lambda x: x[:, 0] if x.abs().max() >= 0 else x[:, 1], diffusion=1.0)
    with pytest.warns(IsmartWarning) as said:
        tried = quick(problem, steps=5, compile="always")
    assert [f"branches on a tensor's values, at {__file__}" in str(one.message) for one in said].count(True) == 1
    torch.testing.assert_close(weights_of(tried), weights_of(quick(problem, steps=5, compile="never")))


def test_a_captured_tensor_stays_live_and_a_changed_number_is_noticed():
    weight, factor, x = torch.ones(3), [1.0], torch.arange(3.0)
    stager = Stager(repeatable=True)
    staged = stager.stage("line", lambda x: x * weight * factor[0])
    for _ in range(4):
        weight += 1
        assert torch.equal(staged(x), x * weight)
    assert stager.recorded["line"] == 1
    factor[0] = 2.0
    assert torch.equal([staged(x) for _ in range(5)][-1], 2 * x * weight) and "line" in stager.refused


def test_a_function_that_writes_is_checked_and_writes_once_a_call():
    total, factor, stager = torch.zeros(2), [1.0], Stager(repeatable=True)
    staged = stager.stage("sum", lambda x: [total[1:].add_(factor[0] * x)][1:])
    for calls in range(1, 9):
        staged(torch.ones(1))
        assert total.tolist() == [0, calls] and not stager.refused
    factor[0] = 3.0
    staged(torch.ones(1))
    assert total.tolist() == [0, 11] and "sum" in stager.refused


MATRIX, ORDER = torch.eye(3), torch.tensor([2, 0, 1])
HABITS = {
    "to": lambda x: x @ MATRIX.to(x),
    "expanded": lambda x: MATRIX.expand(len(x), 3, 3).to(x.device),
    "literal": lambda x: x * torch.tensor([1.0, 2.0, 3.0]).to(x),
    "made on the host": lambda x: x * torch.arange(3).float().sqrt().to(x.device),
    "number": lambda x: x * float(MATRIX[0, 0]),
    "index": lambda x: x[:, ORDER],
    "solve": lambda x: torch.linalg.solve(x[:, None] * x[:, :, None] + MATRIX.to(x), x),
    "mask": filled,
}


@pytest.mark.parametrize("habit", HABITS)
def test_off_the_cpu_a_habit_leaves_no_copy_from_the_host_and_no_wait_in_the_graph(habit):
    recording = record(lambda x: [HABITS[habit](x)], [torch.ones(4, 3, device="meta")])[1]
    assert recording.fault is None and all(part.is_meta or not part.ndim for part in recording.captured)
    names = [str(node.target) for node in recording.graph.nodes]
    assert not any(sign in name for name in names for sign in ("check_errors", "index_put", "_to_copy", "_local"))


def test_one_file_has_all_private_calls_to_torch():
    def is_private(name):
        return any(word.startswith("_") and not word.endswith("__") for word in name.split("."))

    found = set()
    for path in (ROOT / "ismart_dist").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            names = [ast.unparse(node)] if isinstance(node, ast.Attribute) else []
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names]
            for name in names:
                ours = name.startswith(("torch.", "dist.", "aten.", "fx.", "nn.", "Tensor."))
                if (ours and (is_private(name) or "experimental" in name or ".jit" in name)) or "._version" in name:
                    found.add(path.name)
    assert found == {"private.py"}
