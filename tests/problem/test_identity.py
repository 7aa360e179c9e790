"""A changed problem, or a changed network, is told from the same one."""

import dataclasses
import inspect
import json
import re

import numpy as np
import pytest
import torch
from helpers import quick
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from ismart_dist import (
    Action,
    Control,
    Decision,
    Event,
    InputError,
    Jumps,
    Operator,
    Population,
    Problem,
    Reflecting,
    Regimes,
    Stopping,
    domains,
    load,
    regions,
)
from ismart_dist.problem.identity import changed_parts

pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")
USUAL = {"dim": 2, "horizon": 10.0, "terminal": 1.0, "diffusion": 1.0, "region": regions.Point(0.5)}
STEERED = {"diffusion": lambda x, a: a[:, :1] * x}
STATIONARY = {"horizon": None, "terminal": None}
WALLED = {"domain": domains.Ball(3.0), "boundary": 0.0}


def differences(first, second):
    stored, given = (Problem(**USUAL | changes).fingerprint() for changes in (first, second))
    return changed_parts(json.loads(json.dumps(stored)), given)


def kick(size):
    return lambda x, generator: size * torch.randn(x.shape, generator=generator)


def pair(name, first, second, **others):
    return {name: first} | others, {name: second} | others


FIELDS = {
    "dim": pair("dim", 2, 3),
    "horizon": pair("horizon", 10.0, 10.001),
    "terminal": pair("terminal", 1.0, 0.0),
    "diffusion": pair("diffusion", [[1.0, 0.5], [0.0, 1.0]], [[1.0, 0.0], [0.5, 1.0]]),
    "diffusion.apply": pair("diffusion", Operator(lambda dw: dw), Operator(lambda dw: dw.flip(1))),
    "diffusion.noise_dim": pair("diffusion", *(Operator(lambda dw: dw[:, :2], size) for size in (2, 3))),
    "drift": pair("drift", None, [0.0, 1e-9]),
    "source": pair("source", None, lambda u: u),
    "region": pair("region", regions.Box(0, 1), regions.Line(0, 1)),
    "domain": pair("domain", domains.Ball(3.0), domains.Ball(3.0, 0.1), boundary=0.0),
    "boundary": pair("boundary", 0.0, Reflecting(), domain=domains.Ball(3.0)),
    "boundary.flux": pair("boundary", Reflecting(), Reflecting(flux=1.0), domain=domains.Ball(3.0)),
    "boundary.rate": pair("boundary", Reflecting(), Reflecting(rate=1.0), domain=domains.Ball(3.0)),
    "jumps.rate": pair("jumps", Jumps(1.0, kick(1)), Jumps(2.0, kick(1))),
    "jumps.displacement": pair("jumps", Jumps(1.0, kick(1)), Jumps(1.0, kick(1.001))),
    "events.times": pair("events", Event([1, 2], lambda u: u + 1), Event([1, 2, 2], lambda u: u + 1)),
    "events.value": pair("events", *(Event([1, 2, 3], lambda t, u, c=c: u + c * (t == 2)) for c in (1, 2))),
    "stopping.payoff": pair("stopping", Stopping(0.0), Stopping(0.1)),
    "stopping.dates": pair("stopping", Stopping(0.0, [5.0]), Stopping(0.0, [5.0, 10.0])),
    "stopping.minimise": pair("stopping", Stopping(0.0, [0.5]), Stopping(0.0, [0.5], True)),
    "control.size": pair("control", Control(1, None, 0.1, 0.3), Control(2, None, 0.1, 0.3), **STEERED),
    "control.cost": pair("control", Control(1, None, 0.1, 0.3), Control(1, 1.0, 0.1, 0.3), **STEERED),
    "control.low": pair("control", Control(1, None, 1e8, 1e9), Control(1, None, 2e8, 1e9), **STEERED),
    "control.high": pair("control", Control(1, None, 0.1, 1e8), Control(1, None, 0.1, 1e9), **STEERED),
    "control.maximise": pair("control", Control(1, None, 0.1, 0.3), Control(1, None, 0.1, 0.3, True), **STEERED),
    "boundary.direction": pair(
        "boundary", Reflecting(), Reflecting(direction=lambda x: -2 * x), domain=domains.Ball(3.0)
    ),
    "boundary[0].mask": pair(
        "boundary", *([(lambda x, c=c: x[:, 0] > c, 1.0), (None, 0.0)] for c in (0, 1)), domain=domains.Ball(3.0)
    ),
    "boundary[1].data": pair(
        "boundary",
        *([(lambda x: x[:, 0] > 0, 1.0), (None, one)] for one in (0.0, Reflecting())),
        domain=domains.Ball(3.0),
    ),
    "events.move": pair("events", *(Event([1], move=lambda x, c=c: x - c) for c in (1, 2))),
    "events.actions": pair("events", *(Decision([1], [Action(), Action(c)]) for c in (1.0, 2.0))),
    "events.minimise": pair("events", *(Decision([1], [Action(), Action(1.0)], sign) for sign in (False, True))),
    "control.choices": pair("control", *(Control(1, choices=[0.1, c, 0.3]) for c in (0.2, 0.25)), **STEERED),
    "ergodic": ({"ergodic": True} | STATIONARY, {"source": lambda u: u} | STATIONARY),
    "components": pair("components", 2, 3),
    "regimes.generator": pair("regimes", *(Regimes([[-c, c], [1, -1]]) for c in (1, 2))),
    "population.initial_region": pair("population", *(Population(regions.Point(c), lambda x: x) for c in (0, 1))),
    "population.statistics": pair("population", *(Population(regions.Point(0), lambda x, c=c: c * x) for c in (1, 2))),
    "population.cooperative": pair(
        "population",
        *(Population(regions.Point(0), lambda x: x, c) for c in (False, True)),
        control=Control(1, None, 0.1, 0.3),
        **STEERED,
    ),
    "parameters": pair("parameters", {"c": (0, 1)}, {"c": (0, 2)}, source=lambda c: c),
}


