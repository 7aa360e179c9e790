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
from ..paths.conditions.condition import Pick
from ..paths.conditions.dates import greedy, runner_up
from ..paths.field import dot, value_and_gradient
from ..paths.linearise import Local, hamiltonian, linearise
from ..paths.mixing import FORGOTTEN
from ..paths.policy import REACH, choice_of, trusted_share
from ..paths.staged import Staged
from ..paths.stepping import Stepping
from ..paths.streams import Streams
from ..paths.walker import Walker
from ..problem import Problem
from ..problem.constants import like
from ..problem.control import Stakes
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
    arrival: Tensor
    """x before any date moved it."""


class Error(NamedTuple):
    """Of the network, at some nodes."""

    u: Tensor
    du: Tensor
    hessian: Tensor
    """As `ControlLaw.objective` takes it; or, if σ depends on u, the error of ∂/∂u of ½Tr(σσᵀ∇²u)."""
    elsewhere: Tensor
    """(B, n): at the other points on which a choice there depends; see `_elsewhere`."""


def has_remainder(problem: Problem) -> bool:
    return needs_gradient(problem) or problem.has_policy or problem.nonlinear_part() is not None


def _has_hamiltonian(problem: Problem) -> bool:
    return needs_gradient(problem) or problem.source.degree("u", "peers") > 1


def needs_gradient(problem: Problem) -> bool:
    """Whether Q depends on the error of ∇u."""
    return problem.has_feedback or problem.drift.uses("u") or _needs_hessian(problem)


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

    taken, rival = (_segment(staged, nodes, pick) for pick in (greedy, runner_up if problem.decides else greedy))

    def dropped(error: Error, side: int = 1) -> Tensor:
        with watch_values(False):  # a noisy error may lead where the equation is not defined
            error = Error(*(side * part for part in error))
            terms = _over_time(staged, stepping, here, error, nodes, streams) + _at_breaks(
                problem, taken, here.u, error.u, nodes
            )
            return terms + _at_decisions(rival, error, nodes)

    others = _elsewhere(problem, here, rival)
    first, second = _errors(staged, stepping, here, others, streams.widened(further_paths(problem)), patience)
    mean, noise = (Error(*((a + side * b) / 2 for a, b in zip(first, second))) for side in (1, -1))
    return (dropped(mean) - (dropped(noise) + dropped(noise, -1)) / 2).nan_to_num(0.0)


def _segment(staged: Staged, nodes: Nodes, pick: Pick) -> Segment:
    """The step that led to each node, as far as dates and obstacles see it."""
    calendar, x = staged.problem.calendar, nodes.arrival
    dated = None if calendar is None else calendar.period(nodes.t) > calendar.period(nodes.before)
    return conditions_of(staged.problem).routed(
        Segment(nodes.before, x, nodes.t, x, x, None, dated), staged.field, pick
    )


def _elsewhere(problem: Problem, here: Local, rival: Segment) -> list[Tensor]:
    """Where each kind of jump that a control sets would land; and last, where the second best action would lead."""
    kinds = [] if problem.control is None else problem.control.jumps
    landings = [here.x + kind.representatives(here.t, here.x).mean(0) for kind in kinds]
    return [conditions_of(problem).land(here.t, x)[0] for x in landings] + [rival.after] * problem.decides


def _nodes(staged: Staged, stepping: Stepping, t: Tensor, x: Tensor, streams: Streams, patience: Patience) -> Nodes:
    """By reservoir sampling, with chances that follow the weights.

    To go on may pay only after several steps on each of which the network stops. So wrong stops are counted along
    paths that ignore all earlier ones.
    """
    problem, zero = staged.problem, torch.zeros_like(t)
    plain, luck = replace(stepping, stencil=False), streams.fork(4)
    walker = Walker(problem, staged.field, plain, t, x, streams, step=staged.step)
    always = problem.stops_at_any_time
    lookahead = stepping.span if problem.horizon is None else problem.horizon
    nodes, weight, regardless, total = Nodes(t, t, x, zero, zero, zero, x), zero + 1, zero + 1, zero
    is_over = patience.for_walk(stepping)
    fading = FORGOTTEN ** (1 / (stepping.mixing * stepping.count)) if problem.ergodic else 1.0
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
        arrival = end.x if walker.state.arrival is None else walker.state.arrival
        new = Nodes._make([start.t, end.t, end.x, *(part / chance for part in weights), arrival])
        nodes = Nodes(*(a.where(taken.view(-1, *[1] * (a.ndim - 1)), b) for a, b in zip(new, nodes)))
        weight = weight * discount * fading
        left = walker.running if stepping.tilted else regardless.abs() * (walker.running > 0)
        if not left.mean() > FAINT:
            break
    return Nodes._make([*nodes[:3], *((part * total).nan_to_num(0, 0, 0) for part in nodes[3:6]), nodes.arrival])


