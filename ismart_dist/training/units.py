"""The network's units and the first values of its features, from the trial paths."""

import contextlib
from dataclasses import replace

import torch
from torch import Tensor

from ..networks.ansatz import Ansatz
from ..networks.default import DefaultNetwork
from ..networks.normalisation import Normalisation
from ..paths.field import dot, value_and_gradient
from ..paths.linearise import linearise
from ..paths.stepping import Stepping
from ..problem.functions import watch_values
from ..targets.newton import Sweep
from .pilot import Pilot, typical
from .shooting import Shots

LEAST_CUTOFF = 2.0
"""The frequency above which the waves of a network are damped, where ripples do most harm."""
SMOOTH_CUTOFF = 0.7
"""Lower still. The choice to stop turns each ripple into value, and in a family ripples stand in for parameters."""
STIFF = 10.0
"""A feedback is stiff if it would pull a path in this many times within the horizon."""


@torch.no_grad()
def fit_units(pilot: Pilot, network: Ansatz, stepping: Stepping, paths: Sweep, gradually: bool) -> bool:
    """Set the units of `network`, whose normalisation is already fitted to the unsteered `paths`.

    Returns whether the problem is stiff. Where the slope of g makes a stiff feedback, Newton's method would
    start far off, and ripples in ∇u cost more than they can be told from noise. If the dependence on ∇u may be
    brought in `gradually`, g then fades early, and the network starts smoother.
    """
    problem, stiffness = pilot.problem, _control_stiffness(pilot, paths)
    stiff = gradually and stiffness >= STIFF
    cutoff = max(LEAST_CUTOFF, min(40 / (1 + stiffness), _finest_wave(pilot, network.normalisation, paths)))
    if problem.obstacle is not None or problem.passive:
        cutoff = SMOOTH_CUTOFF
    if stiff:
        network.fade.fill_(1.5)
    if network.integrals is not None:
        network.integrals.fit(pilot.timeline, problem.horizon or 0.0)
    _standardise(pilot, network, paths, cutoff)
    paths = pilot.run(replace(stepping, continuation=float(not stiff and problem.control is None)), network)
    if not stiff and paths.walker.here.feedback is not None and paths.x.isfinite().all():
        network.normalisation.fit(problem.time_left(paths.t), paths.x, paths.walker.here.x, paths.fading)
        _standardise(pilot, network, paths, cutoff)
    _aim_ridges(pilot, network, paths)
    size_correction(pilot, network, paths)
    return stiff


@torch.no_grad()
def along_shots(pilot: Pilot, shots: Shots, paths: Sweep, normalisation: Normalisation) -> Sweep:
    """`paths` with the nodes of `shots`, and with the errors of g there. `normalisation` is fitted to them."""
    problem, t, x = pilot.problem, shots.t[:-1], shots.x[:-1]
    g, slope = value_and_gradient(pilot.guess, t.flatten(), x.flatten(0, 1))
    sigma = problem.diffusion.at(pilot.t, pilot.x, None)
    noise = sigma(pilot.streams.fork(7).normal(problem.diffusion.noise_dim))
    cloud = shots.x + noise * (shots.t - pilot.t).clamp(min=0).sqrt()[..., None]
    normalisation.fit(problem.time_left(t), cloud[:-1], cloud[-1], torch.ones_like(t))
    g, du_error = g.view_as(t), shots.du[:-1] - slope.view_as(x)
    return replace(paths, t=t, x=x, u=g, error=shots.u[:-1] - g, alive=torch.ones_like(t), du_error=du_error)


@torch.no_grad()
def fit_units_along_shots(pilot: Pilot, network: Ansatz, paths: Sweep) -> None:
    """In place of `fit_units`, for the result of `along_shots`."""
    if network.integrals is not None:
        network.integrals.fit(pilot.timeline, pilot.problem.horizon or 0.0)
    _standardise(pilot, network, paths, LEAST_CUTOFF)
    size_correction(pilot, network, paths)


