"""What a Newton step drops: the terms of second order in the network's error, summed along paths.

With e = u − u_θ, the equation gives e = (the Newton step) + E ∫ Q dt along the paths of that step, where Q is what the
Hamiltonian at u_θ + e has beyond its linear part. Under a control, Q is the regret of the network's feedback. A choice
to stop, or an event that is not linear in u, adds a like term at each step where it acts.

A *probe* follows one path, picks one of its nodes at random, estimates e and its derivatives there from a few further
paths, and evaluates Q. Their noise would count as error. So Q is also taken at half the difference between two halves
of those paths, which has the same noise and no signal, and that is subtracted. For a quadratic Q it leaves no bias.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..paths.conditions import Conditions, Segment, conditions_of
from ..paths.field import dot, value_and_gradient
from ..paths.linearise import Local, hamiltonian, linearise
from ..paths.policy import REACH, choice_of, trusted_share
from ..paths.staged import Staged
from ..paths.stepping import Stepping
from ..paths.streams import Streams
from ..paths.walker import Walker
from ..problem import Problem
from ..problem.constants import like
from ..problem.functions import watch_values
from ..targets.newton import Patience, newton_gradient, newton_step

FURTHER_PATHS = 4
"""From the node of a probe; twice as many if they need no derivative."""
FAINT = 0.02
"""A probe's path is followed until the mean weight is below this."""


class Nodes(NamedTuple):
    """One of each path. The step that led to it began at `before`."""

    before: Tensor
    t: Tensor
    x: Tensor
    duration: Tensor
    """The weight of Q there."""
    choices: Tensor
    """The weight of a date or a choice to stop there."""
    regardless: Tensor
    """The same, for a holder who has not stopped before."""


class Error(NamedTuple):
    """Of the network, at some nodes."""

    u: Tensor
    du: Tensor
    hessian: Tensor
    """As `ControlLaw.objective` takes it; or, if σ depends on u, the error of ∂/∂u of ½Tr(σσᵀ∇²u)."""


def has_remainder(problem: Problem) -> bool:
    return needs_gradient(problem) or problem.obstacle is not None or problem.nonlinear_part() is not None


def _has_hamiltonian(problem: Problem) -> bool:
    return needs_gradient(problem) or problem.source.degree("u") > 1


def needs_gradient(problem: Problem) -> bool:
    """Whether Q depends on the error of ∇u."""
    return problem.uses_gradient or problem.drift.uses("u") or problem.control is not None or _needs_hessian(problem)


def _needs_hessian(problem: Problem) -> bool:
    return problem.diffusion.uses("u", "a")


def further_paths(problem: Problem) -> int:
    return FURTHER_PATHS * (1 if needs_gradient(problem) else 2)


@torch.no_grad()
def probe(staged: Staged, stepping: Stepping, t: Tensor, x: Tensor, streams: Streams, patience: Patience) -> Tensor:
    """One sample of the remainder from each start."""
    problem = staged.problem
    nodes = _nodes(staged, stepping, t, x, streams.fork(0), patience)
    here = linearise(problem, staged.field, nodes.t, nodes.x)

    def dropped(error: Error, side: int = 1) -> Tensor:
        with watch_values(False):  # a noisy error may lead where the equation is not defined
            error = Error(*(side * part for part in error))
            return _over_time(staged, stepping, here, error, nodes, streams) + _at_breaks(problem, here, error.u, nodes)

    first, second = _errors(staged, stepping, here, streams.widened(further_paths(problem)), patience)
    mean, noise = (Error(*((a + side * b) / 2 for a, b in zip(first, second))) for side in (1, -1))
    return (dropped(mean) - (dropped(noise) + dropped(noise, -1)) / 2).nan_to_num(0.0)


def _nodes(staged: Staged, stepping: Stepping, t: Tensor, x: Tensor, streams: Streams, patience: Patience) -> Nodes:
    """By reservoir sampling, with chances that follow the weights.

    To go on may pay only after several steps on each of which the network stops. So wrong stops are counted along
    paths that ignore all earlier ones.
    """
    problem, zero = staged.problem, torch.zeros_like(t)
    plain, luck = replace(stepping, stencil=False), streams.fork(4)
    walker = Walker(problem, staged.field, plain, t, x, streams)
    always = problem.obstacle is not None and problem.obstacle.always
    lookahead = stepping.span if problem.horizon is None else problem.horizon
    nodes, weight, regardless, total = Nodes(t, t, x, zero, zero, zero), zero + 1, zero + 1, zero
    is_over = patience.for_walk(stepping)
    while not is_over(walker.steps):
        start, alive = walker.here, walker.state.alive
        discount, end = walker.advance()[1], walker.here
        h, stays = end.t - start.t, (walker.state.alive / alive).nan_to_num(0.0)
        regardless = regardless * stays * (h * start.growth).clamp(max=1).exp() if problem.obstacle else weight * stays
        often = (h > 0) * (always / stepping.graded)
        if (calendar := problem.calendar) is not None:
            often = often + (calendar.period(end.t) > calendar.period(start.t)) / len(calendar.dates)
        chance = weight.abs() * h * (_has_hamiltonian(problem) / lookahead) + regardless.abs() * often
        total, weights = total + chance, (weight * h, weight * stays * (often > 0), regardless * (often > 0))
        taken = (luck.uniform(1)[:, 0] * total < chance) & end.x.isfinite().all(1)
        new = Nodes(start.t, end.t, end.x, *(part / chance for part in weights))
        nodes = Nodes(*(a.where(taken.view(-1, *[1] * (a.ndim - 1)), b) for a, b in zip(new, nodes)))
        weight = weight * discount
        left = walker.running if stepping.tilted else regardless.abs() * (walker.running > 0)
        if not left.mean() > FAINT:
            break
    return Nodes(*nodes[:3], *((part * total).nan_to_num(0, 0, 0) for part in nodes[3:]))