def _errors(
    staged: Staged, stepping: Stepping, here: Local, others: list[Tensor], streams: Streams, patience: Patience
) -> tuple[Error, Error]:
    """Two independent estimates at each node."""
    problem, copies = staged.problem, further_paths(staged.problem)
    t, x, u = (part.repeat_interleave(copies, 0) for part in (here.t, here.x, here.u))

    def with_gradient(x: Tensor) -> tuple[Tensor, Tensor]:
        walk = problem, staged.field, stepping, t, x, streams
        return newton_gradient(*walk, staged.scale, staged.step, patience, 1, staged.followed)[::2]

    def plain(x: Tensor) -> Tensor:
        return newton_step(problem, staged.field, stepping, t, x, streams, step=staged.step, patience=patience)[0]

    elsewhere = torch.cat([x[:, :0], *(plain(other.repeat_interleave(copies, 0))[:, None] for other in others)], 1)
    if not needs_gradient(problem):
        found = Error(error := plain(x), 0 * error[:, None], 0 * error, elsewhere)
    elif not _needs_hessian(problem):
        found = Error(*with_gradient(x), torch.zeros_like(t), elsewhere)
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
        found = Error((up + down) / 2, (up_slope + down_slope) / 2, hessian, elsewhere)
    halves = [part.nan_to_num(0, 0, 0).unflatten(0, (len(here.t), 2, copies // 2)).mean(2) for part in found]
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
    terms = hamiltonian(problem, t, x, u, du, here.action, here.peers) - here.hamiltonian - here.growth * error.u
    if here.linear_drift is not None:
        terms = terms - (here.linear_drift * error.du).sum(1)
    if (law := problem.control) is not None and (choice := here.choice) is not None:
        hessian = None if choice.hessian is None else choice.hessian + error.hessian
        gains = None if choice.gains is None else choice.gains + error.elsewhere[:, : len(law.jumps)] - error.u[:, None]
        stakes, h = Stakes(du, hessian, u, gains), t - nodes.before
        best = choice_of(problem, staged.field, t, x, law.best(t, x, stakes), stakes)
        # As paths take them; a noisy ∇²u may ask for any control at all.
        tamed = [law.tamed(t, x, one.action, trusted_share(one, h, stepping.longest_move)) for one in (best, choice)]
        better, held = law.objective(t, x, stakes)(torch.cat(tamed)).chunk(2)
        terms = terms + law.sign * (better - held).clamp(max=0)
    if problem.diffusion.uses("u"):
        move = _signs(staged, streams)
        up, down = (value_and_gradient(staged.field, t, x + side * move)[1] for side in (1, -1))
        low, middle, high = (_trace(problem, t, x, here.u + s * error.u, move, (up - down) / 2) for s in (-1, 0, 1))
        terms = terms + error.u * error.hessian + (low + high) / 2 - middle
    return (nodes.duration * terms).where(nodes.duration != 0, 0.0)


def _at_decisions(rival: Segment, error: Error, nodes: Nodes) -> Tensor:
    """What the second best action gains over the one that was taken, once the errors after both are known."""
    if rival.route is None or (forgone := rival.route.forgone) is None:
        return torch.zeros_like(error.u)
    gain = forgone.sign() * (error.elsewhere[:, -1] - error.u - forgone)
    return forgone.sign() * gain.clamp(min=0) * nodes.choices


def _at_breaks(problem: Problem, segment: Segment, u: Tensor, error: Tensor, nodes: Nodes) -> Tensor:
    if not problem.has_breaks:
        return torch.zeros_like(error)
    breaks = Conditions([], conditions_of(problem).breaks)
    now, corrected = (breaks.apply(segment, value, None) for value in (u, u + error))
    terms = corrected.change - now.change + (1 - now.weight) * error
    return terms * nodes.regardless.where(now.weight == 0, nodes.choices)