@pytest.mark.parametrize("field", FIELDS)
def test_a_change_in_any_field_is_named(field):
    changed = differences(*FIELDS[field])
    own = re.match(r"\w+", field)[0]
    assert changed and all(name.startswith(own) or (own, name) == ("ergodic", "source") for name in changed)
    assert any(name.startswith(own) for name in changed)


def test_a_folder_refuses_the_other_sign(tmp_path):
    def solved(minimise):
        stopping = Stopping(0.0, [0.5], minimise)
        return quick(Problem(1, 1.0, 1.0, diffusion=1.0, stopping=stopping), steps=1, out=tmp_path, scheme={"nodes": 2})

    solved(False)
    with pytest.raises(InputError, match="differs in stopping.minimise"):
        solved(True)


def test_those_are_all_the_fields():
    kinds = {"jumps": Jumps, "events": Event, "stopping": Stopping, "control": Control}
    kinds |= {"boundary": Reflecting, "diffusion": Operator, "regimes": Regimes, "population": Population}
    fields = {
        f"{name}.{field.name}"
        for name, kind in [*kinds.items(), ("events", Decision)]
        for field in dataclasses.fields(kind)
    }
    arguments = {name for name in inspect.signature(Problem).parameters if not name.startswith("_")}
    assert fields <= FIELDS.keys() and arguments == {re.match(r"\w+", field)[0] for field in FIELDS}


def test_a_new_field_is_covered_and_changes_no_stored_run_at_its_default():
    fields = [("notice", float, 0.0), ("penalty", object, None)]
    later = dataclasses.make_dataclass("Stopping", fields, bases=(Stopping,), frozen=True)
    assert differences(*pair("stopping", Stopping(0.0), later(0.0))) == []
    assert differences(*pair("stopping", later(0.0), later(0.0, notice=0.1))) == ["stopping.notice"]
    penalties = (later(0.0, penalty=lambda x, c=c: c * x) for c in (3, 4))
    assert differences(*pair("stopping", *penalties)) == ["stopping.penalty"]


def day(t):
    return (t - 1.7).abs() < 1 / 730


def in_numpy(function):
    return lambda t, x: torch.as_tensor(np.asarray(function(t.detach(), x.detach())))


CHANGES = {
    "coupon": lambda c: lambda t, x: (1 + 19 * c) * day(t),
    "coupon, added": lambda c: (lambda t, x: x[:, 0] + day(t)) if c else (lambda t, x: x[:, 0]),
    "coupon, turned": lambda c: (lambda t, x: x[:, 0] + day(t)) if c else (lambda t, x: x[:, 0] - 1.0 * day(t)),
    "narrow band": lambda c: lambda t, x: (3 + c) * ((x[:, 0] - 777).abs() < 0.1),
    "far cap": lambda c: lambda t, x: x[:, 0].clamp(max=1e9 * (1 + c)),
    "far cap, added": lambda c: (lambda t, x: x[:, 0].clamp(max=1e9)) if c else (lambda t, x: x[:, 0]),
    "digital": lambda c: lambda t, x: 1.0 * (x[:, 0] > 1 + c / 100),
    "one of a table": lambda c: lambda t, x: (1.0 + c * (torch.arange(3651) == 17))[(t * 365).long()],
}


