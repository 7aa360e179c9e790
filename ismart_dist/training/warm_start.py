"""Beginning a run with the network of a nearby problem's solution, or with that of a checkpoint."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError
from ..networks import MakeCore, build_network, restore_network
from ..networks.characteristics import can_follow, carries, followed_functions, moves
from ..networks.foresight import moving_rules
from ..paths.streams import Purpose, Streams
from ..problem import Problem
from ..solution import Solution
from ..storage.old_faults import fault_of
from ..targets.newton import draw_starts, sweep
from .pilot import typical
from .state import Checkpoint, Plan

BACK_OFF = 0.3
"""The first factor on the rate. The full rate would shake off most of what the network knows."""
NEARBY = 2.0
"""Two problems can share units of x that are within this factor of each other, and units of u within its square."""
TRIAL_PATHS, TRIAL_NUMBERS = 64, 2**16


def _traits(problem: Problem, spec: dict[str, Any]) -> dict[str, Any]:
    """What decides the layers of a network, in the words of an error message."""
    calendar, obstacle = problem.calendar, problem.obstacle
    return {
        "`dim`": problem.dim,
        "the names of the `parameters`": list(problem.parameters),
        "its regimes, components or `population`": (problem.labels, problem.population and problem.population.count),
        "having a `horizon`": problem.horizon is None,
        "the kind of `domain` or `boundary`": (type(problem.domain), problem.reflection is None, not problem.absorbing),
        "the number of dates or `events`": calendar
        and (
            len(calendar.dates),
            [len(rule.actions) for rule in calendar.rules],
            len(moving_rules(problem)),
            calendar.moves,
        ),
        "`stopping`": obstacle and obstacle.always,
        "`method` or `network`": spec["kind"],
    }


def resumable(checkpoint: Checkpoint, problem: Problem, core: MakeCore | None, folder: Path) -> Checkpoint:
    """`checkpoint`, unless its network is not the one that is asked for, or an earlier release built it wrongly."""
    if core is not None and checkpoint.spec["kind"] != "own":
        raise InputError(f"{folder} holds a run without a `network` of your own. Choose a new folder, or leave it out.")
    spec, weights = checkpoint.spec, checkpoint.weights
    if spec.get("released") and (fault := fault_of(problem, restore_network(problem.solved, spec, weights, core))):
        raise InputError(f"An earlier release began {folder} wrongly: {fault}. Choose a new folder.")
    return checkpoint


def take_over(
    start: Solution, problem: Problem, fresh: Any, plan: Plan, core: MakeCore | None, seed: int
) -> tuple[nn.Module, Plan]:
    """The network of `start` on `problem`, in place of the `fresh` one; and the plan for it.

    If its units do not suit this problem, its weights are tried in the units of `fresh`, and kept if they do better.
    """
    spec: Any = start.network.spec
    theirs, ours = _traits(start.problem, spec), _traits(problem, fresh.spec)
    differences = [name for name in ours if ours[name] != theirs[name]]
    differences += ["that its coordinates are alike"] * bool(spec.get("pooled") and not fresh.spec.get("pooled"))
    differences += ["that its boundary data meet g at T"] * bool(fresh.spec.get("corner") and not spec.get("corner"))
    if differences:
        raise InputError(
            f"The network of `start` does not fit this problem, from which its own differs in {differences[0]}. "
            "Leave `start` out, or give the solution of a problem that differs only in its numbers."
        )
    if spec.get("characteristics") and _followed(start.problem.solved) != _followed(problem.solved):
        return fresh, plan  # its weights only correct characteristics, which this problem does not have
    measures = [hasattr(part, "units") for part in (start.network, fresh)]  # the paper's network may have none
    nearby = measures[0] and (not measures[1] or _units_suit(start.network, fresh))
    network = _transplanted(start.network, fresh, problem.solved, core, nearby)
    if measures[0] and not nearby and not _error(network, plan, seed) < _error(fresh, plan, seed):
        return fresh, plan
    return network, replace(plan, continuation=1.0, back_off=BACK_OFF)


def _followed(problem: Problem) -> list[bool]:
    return [
        can_follow(problem),
        moves(problem),
        carries(problem),
        all(part.graphs for part in followed_functions(problem)),
    ]


def _units_suit(old: Any, fresh: Any) -> bool:
    def alike(first: Tensor, second: Tensor, factor: float) -> bool:
        return bool(((first.cpu() / second.cpu()).log().abs() <= math.log(factor)).all())

    theirs, ours = old.normalisation, fresh.normalisation
    shift = (theirs.center.cpu() - ours.center.cpu()) / theirs.scale.cpu()
    level = abs(float(old.units[0]) - float(fresh.units[0])) / float(old.units[1:].max())
    sizes = alike(theirs.scale, ours.scale, NEARBY) and alike(old.units[1:], fresh.units[1:], NEARBY**2)
    return sizes and float(shift.abs().max()) <= 1 and level <= NEARBY**2


def _transplanted(old: Any, fresh: Any, problem: Problem, core: MakeCore | None, keeps_units: bool) -> nn.Module:
    """A network with the layers and the weights of `old`, but the sites and the reach that `fresh` has measured."""
    spec = {key: value for key, value in old.spec.items() if key != "released"}
    spec |= {key: fresh.spec[key] for key in ("sites", "breaks") if key in fresh.spec}
    same_sites = spec == old.spec
    network = build_network(problem, spec, core).to(fresh.scale)
    state, before, measured = network.state_dict(), old.state_dict(), fresh.state_dict()
    learned = {name for name, _ in network.named_parameters()} | {name for name in state if name.startswith("core.")}
    for name, value in state.items():
        usable = same_sites or ".sites." not in name
        if name.startswith(("propagator.", "indices.")):  # they only make sense whole
            sources = [before]
        elif (
            name == "normalisation.bounds"
            or name.startswith(("foresight.", "flow."))
            or not (usable and (keeps_units or name in learned))
        ):
            sources = [measured] + [before] * usable
        else:
            sources = [before, measured]
        fitting = [source[name] for source in sources if name in source and source[name].shape == value.shape]
        if fitting:
            value.copy_(fitting[0])
        elif name.endswith(".width") and name in measured:  # one width for all entries, where `fresh` has many
            value.copy_(measured[name].mean())
    if keeps_units:
        network.normalisation.limits.copy_(network.normalisation.limits.maximum(fresh.normalisation.limits))
    if spec.get("core"):
        network.check_core(spec["core"])
    return network


@torch.no_grad()
def _error(network: Any, plan: Plan, seed: int) -> float:
    """The typical size of its errors, as a few paths estimate them."""
    problem = network.problem
    rows = max(2, min(TRIAL_PATHS, TRIAL_NUMBERS // problem.dim))
    streams = Streams((seed, Purpose.PILOT, 9), [(0, rows)], network.scale.new_empty(0))
    paths = sweep(problem, network, plan.stepping, *draw_starts(problem, streams), streams)
    errors = paths.error[paths.alive > 0]
    return typical(errors) if errors.isfinite().all() else math.inf
