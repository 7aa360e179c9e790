"""Whether the network follows characteristics: trial paths compare its first error with and without them."""

import math

import torch
from torch import Tensor

from ..networks.ansatz import Ansatz
from ..networks.characteristics import can_follow, followed_functions, moves
from ..networks.evolved import is_smooth
from ..paths.stepping import Stepping
from ..problem.continuity import unproved
from ..problem.functions import watch_values
from ..targets.newton import Sweep
from .misfit import misfit, paired
from .pilot import Pilot, typical
from .units import size_correction

STEP, STABLE_STEP = 1.25, 2.5
"""Of the Runge–Kutta rule, in time scales of the equation: one that is off by 2%, and about the longest stable one."""
MOST_STEPS = 12
LEAST_GAIN = 2.0
"""They must divide the error by this plus their steps, each of which costs about half as much as the whole network."""
REPLACED = ("fade", "transport.")
"""The weights with the first guesses at how g fades and contracts, from which characteristics take over."""
NO_FADE = -1.0
"""A first value of `Ansatz.fade` with which G loses less than 1% over the horizon."""


@torch.no_grad()
@watch_values(False)
def try_characteristics(pilot: Pilot, network: Ansatz, stepping: Stepping, paths: Sweep, kicks: Tensor) -> None:
    """`paths` are trial paths, and `kicks` samples of what the noise adds to them."""
    problem = pilot.problem
    if not can_follow(problem) or network.integrals is not None or (trial := paired(pilot)) is None:
        return
    growth = typical(paths.discount[:-1].log() / paths.t.diff(dim=0))
    time_scales = max(pilot.rate, growth) * (problem.horizon or 0.0)
    if time_scales > STABLE_STEP * MOST_STEPS or not _is_smooth(pilot, stepping, paths, kicks):
        return
    steps = math.ceil(time_scales / STEP)
    steps, plain = min(MOST_STEPS, max(1, steps)), misfit(trial, trial.run(stepping, network))
    before = {name: value.clone() for name, value in network.state_dict().items() if name.startswith(REPLACED)}
    network.follow_characteristics(steps)
    network.fade.fill_(NO_FADE)
    if network.transport is not None and moves(problem):
        network.transport.start_along(network.scale.new_zeros(problem.moving))
    following = trial.run(stepping, network)
    if (LEAST_GAIN + steps) * misfit(trial, following) < plain:
        network.drop_idle_propagator()
        size_correction(trial, network, following)
    else:
        network.follow_characteristics(0)
        network.load_state_dict(before, strict=False)


def _is_smooth(pilot: Pilot, stepping: Stepping, paths: Sweep, kicks: Tensor) -> bool:
    """Each step would hand a kink of μ or f on to u, where the noise leaves none."""
    problem, middle = pilot.problem, len(paths.t) // 2

    def others(x: Tensor) -> dict[str, Tensor]:
        given = {"t": paths.t[middle], "u": problem.g(x)}
        return given | ({"peers": given["u"][:, None].expand(-1, problem.system_size)} if problem.system_size else {})

    may_jump = [] if stepping.pathwise else unproved(problem)
    followed = followed_functions(problem)
    return all(own.name not in may_jump and is_smooth(own, paths.x[middle], kicks, others) for own in followed)