@pytest.mark.parametrize("wrap", [lambda function: function, in_numpy])
@pytest.mark.parametrize("name", CHANGES)
def test_a_change_that_few_points_show_is_found(name, wrap):
    if (name, wrap) == ("far cap, added", in_numpy):
        pytest.skip("without a graph, nothing tells that a number is new")
    assert differences(*pair("source", wrap(CHANGES[name](0)), wrap(CHANGES[name](1)))) == ["source"]
    assert differences(*pair("source", wrap(CHANGES[name](1)), wrap(CHANGES[name](1)))) == []


@settings(max_examples=8)
@given(st.sampled_from([1, 3, 20]), st.floats(0.9, 1.1), st.floats(1e-4, 0.1))
def test_only_a_change_beyond_rounding_counts(dim, constant, change):
    def problem(c):
        weights = torch.linspace(1, 2, dim) ** c
        return {"dim": dim, "terminal": lambda x: 1.0 * (x @ weights > 110 * c)}

    assert differences(problem(constant), problem(constant + change)) == ["terminal"]
    assert differences(problem(constant), problem(constant * (1 + 1e-7))) == []


@pytest.mark.parametrize(
    "spellings",
    [
        pair("terminal", lambda x: (x.mean(-1) - 90).relu(), lambda x: torch.clamp(x.sum(1) / 2 - 90.0, min=0)),
        pair("drift", lambda x: 0.2 * 0.5 * x, lambda t, x: x / 10),
        pair("source", lambda t, u: 3 * u.sin() + 5 * t, lambda u, t: 5 * t + 3 * u.sin()),
        pair("source", lambda t, x: x[:, 0] * day(t), in_numpy(lambda t, x: x[:, 0] * day(t))),
        pair("drift", None, [0.0, 0.0]),
        pair("diffusion", 1, np.ones(2)),
        pair("diffusion", lambda dw: dw, Operator(lambda dw: dw, 2)),
        pair("region", None, regions.Gaussian([0, 0], 1)),
        pair("events", Event([2, 1], lambda u: u + 1), [Event(np.array([1.0, 2.0]), lambda u: 1 + u)]),
        pair("control", Control(1, None, 0.1, 0.3), Control(1, 0.0, [0.1], torch.tensor(0.3), np.False_), **STEERED),
    ],
)
def test_another_spelling_is_the_same_problem(spellings):
    assert differences(*spellings) == []


def test_another_release_of_torch_may_use_other_operators():
    stored, given = (Problem(**USUAL | {"source": lambda u, c=c: (c * u).sin()}).fingerprint() for c in (3, 4))
    stored["torch"] = "2.0"
    stored["functions"]["source"] |= {"operators": "others", "own": [0.7]}
    assert changed_parts(stored, Problem(**USUAL | {"source": lambda u: (3 * u).sin()}).fingerprint()) == []
    assert changed_parts(stored, given) == ["source"]


def test_a_rewriting_that_would_change_the_answers_is_refused(untrained, tmp_path):
    def calls(first, second):
        return Problem(1, 1.0, lambda x: (x[:, 0] - first).relu() + (x[:, 0] - second).relu(), diffusion=1.0)

    solution = untrained(calls(0.3, 1.7))
    solution.network.evolved.sites[0].shared += 1
    solution.save(tmp_path)
    with pytest.raises(InputError, match="would not answer as it did"):
        load(tmp_path, calls(1.7, 0.3))


class Core(nn.Module):
    gain = 1.0

    def __init__(self, inputs, outputs, activation=nn.SiLU):
        super().__init__()
        self.frequencies, self.phases = torch.randn(inputs, 8), [torch.rand(8)]
        self.register_buffer("shift", torch.from_numpy(np.random.rand(8)), persistent=False)
        self.layers = nn.Sequential(nn.Linear(8, 8), activation(), nn.Linear(8, outputs))

    def forward(self, z):
        return self.gain * self.layers((z @ self.frequencies + self.phases[0]).sin() * 3 + self.shift * z[:, :1])


def test_a_core_of_ones_own_answers_as_it_did_or_refuses(untrained, tmp_path, monkeypatch):
    problem, x = Problem(**USUAL), [[0.1, 0.2]]
    (solution := untrained(problem, Core)).save(tmp_path)
    with torch.random.fork_rng():
        torch.manual_seed(99)
        assert load(tmp_path, problem, network=Core)(0.0, x) == solution(0.0, x)
    for activation in (nn.Tanh, nn.GELU, lambda: nn.Sequential(nn.SiLU(), nn.Hardtanh(-9, 9))):
        with pytest.raises(InputError, match="another module"):
            load(tmp_path, problem, network=lambda *sizes, activation=activation: Core(*sizes, activation))
    monkeypatch.setattr(Core, "gain", 2.0)
    with pytest.raises(InputError, match="Core.gain"):
        solution(0.0, x)
