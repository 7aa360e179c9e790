"""Functions as graphs: what they mean, what they prove, and what is refused."""

import math
import pickle
from functools import partial

import numpy as np
import pytest
import torch

from ismart_dist import Control, Event, Jumps, Problem, ProblemError, Stopping, domains, regions
from ismart_dist.problem.continuity import has_pathwise_gradient

MATRIX = torch.eye(3) + 0.1
SPARSE = MATRIX.to_sparse()


def make(**changes):
    return Problem(**{"dim": 3, "horizon": 1.0, "terminal": lambda x: x.sum(-1), "diffusion": 1.0} | changes)


def by_columns(x):
    out = torch.zeros(len(x), 3)
    for k in range(3):
        out[:, k] = x[:, k - 1].sin()
    out[:, :2] += x[:, 1:]
    return out


def downhill(x):
    with torch.enable_grad():
        leaf = x if x.requires_grad else x.detach().requires_grad_()
        return -torch.autograd.grad(leaf.pow(4).sum(), leaf, create_graph=True)[0]


TRACED = {
    "by columns": by_columns,
    "autograd within": downhill,
    "transposed": lambda x: (MATRIX @ x.T).T,
    "flattened": lambda x: x.reshape(-1).tanh().view(len(x), -1),
    "own entry": lambda x: x * x[torch.arange(len(x)), x.argmax(1)][:, None],
    "shape of a row": lambda x: x + torch.ones_like(x[0]),
    "sparse": lambda x: torch.sparse.mm(SPARSE.to(x.dtype), x.T).T,
    "eigenvalues": lambda x: torch.linalg.eigvalsh(x.diag_embed() + MATRIX),
    "detached": lambda x: x * x.detach(),
    "distribution": lambda x: torch.distributions.Normal(x, 1.0).cdf(2 * x),
}
UNTRACED = {
    "branch": lambda x: x if x.isfinite().all() else -x,
    "NumPy": lambda x: torch.from_numpy(np.sin(x.detach().numpy())),
    "loop": lambda x: torch.stack([row.cumsum(0) for row in x]),
    "no_grad": torch.no_grad()(lambda x: x.sin()),
    "in batches": lambda x: torch.cat([part.sin() for part in x.split(16)]),
    "list": lambda x: x * torch.tensor([2.0] * len(x))[:, None],
}


@pytest.mark.parametrize("name", TRACED | UNTRACED)
def test_a_frozen_function_gives_the_values_and_slopes_of_the_live_one(name):
    live = make(drift=(TRACED | UNTRACED)[name])
    frozen = pickle.loads(pickle.dumps(live.frozen()))
    assert bool(frozen.drift.graphs) == (name in TRACED), frozen.drift.untraced
    for rows, dtype in [(1, torch.float32), (3, torch.float64), (40, torch.float32)]:
        x = regions.Gaussian().sample(rows, 6, dtype=dtype).requires_grad_()  # its first half is not contiguous
        values = [problem.drift(x[:, :3]) for problem in (live, frozen)]
        torch.testing.assert_close(*values)
        if values[0].requires_grad:
            torch.testing.assert_close(*(torch.autograd.grad(value.square().sum(), x) for value in values))


def test_an_error_in_a_graph_names_the_function_and_the_line():
    problem = make(source=lambda x: MATRIX[0][(x[:, 0].abs() / 50).long()]).frozen()
    with pytest.raises(IndexError) as caught:
        problem.f(None, torch.full((2, 3), 500.0), None, None)
    assert __file__ in caught.value.__notes__[0] and "`source`" in caught.value.__notes__[1]


MIXING = {
    "drift": lambda x: x.mean(0) - x,
    "drift, only far away": lambda x: x.clamp(max=1e6 + x.mean()),
    "drift, in NumPy": lambda x: torch.from_numpy(x.detach().numpy().mean(0)) - x,
    "drift, rolled": lambda x: x.roll(1),
    "drift, rolled far away": lambda x: (x.roll(1, 0) - 1e9).relu(),
    "drift, by the first time": lambda t, x: x * t[0].item(),
    "source": lambda u: u - u.mean(),
    "source, by its length": lambda x: x.sum(-1) / len(x),
    "source, as a number": lambda x: x.mean().item(),
    "terminal": lambda x: x.softmax(0)[:, 0],
    "diffusion": lambda x: 1 + (x - x.median(0).values).abs(),
    "events": [Event(0.5, lambda u: u / u.std())],
    "stopping": Stopping(lambda x: x[:, 0].sort().values),
    "jumps": Jumps(1.0, lambda x, generator: x.mean(0) - x + torch.randn(x.shape, generator=generator)),
}


