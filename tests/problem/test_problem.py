import math

import numpy as np
import pytest
import torch
from helpers import quick
from hypothesis import given
from hypothesis import strategies as st

from ismart_dist import Jumps, Operator, Problem, ProblemError, domains, regions
from ismart_dist.problem.identity import changed_parts

SIGMA = torch.tensor([[1.0, 0.5], [0.0, 2.0], [0.3, 0.1]])


def make(**changes):
    return Problem(**{"dim": 3, "horizon": 1.0, "terminal": lambda x: x.sum(-1), "diffusion": 1.0} | changes)


@pytest.mark.parametrize(
    ("given", "matrix"),
    [
        (2.0, 2 * torch.eye(3)),
        ([1.0, 2.0, 3.0], torch.diag(torch.tensor([1.0, 2.0, 3.0]))),
        (SIGMA.numpy(), SIGMA),
        (lambda u: u, 2 * torch.eye(3)),
        (lambda u: u[:, None], 2 * torch.eye(3)),
        (lambda x: 3 * x, 3 * torch.eye(3)),
        (lambda t: SIGMA.expand(len(t), 3, 2), SIGMA),
        (Operator(lambda dw: dw @ SIGMA.T, noise_dim=2), SIGMA),
    ],
)
def test_every_form_of_diffusion_acts_as_its_matrix(given, matrix):
    diffusion, x = make(diffusion=given).diffusion, torch.ones(4, 3)
    act = diffusion.at(torch.zeros(4), x, torch.full((4,), 2.0))
    noise = torch.arange(4.0 * matrix.shape[1]).view(4, -1)
    torch.testing.assert_close(act(noise), noise @ matrix.T)
    torch.testing.assert_close(diffusion.variance_along(act, x), (x @ matrix).square().sum(-1))


@pytest.mark.parametrize("drift", [2.0, [2.0, 2.0, 2.0], lambda u: u, lambda x, scale=2: scale * x, lambda du: du])
def test_every_form_of_drift(drift):
    x = torch.ones(3, 3)
    torch.testing.assert_close(make(drift=drift).mu(torch.zeros(3), x, 2 * x[:, 0], 2 * x), 2 * x)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"terminal": lambda x: x}, "`terminal` returned shape"),
        ({"terminal": lambda x: x.sum(0)}, "`terminal` returned shape"),
        ({"terminal": lambda x: np.sin(x).sum(-1)}, "`terminal` failed.*torch operations"),
        ({"terminal": lambda x: x.detach().sum(-1)}, "hides its derivative"),
        ({"terminal": lambda x: x.max(-1)}, "amax"),
        ({"drift": lambda x: torch.eye(3) @ x}, "x @ A.T"),
        ({"drift": lambda x: np.ones(3) * x}, "torch.as_tensor"),
        ({"diffusion": lambda t: torch.eye(3)}, "dw @ S.T"),
        ({"domain": regions.Box(0, 1), "boundary": 0.0}, "not regions.Box"),
        ({"source": lambda z: z.sum(-1)}, "not the z"),
        ({"source": lambda u: u * math.nan}, "`source` is not finite at u ="),
        ({"drift": lambda t, x: t * x}, r"t\[:, None\]"),
        ({"drift": [1.0, 2.0]}, "`drift` has shape"),
        ({"diffusion": math.inf}, "`diffusion` holds a value that is not finite"),
        ({"diffusion": lambda dw: dw + 1}, "not linear"),
        ({"dim": 10**8}, "from 1 to 10,000,000"),
        ({"horizon": -1}, "`horizon` must be one positive"),
        ({"region": regions.Point([1.0, 2.0])}, "Point.x"),
        ({"domain": domains.Ball(1.0)}, "no data on it"),
        ({"domain": domains.Ball(1.0), "boundary": 0.0, "region": regions.Point(3.0)}, "reaches outside"),
        ({"domain": domains.Torus(1.0)}, "does not repeat"),
        ({"horizon": None, "terminal": None}, "an exit or a discount"),
        ({"jumps": Jumps(-1.0, lambda x, generator: x)}, "`jumps.rate` is negative"),
        ({"jumps": Jumps(1.0, lambda x, generator: torch.randn_like(x))}, "global random state"),
    ],
)
def test_bad_problems_name_the_cause(changes, words):
    with pytest.raises(ProblemError, match=words):
        make(**changes)


def test_captured_arrays_of_another_dtype_just_work():
    weights, x = torch.ones(3, dtype=torch.float64), torch.ones(2, 3)
    problem = make(terminal=lambda x: x @ weights, source=lambda x: (x * np.arange(3.0)).sum(-1, keepdim=True))
    assert problem.g(x).dtype == torch.float32
    assert problem.f(x[:, 0], x, None, None).tolist() == [3.0, 3.0]


def test_a_nan_in_part_of_space_names_the_function_and_the_point():
    problem = make(source=lambda x: (x[:, 0] + 1).sqrt(), region=regions.Point(0.0))
    with pytest.raises(ProblemError, match=r"`source` is not finite at x = \[-\d"):
        quick(problem, steps=5)


def test_a_stationary_problem_whose_paths_never_end_is_refused():
    with pytest.raises(ProblemError, match="did not end by"):
        quick(make(horizon=None, terminal=None, source=lambda u: -u), steps=5)


def test_an_unbounded_domain_is_no_region():
    with pytest.raises(ProblemError, match="unbounded"):
        Problem(2, 1.0, 0.0, diffusion=1.0, domain=lambda x: x[:, 0] - 1, boundary=0.0)


def test_the_fingerprint_tells_which_part_changed():
    assert changed_parts(make().fingerprint(), make().fingerprint()) == []
    assert changed_parts(make().fingerprint(), make(diffusion=1.01).fingerprint()) == ["diffusion"]


@given(st.sampled_from([1, 2, 7, 500]), st.floats(0.01, 100), st.integers(0, 999))
def test_domains_sample_inside_and_project_onto_their_boundary(dim, size, seed):
    ball = domains.SignedDistance(lambda x: x.norm(dim=-1) - size)
    for domain in (domains.Ball(size), domains.Shell(size, 2 * size), domains.Box(-size, size), ball):
        x = domain.sample(16, dim, seed, torch.float64)
        assert (domain.distance(x) <= 1e-9 * size).all()
        assert domain.distance(domain.project(x)).abs().max() < 1e-9 * size


def test_a_mixture_keeps_its_weights():
    x = regions.Mixture([regions.Point(0.0), regions.Line(1.0, 2.0)], [3, 1]).sample(4000, 2)
    assert (x[:, 0] == 0).double().mean() == pytest.approx(0.75, abs=0.03)
    assert torch.equal(x[:, 0], x[:, 1])