def _control_stiffness(pilot: Pilot, paths: Sweep) -> float:
    """How fast the feedback of ∇g changes along `paths`, in units of the horizon."""
    problem = pilot.problem
    if problem.horizon is None or not problem.has_feedback:
        return 0.0
    ends = [linearise(problem, pilot.guess, paths.t[k], paths.x[k]).feedback for k in (0, 1)]
    assert ends[0] is not None and ends[1] is not None
    move = paths.x[1] - paths.x[0]
    return problem.horizon * typical(dot(ends[1] - ends[0], move) / dot(move, move))


def _finest_wave(pilot: Pilot, normalisation: Normalisation, paths: Sweep) -> float:
    """The frequency, in the normalisation's units, above which one step's noise scrambles a wave."""
    sigma = pilot.problem.diffusion.at(paths.t[0], paths.x[0], paths.u[0])
    sigma_db = sigma(pilot.streams.normal(pilot.problem.diffusion.noise_dim)) / normalisation.scale
    return 1 / max(typical(sigma_db.square().mean(1) * paths.t.diff(dim=0).amax(0), 0.5) ** 0.5, 1e-9)


def _standardise(pilot: Pilot, network: Ansatz, paths: Sweep, cutoff: float) -> None:
    problem, normalisation = pilot.problem, network.normalisation
    left, x = problem.time_left(paths.t).flatten(), paths.x.flatten(0, 1)
    sigma_db = problem.diffusion.at(pilot.t, pilot.x, paths.u[0])(
        pilot.streams.fork(9).normal(problem.diffusion.noise_dim)
    )
    kicks = sigma_db * paths.t.diff(dim=0).amax(0).sqrt()[:, None]
    kicks = kicks * max(1.0, LEAST_CUTOFF / cutoff)  # the steps are smoothed as much further as the waves are
    network.fit_features(left, x, (problem.time_left(pilot.t), pilot.x), kicks, cutoff)
    network.fit_indices(left, x)
    values = (paths.u + paths.error)[0] if problem.horizon is None else problem.g(x)
    level = float(values.nanmean())
    spread = max(float((values - level).square().nanmean().sqrt()), 1e-3 * abs(level))
    network.units[:2] = torch.tensor([level, spread or typical(paths.error) or 1.0])
    if network.corner is not None and problem.absorbing is not None:
        edge = pilot.on_wall(problem.absorbing, paths)
        t = edge.new_full((len(edge),), problem.horizon or 0.0)
        noise = pilot.streams.fork(3).normal(problem.diffusion.noise_dim).repeat(2, 1)
        kicks = problem.diffusion.at(t, edge, problem.b(t, edge))(noise)
        network.corner.fit(problem, problem.absorbing, edge, kicks, normalisation.scale, network.units[0])


def _aim_ridges(pilot: Pilot, network: Ansatz, paths: Sweep) -> None:
    """Finding a direction from values alone is slow in high dimension, and the problem's slopes show many."""
    problem, stride = pilot.problem, max(1, len(paths.t) // 4)
    if not isinstance(network, DefaultNetwork):
        return
    if network.ridges is None or network.torus is not None or network.coordinates is not None:
        return
    t, x = paths.t[::stride].flatten(), paths.x[::stride].flatten(0, 1)
    u, du = value_and_gradient(network, t, x)

    def equation(t: Tensor, x: Tensor) -> Tensor:
        return dot(problem.mu(t, x, u, du), du) - problem.net_source(t, x, u, du)

    for index, field in enumerate((pilot.guess if problem.horizon else network, equation)):
        with contextlib.suppress(RuntimeError, TypeError), watch_values(False):  # μ and f need no slope in x
            slope = value_and_gradient(field, t, x)[1] * network.normalisation.scale
            network.ridges.aim(index * network.aimed, network.aimed, slope)


def size_correction(pilot: Pilot, network: Ansatz, paths: Sweep) -> None:
    """Few trial paths may reach a stationary problem's wall, but the correction must reach the data there."""
    problem, least = pilot.problem, 0.05 * float(network.units[1])
    if problem.horizon is None and problem.absorbing is not None:
        least = max(least, typical(problem.b(pilot.t, problem.absorbing.project(pilot.x)) - network.units[0]))
    root = 1.0 if problem.horizon is None else problem.time_left(paths.t).sqrt() + 0.1
    network.units[2] = max(typical((paths.error / root)[paths.alive > 0.5]), least)
