"""Steps that are taken twice for their derivative, or in blocks, against the plain step."""

from functools import partial

import pytest
import torch
from helpers import relative, streams

from ismart_dist import Control, Event, Jumps, Problem, Reflecting, domains, regions
from ismart_dist.paths.blocked import BlockedStep
from ismart_dist.paths.field import value_and_gradient
from ismart_dist.paths.followed import FollowedStep
from ismart_dist.paths.jet import Jet
from ismart_dist.paths.keyed import serves_jumps
from ismart_dist.paths.stepping import Stepping
from ismart_dist.targets.newton import draw_starts, newton_gradient, sweep

ROWS = 11
KINDS = {
    "a source that steers": {"source": lambda u, du: u.sin() + du.square().sum(-1)},
    "a noise of x and u": {"diffusion": lambda x, u: 1 + 0.2 * (x + u[:, None]).sin(), "drift": lambda x: -(x**3)},
    "a control": {"drift": lambda x, a: a - x, "control": Control(3, lambda a: a.square().sum(-1))},
    "jumps": {"jumps": Jumps(3.0, lambda x, generator: x.cos() * torch.randn(x.shape, generator=generator))},
    "an absorbing wall": {"domain": domains.Ball(2.0), "boundary": 0.0},
    "a mirror": {"domain": domains.Box(-1.0, 1.0), "boundary": Reflecting(), "drift": 1.0},
    "a date": {"events": [Event([0.5], lambda u: u.tanh())]},
}


def guess(t, x):
    return (x + t[:, None]).sin().prod(-1) + x.square().sum(-1) / 4


@pytest.mark.parametrize("kind", KINDS)
def test_the_targets_are_those_of_the_plain_step(kind):
    parts = {"diffusion": 1.0, "region": regions.Box(-0.9, 0.9)} | KINDS[kind]
    problem = Problem(3, 1.0, lambda x: guess(torch.ones_like(x[:, 0]), x), **parts)
    stepping = Stepping(4, wall_gap=0.5, knots=[0.5] * (kind == "a date"))
    jet = Jet(partial(value_and_gradient, guess), torch.ones(3, dtype=torch.float64))
    followed = FollowedStep(problem, jet, lambda: stepping, lambda name, function: function)
    plain, *others = (
        sweep(problem, jet, stepping, *draw_starts(problem, streams(ROWS)), streams(ROWS, 1), 0.8, step)
        for step in (None, followed, BlockedStep(followed, 4))
    )
    assert plain.du_error.norm() > 0.1
    for other in others:
        torch.testing.assert_close((other.error, other.du_error), (plain.error, plain.du_error))


def test_so_is_an_estimate_of_the_gradient_under_a_stencil():
    problem = Problem(2, 1.0, lambda x: x.sin().sum(-1), diffusion=1.0, source=lambda du: du.square().sum(-1))
    stepping, scale = Stepping(4, stencil=True, pathwise=True), torch.ones(2, dtype=torch.float64)
    jet = Jet(partial(value_and_gradient, guess), scale)
    blocked = BlockedStep(FollowedStep(problem, jet, lambda: stepping, lambda name, function: function), 4)
    starts = draw_starts(problem, streams(ROWS))
    plain, other = (
        newton_gradient(problem, guess, stepping, *starts, streams(ROWS, 1), scale, followed=step)
        for step in (None, blocked)
    )
    torch.testing.assert_close(other[0], plain[0])
    assert relative(other[2], plain[2]) < 0.01  # one difference of ∇u along a sum of directions, or one along each


def test_jumps_that_only_read_the_seed_of_their_generator_keep_that_generator():
    def seeded(x, generator):
        return torch.full_like(x, generator.initial_seed() % 7 / 7)

    laws = (seeded, KINDS["jumps"]["jumps"].displacement)
    problems = [Problem(3, 1.0, lambda x: x[:, 0], diffusion=1.0, jumps=Jumps(1.0, law)) for law in laws]
    assert list(map(serves_jumps, problems)) == [False, True]
