"""Whether a network of formats 1 to 3 was built or trained on something else than its problem says."""

import itertools
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..networks.breaks import rules_of
from ..paths.field import value_and_gradient
from ..paths.policy import controlled_hessian
from ..problem import Problem
from ..problem.constants import like
from ..problem.control import EFFORTS, REGRET, Stakes
from ..problem.functions import quietly
from ..problem.probing import fixed_normals
from ..problem.timeline import scan_time

NUMBERS, MOST_POINTS = 2**16, 2048
MISMATCH = 1e-3
"""In units of a function's size. The rounding of a kink at T is a thousand times less."""
STRAY_SHARE = 0.002
"""Of the points: so many may lie within that rounding of a jump."""
SUDDEN, SUDDEN_LOSS = 1 / 32, 0.005
"""Within a step, as a share of the horizon, waiting must lose this share of the payoff for twice that to matter."""
WRONG_REGRET = 250 * REGRET
"""A control that misses this share of what the best one gains is a fifth off."""


def fault_of(problem: Problem, network: Any) -> str | None:
    """What is wrong with it, if anything is known to be. `problem` is frozen, and `network` holds the released one."""
    if not network.spec.get("released"):
        return None
    problem = problem.solved
    if problem.calendar is not None and any(rule.repeats for rule in problem.calendar.events):
        return "an event happened only once on a date that is listed twice"
    if not getattr(getattr(problem.walls, "walls", problem.walls), "is_distance", True):
        return "the function of its `domain` was taken for a distance, which it is not"
    if names := getattr(network, "unstored", None):
        return f"the random tensor `{names[0]}` of its `network` was not stored"
    for check in (_terminal, _exercise, _rounding, _control):
        with quietly(), suppress(RuntimeError, IndexError, ValueError):  # a function need not be defined there
            if fault := check(problem, network, _cloud(problem, network)):
                return fault
    return None


def _cloud(problem: Problem, network: Any) -> Tensor:
    """About where its paths went."""
    frame, rows = network.normalisation, max(2, min(MOST_POINTS, NUMBERS // problem.diffusion.entries))
    x = frame.center + 1.5 * frame.scale * fixed_normals(0, rows, problem.dim).to(frame.scale)
    x = x.clamp(*frame.bounds)
    return x if problem.walls is None else x[problem.walls.distance(x) < 0]


def _differ(first: Tensor, second: Tensor) -> bool:
    """Where `first` is finite."""
    sizes, gaps = first.nan_to_num(0, 0, 0).abs(), (first - second).abs().nan_to_num(torch.inf)
    return bool((first.isfinite() & (gaps > MISMATCH * (sizes + sizes.mean()) + 1e-30)).float().mean() > STRAY_SHARE)


def _terminal(problem: Problem, network: Any, x: Tensor) -> str | None:
    return "the holder could not stop at T" if _differ(problem.g(x), network.problem.g(x)) else None


def _exercise(problem: Problem, network: Any, x: Tensor) -> str | None:
    """Exercise at any time was paid its gain twice. That was wrong where waiting costs much at once."""
    obstacle, horizon = problem.obstacle, problem.horizon
    if obstacle is None or not obstacle.always:
        return None
    zero, losses = torch.zeros_like(x[:, 0]), []
    for before, after in itertools.pairwise(scan_time(problem).knots if horizon else ()):
        if (h := after - before) < SUDDEN * (horizon or 0.0):
            t, payoff = zero + (before + after) / 2, obstacle.payoff(zero + before, x)
            later = obstacle.payoff(zero + after, x + h * problem.mu(t, x, payoff, 0 * x))
            losses.append((payoff, later - h * problem.f(t, x, payoff, 0 * x)))
    if (calendar := problem.calendar) is not None:
        period = torch.arange(len(x)) % len(calendar.dates)
        payoff = obstacle.payoff(like(calendar.edges, x)[period + 1], x)
        losses.append((payoff, calendar.before(period, x, payoff)))
    if problem.absorbing is not None:
        losses.append((obstacle.payoff(zero, wall := problem.absorbing.project(x)), problem.b(zero, wall)))
    for now, later in losses:
        if (obstacle.sign * (now - later) > SUDDEN_LOSS * now.abs().mean() + 1e-30).float().mean() > STRAY_SHARE:
            return "exercise at any time was valued wrongly where u or the payoff jumps"
    return None


def _rounding(problem: Problem, network: Any, x: Tensor) -> str | None:
    released, none, family = network.problem, torch.zeros_like(x[:, 0]), network.parameter_features(x)
    rounded = [] if network.evolved is None else [(network.evolved, released.terminal)]
    rounded += [] if network.breaks is None else zip(network.breaks.rounded, rules_of(released))
    u = network(none, x)
    for evolved, function in rounded:
        t = none if function.times is None else function.times.to(x)[torch.arange(len(x)) % len(function.times)]
        if _differ(function.per_row(x, t=t, u=u), evolved(function, none, family, False, x, t=t, u=u)):
            return f"the network was built around another function than `{function.name}`"
    return None


def _control(problem: Problem, network: Any, x: Tensor) -> str | None:
    """The released search is today's with the units that it then assumed, and the effort that it would have chosen."""
    law, released = problem.control, network.problem.control
    if law is None:
        return None
    x = x[: law.trial_rows]
    t = torch.linspace(0, problem.horizon or 0.0, len(x)).to(x)
    du = value_and_gradient(network, t, x)[1]
    hessian = controlled_hessian(law, network, t, x) if len(law.rows) else None
    exact = law.objective(t.double(), x.double(), Stakes(du.double(), None if hessian is None else hessian.double()))
    best = law.thoroughly(exact, x.double())
    level = released.least_level(exact, x.double(), best, 0)
    found = released.minimiser(released.objective(t, x, Stakes(du, hessian)), x, EFFORTS[level])
    return "the best control was not found" if law.regret(exact, found.double(), best) > WRONG_REGRET else None