def _errors(
    staged: Staged, stepping: Stepping, here: Local, streams: Streams, patience: Patience
) -> tuple[Error, Error]:
    """Two independent estimates at each node."""
    problem, copies = staged.problem, further_paths(staged.problem)
    t, x, u = (part.repeat_interleave(copies, 0) for part in (here.t, here.x, here.u))

    def with_gradient(x: Tensor) -> tuple[Tensor, Tensor]:
        return newton_gradient(problem, staged.field, stepping, t, x, streams, staged.scale, staged.step, patience)[::2]

    if not needs_gradient(problem):
        error = newton_step(problem, staged.field, stepping, t, x, streams, step=staged.step, patience=patience)[0]
        found = Error(error, 0 * error[:, None], 0 * error)
    elif not _needs_hessian(problem):
        found = Error(*with_gradient(x), torch.zeros_like(t))
    else:  # for random signs v, the outer product of 1/v and ∇²e·v is unbiased for ∇²e
        move = _signs(staged, streams)
        (up, up_slope), (down, down_slope) = with_gradient(x + move), with_gradient(x - move)
        bent = (up_slope - down_slope) / 2
        if problem.control is None:
            nudge = 1e-2 * stepping.value_scale
            hessian = (_trace(problem, t, x, u + nudge, move, bent) - _trace(problem, t, x, u, move, bent)) / nudge
        elif problem.diffusion.is_diagonal:
            hessian = bent / move
        else:
            hessian = bent[:, None] / move[:, like(problem.control.rows, x), None]
        found = Error((up + down) / 2, (up_slope + down_slope) / 2, hessian)
    halves = [part.nan_to_num(0, 0, 0).unflatten(0, (-1, 2, copies // 2)).mean(2) for part in found]
    return Error(*(part[:, 0] for part in halves)), Error(*(part[:, 1] for part in halves))


def _signs(staged: Staged, streams: Streams) -> Tensor:
    """A short move of every coordinate, up or down at random."""
    dim = staged.problem.dim
    return streams.fork(6).normal(dim).sign() * staged.scale * (REACH * min(1.0, 5 / dim**0.5))


def _trace(problem: Problem, t: Tensor, x: Tensor, u: Tensor, move: Tensor, bent: Tensor) -> Tensor:
    """A sample of ½Tr(σσᵀA), from `bent` = A·`move`."""
    sigma = problem.diffusion.at(t, x, u)
    return dot(problem.diffusion.transposed(sigma, 1 / move), problem.diffusion.transposed(sigma, bent)) / 2


def _over_time(staged: Staged, stepping: Stepping, here: Local, error: Error, nodes: Nodes, streams: Streams) -> Tensor:
    problem, t, x = staged.problem, here.t, here.x
    u, du = here.u + error.u, here.du + error.du
    terms = hamiltonian(problem, t, x, u, du) - here.hamiltonian - here.growth * error.u
    if here.linear_drift is not None:
        terms = terms - (here.linear_drift * error.du).sum(1)
    if (law := problem.control) is not None and (choice := here.choice) is not None:
        hessian = None if choice.hessian is None else choice.hessian + error.hessian
        best, h = choice_of(problem, t, x, law.best(t, x, du, hessian), hessian), t - nodes.before
        tamed = [  # as paths take them; a noisy ∇²u may ask for any control at all
            torch.lerp(law.centre(x), one.action, trusted_share(one, h, stepping.longest_move)[:, None])
            for one in (best, choice)
        ]
        better, held = law.objective(t, x, du, hessian)(torch.cat(tamed)).chunk(2)
        terms = terms + law.sign * (better - held).clamp(max=0)
    if problem.diffusion.uses("u"):
        move = _signs(staged, streams)
        up, down = (value_and_gradient(staged.field, t, x + side * move)[1] for side in (1, -1))
        low, middle, high = (_trace(problem, t, x, here.u + s * error.u, move, (up - down) / 2) for s in (-1, 0, 1))
        terms = terms + error.u * error.hessian + (low + high) / 2 - middle
    return (nodes.duration * terms).where(nodes.duration != 0, 0.0)


def _at_breaks(problem: Problem, here: Local, error: Tensor, nodes: Nodes) -> Tensor:
    if not problem.has_breaks:
        return torch.zeros_like(error)
    calendar, breaks = problem.calendar, Conditions(conditions_of(problem).parts[problem.walls is not None :])
    dated = None if calendar is None else calendar.period(here.t) > calendar.period(nodes.before)
    segment = Segment(nodes.before, here.x, here.t, here.x, here.x, None, dated)
    now, corrected = (breaks.apply(segment, u, None) for u in (here.u, here.u + error))
    terms = corrected.change - now.change + (1 - now.weight) * error
    return terms * nodes.regardless.where(now.weight == 0, nodes.choices)
