"""Beginning a run with the network of a nearby problem's solution."""

from dataclasses import replace
from typing import Any

import torch
from torch import nn

from ..errors import InputError, ProblemError
from ..networks import MakeCore, restore_network
from ..problem import Problem
from ..solution import Solution
from .state import Plan

BACK_OFF = 0.3
"""The first factor on the rate. The full rate would shake off most of what the network knows."""


def _traits(problem: Problem, spec: dict[str, Any]) -> dict[str, Any]:
    """What decides the layers of a network, in the words of an error message."""
    calendar, obstacle = problem.calendar, problem.obstacle
    return {
        "`dim`": problem.dim,
        "the names of the `parameters`": list(problem.parameters),
        "having a `horizon`": problem.horizon is None,
        "the kind of `domain` or `boundary`": (type(problem.domain), problem.reflection is None),
        "the number of dates or `events`": calendar and (len(calendar.dates), len(calendar.rules)),
        "`stopping`": obstacle and obstacle.always,
        "`method` or `network`": spec["kind"],
    }


def take_over(
    start: Solution, problem: Problem, fresh: Any, plan: Plan, core: MakeCore | None
) -> tuple[nn.Module, Plan]:
    """The network of `start` on `problem`, in place of the `fresh` one; and the plan for it."""
    spec: Any = start.network.spec
    theirs, ours = _traits(start.problem, spec), _traits(problem, fresh.spec)
    differences = [name for name in ours if ours[name] != theirs[name]]
    differences += ["that its coordinates are alike"] * bool(spec.get("pooled") and not fresh.spec.get("pooled"))
    differences += ["that its boundary data meet g at T"] * bool(fresh.spec.get("corner") and not spec.get("corner"))
    if not differences:
        try:
            network = restore_network(problem.solved, spec, start.network.state_dict(), core)
            network.to(fresh.scale.dtype)
            x = problem.solved.region.sample(2, problem.solved.dim, dtype=fresh.scale.dtype)
            network(torch.zeros_like(x[:, 0]), x)
            return network, replace(plan, continuation=1.0, back_off=BACK_OFF)
        except (ProblemError, RuntimeError):
            differences = ["the kinks of `terminal`"]
    raise InputError(
        f"The network of `start` does not fit this problem, from which its own differs in {differences[0]}. "
        "Leave `start` out, or give the solution of a problem that differs only in its numbers."
    )
