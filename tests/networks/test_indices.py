"""The numbers to which a problem's functions reduce x, and the flow of a linear drift."""

import json

import pytest
import torch
from helpers import quick, relative
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import Control, Problem, domains, load, regions
from ismart_dist.errors import StorageError
from ismart_dist.networks import restore_network
from ismart_dist.networks.indices import Index, find_indices
from ismart_dist.training import Settings
from ismart_dist.training.trainer import first_checkpoint

DIM = 6
WEIGHTS = torch.linspace(0.5, 1.5, DIM) / DIM
BOX = regions.Box(0.5, 1.5)
POINTS = BOX.sample(200, DIM)


def problem_with(terminal=0.0, **parts):
    return Problem(DIM, 1.0, terminal, **{"diffusion": 0.1, "region": BOX} | parts)


def indices_of(**parts):
    return [index(POINTS) for index in find_indices(problem_with(**parts).frozen(), POINTS)]


def logs(x):
    return x.clamp(min=1e-6).log()


def first_network(problem, **keys):
    start = first_checkpoint(problem, Settings.from_keys({"steps": 10} | keys), torch.device("cpu"))
    return restore_network(problem, start.spec, start.weights).requires_grad_(False)


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ({"terminal": lambda x: (1 - (logs(x) @ (2 * WEIGHTS)).exp()).relu()}, lambda x: 2 * x.log() @ WEIGHTS),
        ({"source": lambda t, x, u: u * t * x.norm(dim=1)}, lambda x: x.norm(dim=1)),
        ({"drift": lambda x: x.view(-1, 2, 3).mean(2).repeat(1, 3) - x}, lambda x: x.view(-1, 2, 3).mean(2)),
        ({"domain": lambda x: x[:, 1:].prod(1) - 9, "boundary": 0.0}, lambda x: x[:, 1:].prod(1)),
    ],
)
def test_an_index_is_found_in_any_function(parts, expected):
    (found,) = indices_of(**parts)
    torch.testing.assert_close(found, expected(POINTS).view(len(POINTS), -1))


def test_none_has_a_kink_and_none_is_a_function_of_another():
    assert not indices_of(terminal=lambda x: (x - 1).relu().sum(1))
    assert not indices_of(terminal=lambda x: (x - 1).norm(1, 1) + (x - 1).norm(torch.inf, 1))
    assert len(indices_of(terminal=lambda x: x.square().sum(1), source=lambda x: x.norm(dim=1) + x @ WEIGHTS)) == 2


def test_on_a_torus_the_network_stays_periodic():
    problem = problem_with(lambda x: x.sum(1).sin(), domain=domains.Torus(2 * torch.pi))
    assert first_network(problem).indices is None


def test_a_stored_formula_can_call_no_other_operator():
    (index,) = find_indices(problem_with(lambda x: x @ WEIGHTS).frozen(), POINTS)
    assert json.loads(json.dumps(index.formula)) == index.formula
    with pytest.raises(StorageError, match="from_file"):
        Index(index.formula | {"steps": [["from_file", "default", ["any"], {}]]})


def coupled(matrix, terminal=lambda x: x[:, 0] - 2 * x[:, 1], **parts):
    return problem_with(terminal, **{"drift": lambda x: x @ matrix.T + 1} | parts)


@settings(max_examples=6)
@given(st.integers(0, 100), st.sampled_from([0.0, 5.0, 200.0]))
def test_under_a_linear_drift_the_first_network_is_the_mean_of_linear_data(seed, stiffness):
    matrix = torch.randn(DIM, DIM, generator=torch.Generator().manual_seed(seed)) - torch.eye(DIM)
    matrix[0, 0] -= stiffness
    network = first_network(coupled(matrix))
    whole = torch.nn.functional.pad(torch.cat([matrix, torch.ones(DIM, 1)], 1), (0, 0, 0, 1))
    for left in (0.0, 0.003, 0.2, 1.0):
        flow = torch.matrix_exp(left * whole)[:DIM]
        move = network.propagator(torch.full((len(POINTS),), left), POINTS)[0]
        assert (
            relative(network.problem.g(POINTS + move), network.problem.g(POINTS @ flow[:, :-1].T + flow[:, -1])) < 0.01
        )
    assert network.propagator.sizes[0] == 1


def test_a_drift_that_couples_nothing_needs_no_propagator():
    assert first_network(coupled(-torch.diag(WEIGHTS))).propagator is None


CHAIN = 3 * (torch.diag(torch.ones(DIM - 1), 1) - torch.eye(DIM))


def test_a_step_of_g_is_carried_down_a_chain_also_under_a_control():
    def step(x):
        return (x[:, 0] > 1.3).float()

    control = Control(1, lambda a: a.square().sum(1))
    assert first_network(coupled(CHAIN, step, drift=lambda x, a: x @ CHAIN.T + a, control=control)).propagator
    network, x = first_network(coupled(CHAIN, step)), POINTS.clone().requires_grad_()
    slope = torch.autograd.grad(network(torch.zeros(len(x)), x).sum(), x)[0].sum(0)
    assert torch.cosine_similarity(slope, torch.matrix_exp(CHAIN)[0], 0) > 0.99


def test_a_solution_with_both_loads_however_its_functions_are_written_and_is_exported(tmp_path):
    pytest.importorskip("onnxruntime")
    problem = coupled(CHAIN, lambda x: x[:, 0].sin(), source=lambda x: logs(x * x + 3) @ WEIGHTS)
    solution = quick(problem, steps=12, out=tmp_path / "run")
    assert solution.network.propagator is not None and solution.network.indices.outputs == 2
    assert torch.equal(solution(1.0, POINTS), problem.g(POINTS))
    rewritten = coupled(CHAIN, lambda x: x[:, 0].sin(), source=lambda x: (WEIGHTS * logs(3 + x * x)).sum(1))
    torch.testing.assert_close(load(tmp_path / "run", rewritten)(0.3, POINTS), solution(0.3, POINTS))
    solution.export(tmp_path / "u.onnx")  # which compares the file with the network
    assert (tmp_path / "u.onnx").stat().st_size
