"""A solution is a value: nothing that a user's function captured can change it."""

import copy
import os
import pickle
import subprocess
import sys
import threading
from functools import partial

import numpy as np
import pytest
import torch
from helpers import quick
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist import Control, InputError, Jumps, Problem, ProblemError, load, regions
from ismart_dist.problem.identity import changed_parts

STRIKE = 90.0
SPOT = torch.tensor([[100.0]])
DISCOUNTED = {"diffusion": 1.0, "source": lambda u: u}
"""A control problem with these needs no shooting, which is slow."""


class Terms:
    strike = 90.0


def option(payoff):
    return Problem(1, 1.0, payoff, diffusion=lambda x: 0.2 * x, region=regions.Point(100.0))


def call_on_the_global(x):
    return (x[:, 0] - STRIKE).relu()


@pytest.mark.filterwarnings("ignore:This run")
def test_captured_things_cannot_change_a_solution(monkeypatch, tmp_path, untrained):
    strike, tensor, array, table = 90.0, torch.tensor(90.0), np.array([90.0]), {"strike": 90.0}
    module = torch.nn.Linear(1, 1)
    module.load_state_dict({"weight": torch.ones(1, 1), "bias": torch.tensor([-90.0])})
    payoffs = [
        lambda x: (x[:, 0] - strike).relu(),
        lambda x: (x[:, 0] - tensor).relu(),
        lambda x: (x[:, 0] - array[0]).relu(),
        lambda x: (x[:, 0] - table["strike"]).relu(),
        lambda x: module(x).relu(),
        call_on_the_global,
        lambda x: call_on_the_global(x),
    ]
    solutions = [untrained(option(payoff)) for payoff in payoffs[:4] + payoffs[5:]] + [
        quick(option(payoffs[4]), steps=3)
    ]
    before = [solution(0.0, SPOT) for solution in solutions]
    assert module.weight.grad is None
    strike = array[0] = table["strike"] = 110.0
    tensor.fill_(110.0)
    module.bias.data.fill_(-110.0)
    monkeypatch.setattr(sys.modules[__name__], "STRIKE", 110.0)
    for index, (solution, value) in enumerate(zip(solutions, before)):
        assert torch.equal(solution(0.0, SPOT), value)
        solution.save(tmp_path / str(index))
        assert torch.equal(load(tmp_path / str(index), option(lambda x: (x[:, 0] - 90).relu()))(0.0, SPOT), value)


def test_a_class_attribute_cannot_change_a_traced_solution(monkeypatch, untrained):
    control = Control(1, lambda a: Terms.strike * a[:, 0] ** 2)
    steered = untrained(Problem(1, 1.0, lambda x: x[:, 0] ** 2, drift=lambda a: a, control=control, **DISCOUNTED))
    far = untrained(Problem(1, 1.0, lambda x: (x[:, 0] - Terms.strike).relu(), diffusion=90.0, region=regions.Point(0)))
    before = steered.control(0.0, SPOT / 100), far(0.0, SPOT)
    monkeypatch.setattr(Terms, "strike", 110.0)
    assert (steered.control(0.0, SPOT / 100), far(0.0, SPOT)) == before


def branching(function):
    """No graph can hold it."""
    return lambda x: function(x) if x.isfinite().all() else x[:, 0]


class Digital:
    def __call__(self, x):
        return 1.0 * (x[:, 0] > Terms.levels["far"][0])


def test_what_can_be_neither_traced_nor_copied_is_watched(monkeypatch, tmp_path, untrained):
    lock, strikes = threading.Lock(), [1e7]
    monkeypatch.setattr(Terms, "levels", {"far": torch.tensor([1e7])}, raising=False)
    monkeypatch.setenv("A_STRIKE", "90")
    payoffs = [
        lambda x: (x[:, 0] - Terms.strike).relu(),
        Digital(),
        lambda x: (x[:, 0] > strikes[0]) * 1.0 + lock.locked(),
        lambda x: (x[:, 0] - float(os.environ["A_STRIKE"])).relu(),
    ]
    solutions = [untrained(option(branching(payoff))) for payoff in payoffs]
    in_source = untrained(Problem(1, 1.0, 0.0, diffusion=1.0, source=branching(Digital())))
    copied = untrained(option(branching(lambda x: x[:, 0] + strikes[0])))
    before = [solution(0.0, SPOT) for solution in (copied, *solutions)]
    monkeypatch.setattr(Terms, "strike", 110.0)
    monkeypatch.setenv("A_STRIKE", "110")
    Terms.levels["far"] += 1
    strikes[0] += 1
    assert copied(0.0, SPOT) == before[0]
    for solution in solutions:
        with pytest.raises(ProblemError, match="`terminal` has changed"):
            solution(0.0, SPOT)
    for use in (lambda: in_source.verify(0.0, [[0.0]]), lambda: in_source.save(tmp_path)):
        with pytest.raises(ProblemError, match="`source` has changed"):
            use()


def test_a_function_may_count_its_calls(monkeypatch, untrained):
    def counting(x):
        Terms.calls.append(len(x))
        return x[:, 0]

    monkeypatch.setattr(Terms, "calls", [], raising=False)
    solution = untrained(option(branching(counting)))
    assert solution(0.0, SPOT) == solution(0.0, SPOT)