@pytest.mark.parametrize("name", MIXING)
def test_a_function_that_mixes_its_rows_is_refused(name):
    part = name.partition(",")[0]
    with pytest.raises(ProblemError, match=f"`{part}.*` mixes its rows"):
        make(**{part: MIXING[name]}).frozen()


def test_random_numbers_are_no_mixing():
    def many(x, generator):
        return torch.poisson(x.abs() + 1, generator=generator)

    make(source=lambda x: x[:, 0] + torch.randn(len(x)), jumps=Jumps(1.0, many)).frozen()


def coupon(x, u):
    paid = u.clone()
    paid[x[:, 0] > 0] = 0.0
    paid += 1
    return paid


LINEAR = [
    lambda u: 0.05 * u,
    lambda t, x, u: (t + x[:, 0].sin()) * u - x.square().sum(-1),
    lambda x, u: u * (x[:, 0] > 90),
    lambda x, u: torch.where(x[:, 0] > 1, x[:, 1].relu(), u),
    lambda x, u: (u[:, None] * x).sum(-1) / (1 + x[:, 0] ** 2),
    lambda x, u: torch.lerp(u, x[:, 0], x[:, 1].sigmoid()),
    coupon,
]
NONLINEAR = [
    lambda t, u: 2 * t * u * u,
    lambda u: u.clamp(max=1e9),
    lambda x, u: torch.where(x[:, 0] > 50, u.square(), u),
    lambda u: u * (u > -1e6),
    lambda t, u: u + (t - 0.9).relu() * u.sin(),
    lambda u: 1 / (u + 1e3),
    lambda u: u if u.isfinite().all() else u * u,
]


@pytest.mark.parametrize("function", LINEAR + NONLINEAR)
def test_linearity_in_u_is_proved_or_denied(function):
    for changes, name in [({"source": function}, "`source`"), ({"events": Event(0.5, function)}, "`events[0]")]:
        part = make(**changes).nonlinear_part()
        assert part is None if function in LINEAR else part.startswith(name)


@pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")
def test_simulate_refuses_a_source_that_is_linear_only_at_the_start(untrained):
    with pytest.raises(ValueError, match="linear in u"):
        untrained(make(terminal=1.0, source=NONLINEAR[0])).simulate(0.0, [[0.0, 0.0, 0.0]], paths=4)


def test_a_default_beside_a_parameter_of_its_name_is_refused():
    def call(x, strike):
        return (x[:, 0] - strike).relu()

    for terminal in (partial(call, strike=100), lambda x, strike=100: call(x, strike)):
        with pytest.raises(ProblemError, match="also one of the `parameters`"):
            make(terminal=terminal, source=lambda strike: strike, parameters={"strike": (80, 120)})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"diffusion": lambda dw: dw.clamp(-5, 5)}, "not linear"),
        (
            {"diffusion": lambda x, dw: dw * dw.abs().sum(1, keepdim=True).sign() * (dw[:, :1] * dw[:, 1:2]).sign()},
            "not l",
        ),
        ({"terminal": lambda x: 1.0 * ((x[:, 0] - 0.5).abs() < 0.01), "domain": domains.Torus(1.0)}, "not repeat"),
        (
            {"terminal": 0.0, "source": lambda t, x: (t - 0.95).relu() * x[:, 0], "domain": domains.Torus(1.0)},
            "not rep",
        ),
    ],
)
def test_a_fault_that_three_points_would_miss_is_found(changes, words):
    with pytest.raises(ProblemError, match=words):
        make(**changes)


def test_a_jump_beyond_the_trial_paths_rules_out_their_derivatives():
    ends = regions.Gaussian().sample(64, 3)
    for level, smooth in [(4.0, False), (-math.inf, True)]:
        problem = make(terminal=lambda x, level=level: x[:, 1] + (x[:, 0] > level)).frozen()
        assert has_pathwise_gradient(problem, 0 * ends[:, 0], 0 * ends, ends) == smooth


@pytest.mark.parametrize(
    ("diffusion", "rows"),
    [
        (lambda x, a: 1 + a * (x - 50).relu(), [0, 1, 2]),
        (lambda t, a: 1 + a[:, 0] * (t > 0.95), [0, 1, 2]),
        (lambda x, a: torch.cat([x[:, :2], a * x[:, 2:]], 1), [2]),
        (lambda a: 1 + a * torch.tensor([0.0, 1.0, 0.0]), [1]),
        (lambda a, dw: torch.stack([(a * dw).sum(1), dw[:, 1], dw[:, 2]], 1), [0]),
    ],
)
def test_every_row_of_noise_that_the_control_may_set_counts(diffusion, rows):
    problem = make(diffusion=diffusion, control=Control(1, low=0.1, high=0.3), region=regions.Point(0.0))
    assert problem.control.rows.tolist() == rows
