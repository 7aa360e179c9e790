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
from .pilot import Pilot, typical
from .units import size_correction

STEP, STABLE_STEP = 1.25, 2.5
"""Of the Runge–Kutta rule, in time scales of the equation: one that is off by 2%, and about the longest stable one."""
MOST_STEPS = 12
LEAST_GAIN = 2.0
"""They must divide the error by this plus their steps, each of which costs about half as much as the whole network."""
FEWEST_STARTS, MOST_STARTS = 16, 64
"""Of the trial. With fewer, the five functions that `_misfit` leaves out would explain anything."""
REPLACED = ("fade", "transport.")
"""The weights with the first guesses at how g fades and contracts, from which characteristics take over."""
NO_FADE = -1.0
"""A first value of `Ansatz.fade` with which G loses less than 1% over the horizon."""


@torch.no_grad()
@watch_values(False)
def try_characteristics(pilot: Pilot, network: Ansatz, stepping: Stepping, paths: Sweep, kicks: Tensor) -> None:
    """`paths` are trial paths, and `kicks` samples of what the noise adds to them."""
    problem = pilot.problem
    if not can_follow(problem) or network.integrals is not None or len(pilot.t) < 2 * FEWEST_STARTS:
        return
    growth = typical(paths.discount[:-1].log() / paths.t.diff(dim=0))
    time_scales = max(pilot.rate, growth) * (problem.horizon or 0.0)
    if time_scales > STABLE_STEP * MOST_STEPS or not _is_smooth(pilot, stepping, paths, kicks):
        return
    trial, steps = pilot.few(MOST_STARTS, FEWEST_STARTS).twice(), math.ceil(time_scales / STEP)
    steps, plain = min(MOST_STEPS, max(1, steps)), _misfit(trial, trial.run(stepping, network))
    before = {name: value.clone() for name, value in network.state_dict().items() if name.startswith(REPLACED)}
    network.follow_characteristics(steps)
    network.fade.fill_(NO_FADE)
    if network.transport is not None and moves(problem):
        network.transport.start_along(network.scale.new_zeros(problem.moving))
    following = trial.run(stepping, network)
    if (LEAST_GAIN + steps) * _misfit(trial, following) < plain:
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


def _misfit(trial: Pilot, paths: Sweep) -> float:
    """The error at the starts, plus its doubt; but for a level and a factor in time, which a network learns at once.

    The product of the errors that two paths from one start show is free of their noise.
    """
    left, u, errors = (
        part.view(2, -1).T.double() for part in (trial.problem.time_left(trial.t), paths.u[0], paths.error[0])
    )
    left, u = left[:, 0], u[:, 0] - u.mean()
    easy = torch.linalg.qr(torch.stack([left.sqrt(), left, left * left, left * u, left * left * u], 1)).Q
    products = (errors - easy @ (easy.T @ errors)).prod(1)
    return float((products.mean().clamp(min=0) + products.std() / len(products) ** 0.5).sqrt())