def test_a_solve_takes_the_values_of_its_own_time(untrained):
    strike = weight = 1.0
    control = Control(1, lambda a: (a[:, 0] / weight) ** 2)
    problem = Problem(
        1, 1.0, lambda x: (x[:, 0] - strike).relu(), drift=lambda a: a / weight, control=control, **DISCOUNTED
    )
    strike, weight = 0.5, 1e6
    assert untrained(problem)(1.0, [[2.0]]) == 1.5 and problem.frozen().control.minimiser.width > 1e4


@pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")
def test_a_callback_cannot_change_the_equation(monkeypatch):
    def solved(source, new):
        monkeypatch.setattr(Terms, "strike", 1.0)
        problem, change = Problem(1, 1.0, 0.0, diffusion=1.0, source=source), partial(setattr, Terms, "strike", new)
        return quick(problem, steps=4, scheme={"nodes": 2}, callback=lambda progress: change())(0.0, [[0.0]])

    assert solved(lambda: Terms.strike, 3.0) == solved(lambda: Terms.strike, 1.0)
    with pytest.raises(ProblemError, match="`source` has changed.*Terms.strike"):
        solved(branching(lambda x: Terms.strike + 0 * x[:, 0]), 3.0)


def test_a_solution_with_lambdas_goes_to_another_process():
    strike, weights = 90.0, torch.ones(1, dtype=torch.float64)
    solution = quick(option(lambda x: (x @ weights - strike).relu()), steps=3)
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)(0.0, [[100.0]])[0])"
    done = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(solution), capture_output=True, check=True)
    assert float(done.stdout) == solution(0.0, [[100.0]])[0] == copy.deepcopy(solution)(0.0, [[100.0]])[0]


def test_a_digital_with_another_strike_does_not_resume(tmp_path):
    quick(option(lambda x: (x[:, 0] > 110).float()), steps=2, out=tmp_path)
    with pytest.raises(InputError, match="differs in terminal"):
        quick(option(lambda x: (x[:, 0] > 132).float()), steps=2, out=tmp_path)


FAMILIES = {
    "far call": ("terminal", lambda c: lambda x: (x.amax(-1) - 300 * c).relu()),
    "one weight": ("terminal", lambda c: lambda x: x.sum(-1) + c * x[:, -1]),
    "date": ("source", lambda c: lambda t: 1.0 * (t > 0.4 * c)),
    "pulse": ("source", lambda c: lambda t: c * ((t - 0.7).abs() < 0.002)),
    "threshold in u": ("source", lambda c: lambda u: 1.0 * (u > 130 * c)),
    "clipped control": ("source", lambda c: lambda du: du.clamp(-c, c).square().sum(-1)),
    "local volatility": ("diffusion", lambda c: lambda x: 0.2 * x.clamp(max=250 * c)),
    "jump size": ("jumps", lambda c: Jumps(1.0, lambda x, generator: c * torch.randn(x.shape, generator=generator))),
    "digital without a graph": ("terminal", lambda c: branching(lambda x: (x.mean(-1) > 110 * c).float())),
}


@settings(max_examples=20)
@given(st.sampled_from(list(FAMILIES)), st.sampled_from([1, 3, 20]), st.floats(0.9, 1.1), st.floats(1e-3, 0.1))
def test_small_changes_to_a_problem_change_its_fingerprint(family, dim, constant, change):
    name, make = FAMILIES[family]

    def marks(c):
        parts = {"terminal": lambda x: x.mean(-1), "diffusion": 1.0, name: make(c)}
        return Problem(dim, 1.0, region=regions.Point(100.0), **parts).fingerprint()

    first = marks(constant)
    assert [part.partition(".")[0] for part in changed_parts(first, marks(constant + change))] == [name]
    assert changed_parts(first, marks(constant * (1 + 1e-9))) == []


def fills(x, matrix):
    out = torch.zeros(x.shape)
    out[:, 0] = (x @ matrix)[:, 1] + 1
    out[:, 1] += (x @ matrix)[:, 0]
    out[:, 2].add_(x[:, 2])
    return out


def writes_into_its_argument(x, matrix):
    x -= 1
    return x @ matrix


def needs_float64(x, matrix):
    return ((x @ matrix).double() + 1e9) - 1e9


@pytest.mark.parametrize("function", [fills, writes_into_its_argument, needs_float64])
@pytest.mark.parametrize(("given", "captured"), [(torch.float64, torch.float32), (torch.float32, torch.float64)])
def test_a_mix_of_dtypes_leaves_a_functions_meaning_alone(function, given, captured):
    matrix, x = torch.eye(3, dtype=captured), torch.arange(6.0, dtype=given).view(2, 3)
    problem = Problem(3, 1.0, 0.0, diffusion=1.0, drift=lambda x: function(x, matrix))
    for _ in range(2):  # the second call knows what torch refuses
        assert problem.mu(x[:, 0], x).tolist() == function(x.clone(), matrix.to(given)).tolist()
    assert x.flatten().tolist() == [0, 1, 2, 3, 4, 5]


def test_a_drift_that_fills_a_tensor_is_solved_in_float64():
    matrix = torch.eye(3)

    def drift(x):
        out = torch.zeros(x.shape)
        out[:, 0] = (x @ matrix)[:, 1] + 1
        return out

    solution = quick(Problem(3, 1.0, lambda x: x[:, 0], diffusion=1.0, drift=drift), steps=100, dtype="float64")
    assert solution(0.0, [[0.0, 0.0, 0.0]])[0] == pytest.approx(1, abs=0.03)
