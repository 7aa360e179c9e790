"""Bad arguments and files get a clear error, and a message blames only what the problem has."""

import numpy as np
import pytest
import torch
from helpers import long, quick, small_problem
from torch.overrides import TorchFunctionMode

from ismart_dist import (
    DivergenceError,
    InputError,
    IsmartWarning,
    Problem,
    ProblemError,
    Stopping,
    StorageError,
    domains,
    load,
    regions,
)
from ismart_dist.files import read_tensors, write_tensors
from ismart_dist.storage.formats import FORMAT

X = [[0.3]]


def payoff(x):
    return (1 - x[:, 0]).relu()


@pytest.fixture(scope="module")
def option():
    return quick(Problem(1, 1.0, payoff, diffusion=0.3, stopping=Stopping(payoff, [0.5])), steps=2)


@pytest.mark.parametrize("query", ["verify", "bounds", "simulate"])
@pytest.mark.parametrize(
    "given", [{"seed": -1}, {"seed": 0.5}, {"seed": None}, {"paths": 10**10}, {"paths": 1}, {"paths": "9"}]
)
def test_a_bad_count_is_refused(option, query, given):
    with pytest.raises(InputError, match=f"`{next(iter(given))}` must be a whole number from"):
        getattr(option, query)(0.0, X, **given)


@pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")
@pytest.mark.parametrize(("query", "field"), [("verify", "value"), ("bounds", "lower"), ("simulate", "value")])
@pytest.mark.long
def test_numpy_counts_no_points_and_times_beyond_the_horizon(option, query, field):
    ask = getattr(option, query)
    assert getattr(ask(0.9, X, paths=np.int64(8), seed=np.uint8(3)), field) == getattr(
        ask(0.9, X, paths=8, seed=3), field
    )
    assert getattr(ask(0.0, np.zeros((0, 1))), field).shape == (0,)
    assert getattr(ask(1.0, X, paths=4), field) == pytest.approx(0.7)
    with pytest.warns(IsmartWarning, match=r"outside \[0, T\]"):
        assert getattr(ask([-0.1, 1.5], X * 2, paths=4), field).shape == (2,)


@pytest.mark.parametrize("key", ["network", "stepping", "fingerprint", "origin", "summary"])
def test_a_solution_whose_header_lacks_a_key_is_called_damaged(option, key, tmp_path):
    option.save(tmp_path)
    tensors, facts = read_tensors(path := tmp_path / "solution.safetensors", FORMAT)
    write_tensors(path, tensors, {name: value for name, value in facts.items() if name != key})
    with pytest.raises(StorageError, match=f"damaged.*`{key}`"):
        load(tmp_path, option.problem)


def test_should_stop_works_in_batches():
    class Largest(TorchFunctionMode):
        numbers = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            self.numbers = max(self.numbers, result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    dated = Problem(1, 1.0, payoff, diffusion=0.3, stopping=Stopping(payoff, np.arange(1, 8) / 8))
    solution, x = quick(dated, steps=1), torch.zeros(50_000, 1)
    with Largest() as largest:
        solution.should_stop(0.5, x)
    assert largest.numbers < 5 * len(x)


def test_a_divergence_does_not_blame_a_source_that_is_absent():
    with pytest.raises(DivergenceError, match="optimizer.rate") as caught:
        problem = Problem(2, 1.0, lambda x: x.sum(-1).sin(), diffusion=1.0)
        quick(problem, steps=60, method="II", settings={"optimizer.rate": 1e12, "batch.paths": 1})
    assert "source" not in str(caught.value)


@pytest.mark.parametrize(
    ("parts", "blamed", "spared"),
    [
        ({"source": lambda u: -0.1 * u}, "does not grow with u", "boundary"),
        long({"domain": domains.Ball(5.0), "boundary": 1.0}, "reach the boundary", "source"),
    ],
)
def test_paths_that_do_not_end_are_blamed_on_what_the_problem_has(parts, blamed, spared):
    problem = Problem(1, None, drift=lambda x: -20 * x, diffusion=0.1, region=regions.Box(-1, 1), **parts)
    with pytest.raises(ProblemError, match=blamed) as caught:
        quick(problem, steps=1)
    assert spared not in str(caught.value)


@pytest.mark.filterwarnings("error:.*far outside")
@pytest.mark.long
def test_a_solution_serves_quietly_in_another_source(tmp_path):
    """u = x, and so v = (1 − t)·x, on a narrow region that the outer paths leave."""
    linear = Problem(1, 1.0, lambda x: x[:, 0], diffusion=0.1, region=regions.Box(-1, 1))
    inner = quick(linear, steps=1, optimizer={"rate": 1e-9})
    source = lambda t, x: -inner(t, x) * inner.gradient(t, x)[:, 0]
    outer = quick(problem := Problem(1, 1.0, 0.0, diffusion=2.0, source=source, region=regions.Box(-1, 1)), steps=12)
    x = torch.linspace(-1, 1, 5)[:, None]
    check = outer.verify(0.0, x, paths=256)
    assert ((check.value - x[:, 0]).abs() < 3 * check.stderr).all() and check.stderr.max() < 0.1
    outer.save(tmp_path)
    assert torch.equal(load(tmp_path, problem)(0.0, x), outer(0.0, x))
    with pytest.raises(IsmartWarning, match="far outside"):
        inner(0.0, [[50.0]])


@pytest.mark.parametrize(("answer", "stops"), [(np.True_, True), (torch.tensor(True), True), (1, False)])
def test_a_callback_stops_the_run_with_any_kind_of_true(answer, stops):
    assert (quick(small_problem(), steps=15, callback=lambda progress: answer).summary["steps"] < 15) == stops
