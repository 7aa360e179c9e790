"""A few trial paths, from which the units, the shape of the cloud and the step lengths are measured."""

import contextlib
import math
from dataclasses import replace

import torch
from torch import Tensor

from ..errors import ProblemError
from ..networks.ansatz import Ansatz
from ..networks.default import DefaultNetwork
from ..networks.geometry import corner_mismatch
from ..networks.normalisation import Normalisation
from ..paths.conditions.absorbing import clearance
from ..paths.field import Field, dot, value_and_gradient
from ..paths.linearise import has_free_drift, linearise
from ..paths.stepping import MOST_SUBSTEPS, NODES, Stepping
from ..paths.streams import Purpose, Streams
from ..problem import Problem
from ..problem.continuity import has_pathwise_gradient
from ..problem.domains import Bounded, Torus
from ..problem.functions import watch_values
from ..problem.symmetry import is_exchangeable
from ..problem.timeline import scan_time
from ..targets.newton import Sweep, draw_starts, sweep
from .controllers.batch import MOST_STENCIL_AXES
from .shooting import Shots

OBSTACLE_NODES = 32
"""The free boundary of an obstacle is only looked for at the nodes."""
WALL_GAP = 0.3
"""Steps stop shrinking at this share of the usual distance from a wall."""
LEAST_CUTOFF = 2.0
"""The frequency above which the waves of a network are damped, where ripples do most harm."""
SMOOTH_CUTOFF = 0.7
"""Lower still. The choice to stop turns each ripple into value, and in a family ripples stand in for parameters."""
DIRECTIONAL_GAIN = 0.6
"""The directional control variate is used if it takes the variance below this share: it costs a third more."""
DIFFUSION_CHANGE = 0.15
"""Relative to σ. Up to this, the trapezoid rule makes up for holding σ fixed over a step."""
TILT_GAIN, FEWEST_FOR_TILT = 6.0, 64
"""Paths are tilted if that divides the variance by this much, as this many trial paths or more can tell."""
UNTAMED_MARGIN, MOST_FIRST_NODES = 4.0, 48
"""Middle steps are longer than the mean, and the control varies along a path."""
MOST_STIFF_NODES = 128
DRIFT_STEP = 0.5
"""In units of the drift's time scale: the longest step of a stationary problem over which the trapezoid rule holds."""
LIFETIME_SHARE, FEW_LEFT = 0.5, 0.05
"""Paths span this share of the lifetime in a well, unless fewer than this share of them stay there."""
FEWEST_POOLED = 8
STIFF = 10.0
"""A feedback is stiff if it would pull a path in this many times within the horizon."""


def _typical(values: Tensor, share: float = 0.8) -> float:
    """A high quantile of the finite sizes, which a few wild paths cannot move."""
    sizes = values[values.isfinite()].abs()
    return float(sizes.quantile(share)) if len(sizes) else 0.0


class Pilot:
    def __init__(self, problem: Problem, seed: int, template: Tensor, rows: int) -> None:
        self.problem, self._seed, self.timeline = problem, seed, scan_time(problem)
        rows = max(min(rows, 8), rows * NODES // (NODES + len(self.timeline.knots) // 4))  # knots lengthen the paths
        self.streams = Streams((seed, Purpose.PILOT), [(0, rows)], template)
        self.t, self.x = draw_starts(problem, self.streams)
        self.level = torch.zeros_like(self.t[0])
        if problem.horizon is None and problem.absorbing is not None:
            self.level = problem.b(self.t, problem.absorbing.project(self.x)).mean()

    def guess(self, t: Tensor, x: Tensor) -> Tensor:
        """What is known of u before any training."""
        problem, known = self.problem, self.problem.g(x) + self.level
        if problem.horizon is None and problem.obstacle is not None:
            return problem.obstacle.better.per_row(x, t=t, u=known)
        return known

    def run(self, stepping: Stepping, field: Field | None = None) -> Sweep:
        return sweep(self.problem, field or self.guess, stepping, self.t, self.x, self.streams)

    @torch.no_grad()
    def measure(self, normalisation: Normalisation, nodes: int | None) -> tuple[Stepping, Sweep]:
        """Fit `normalisation` to paths that the solution does not steer, and choose the steps."""
        problem = self.problem
        always = problem.obstacle is not None and problem.obstacle.always
        stepping = Stepping(nodes or (OBSTACLE_NODES if always else NODES), longest_move=0.0, knots=self.timeline.knots)
        if problem.walls is not None:
            stepping = self._near_walls(problem.walls, stepping)
        lipschitz = self._lipschitz(self.t, self.x)
        if problem.horizon is None:
            stepping = self._span(stepping, lipschitz)
        paths = self.run(self._resolving(stepping, lipschitz, nodes))
        if (substeps := self._diffusion_substeps(paths)) > 1:
            stepping = replace(stepping, substeps=substeps)
            paths = self.run(self._resolving(stepping, lipschitz, nodes))
        lipschitz = max(lipschitz, self._lipschitz(paths.walker.here.t, paths.walker.here.x))
        normalisation.fit(problem.time_left(paths.t), paths.x, paths.walker.here.x)
        scale = _typical(paths.u if problem.horizon else paths.u + paths.error) or _typical(paths.error) or 1.0
        stepping = replace(stepping, longest_move=float(normalisation.scale.norm()), value_scale=scale)
        stepping = replace(stepping, pathwise=has_pathwise_gradient(problem, self.t, self.x, paths.walker.here.x))
        return self._resolving(stepping, lipschitz, nodes), paths

    @torch.no_grad()
    def fit(self, network: Ansatz, stepping: Stepping, paths: Sweep, gradually: bool) -> bool:
        """Set the units of `network`, whose normalisation is already fitted to the unsteered `paths`.

        Returns whether the problem is stiff. Where the slope of g makes a stiff feedback, Newton's method would
        start far off, and ripples in ∇u cost more than they can be told from noise. If the dependence on ∇u may be
        brought in `gradually`, g then fades early, and the network starts smoother.
        """
        problem, stiffness = self.problem, self._control_stiffness(paths)
        stiff = gradually and stiffness >= STIFF
        cutoff = max(LEAST_CUTOFF, min(40 / (1 + stiffness), self._finest_wave(network.normalisation, paths)))
        if problem.obstacle is not None or problem.passive:
            cutoff = SMOOTH_CUTOFF
        if stiff:
            network.fade.fill_(1.5)
        if network.integrals is not None:
            network.integrals.fit(self.timeline, problem.horizon or 0.0)
        self._standardise(network, paths, cutoff)
        paths = self.run(replace(stepping, continuation=float(not stiff and problem.control is None)), network)
        if not stiff and paths.walker.here.feedback is not None and paths.x.isfinite().all():
            network.normalisation.fit(problem.time_left(paths.t), paths.x, paths.walker.here.x)
            self._standardise(network, paths, cutoff)
        self._aim_ridges(network, paths)
        self._size_correction(network, paths)
        return stiff

    @torch.no_grad()
    def bends_along_slope(self, network: Ansatz, stepping: Stepping) -> bool:
        """Whether `Stepping.directional` pays. A kink in the data is what makes u bend in one direction."""
        if network.breaks is None and all(kind == "wave" for _, kind, _ in network.spec["sites"] or ()):
            return False
        if self.problem.diffusion.noise_dim <= MOST_STENCIL_AXES and self.problem.obstacle is None:
            return False
        both = [self.run(replace(stepping, directional=on), network).delta for on in (False, True)]
        # Differences between neighbouring steps leave out the network's own error, which varies slowly.
        before, after = (delta.diff(dim=0).nan_to_num(0, 0, 0).square().mean() for delta in both)
        return bool(after < DIRECTIONAL_GAIN * before)

    @torch.no_grad()
    def untamed_nodes(self, network: Ansatz, stepping: Stepping) -> int:
        """Enough that the noise which a control adds is rarely tamed. Taming put Merton's problem 12% off."""
        choice, horizon = linearise(self.problem, network, self.t, self.x).choice, self.problem.horizon
        if choice is None or horizon is None:
            return stepping.nodes
        needed = UNTAMED_MARGIN * horizon * (_typical(choice.spread) / stepping.longest_move) ** 2
        return max(stepping.nodes, min(MOST_FIRST_NODES, math.ceil(needed)))

    def _size_correction(self, network: Ansatz, paths: Sweep) -> None:
        root = 1.0 if self.problem.horizon is None else self.problem.time_left(paths.t).sqrt() + 0.1
        network.units[2] = max(_typical((paths.error / root)[paths.alive > 0.5]), 0.05 * float(network.units[1]))

    @torch.no_grad()
    def along_shots(self, shots: Shots, paths: Sweep, normalisation: Normalisation) -> Sweep:
        """`paths` with the nodes of `shots`, and with the errors of g there. `normalisation` is fitted to them."""
        problem, t, x = self.problem, shots.t[:-1], shots.x[:-1]
        g, slope = value_and_gradient(self.guess, t.flatten(), x.flatten(0, 1))
        sigma = problem.diffusion.at(self.t, self.x, None)
        noise = sigma(self.streams.fork(7).normal(problem.diffusion.noise_dim))
        cloud = shots.x + noise * (shots.t - self.t).clamp(min=0).sqrt()[..., None]
        normalisation.fit(problem.time_left(t), cloud[:-1], cloud[-1])
        g, du_error = g.view_as(t), shots.du[:-1] - slope.view_as(x)
        return replace(paths, t=t, x=x, u=g, error=shots.u[:-1] - g, alive=torch.ones_like(t), du_error=du_error)

    @torch.no_grad()
    def fit_along_shots(self, network: Ansatz, paths: Sweep) -> None:
        """In place of `fit`, for the result of `along_shots`."""
        if network.integrals is not None:
            network.integrals.fit(self.timeline, self.problem.horizon or 0.0)
        self._standardise(network, paths, LEAST_CUTOFF)
        self._size_correction(network, paths)

    def _control_stiffness(self, paths: Sweep) -> float:
        """How fast the feedback of ∇g changes along `paths`, in units of the horizon."""
        problem = self.problem
        if problem.horizon is None or not (problem.uses_gradient or problem.control):
            return 0.0
        ends = [linearise(problem, self.guess, paths.t[k], paths.x[k]).feedback for k in (0, 1)]
        assert ends[0] is not None and ends[1] is not None
        move = paths.x[1] - paths.x[0]
        return problem.horizon * _typical(dot(ends[1] - ends[0], move) / dot(move, move))

    def _finest_wave(self, normalisation: Normalisation, paths: Sweep) -> float:
        """The frequency, in the normalisation's units, above which one step's noise scrambles a wave."""
        sigma = self.problem.diffusion.at(paths.t[0], paths.x[0], paths.u[0])
        sigma_db = sigma(self.streams.normal(self.problem.diffusion.noise_dim)) / normalisation.scale
        return 1 / max(_typical(sigma_db.square().mean(1) * paths.t.diff(dim=0).amax(0), 0.5) ** 0.5, 1e-9)

    def can_pool(self, paths: Sweep) -> bool:
        """Whether the network may treat all coordinates alike."""
        if self.problem.moving < FEWEST_POOLED or isinstance(self.problem.domain, Torus):
            return False
        nodes = [part.flatten(0, 1) for part in (paths.t, paths.x, paths.u + paths.error)]
        stride = min(nodes[1].numel() // 2**20, len(nodes[1]) // 4) | 1  # symmetry shows only among several rows
        coarse = max(stride, len(nodes[1]) // 16 | 1)  # most problems fail on a few rows, at little cost
        return all(
            is_exchangeable(self.problem, *(part[::k] for part in nodes)) for k in sorted({coarse, stride})[::-1]
        )

    def _standardise(self, network: Ansatz, paths: Sweep, cutoff: float) -> None:
        problem, normalisation = self.problem, network.normalisation
        left, x = problem.time_left(paths.t).flatten(), paths.x.flatten(0, 1)
        sigma_db = problem.diffusion.at(self.t, self.x, paths.u[0])(
            self.streams.fork(9).normal(problem.diffusion.noise_dim)
        )
        kicks = sigma_db * paths.t.diff(dim=0).amax(0).sqrt()[:, None]
        kicks = kicks * max(1.0, LEAST_CUTOFF / cutoff)  # the steps are smoothed as much further as the waves are
        network.fit_features(left, x, (problem.time_left(self.t), self.x), kicks, cutoff)
        values = (paths.u + paths.error)[0] if problem.horizon is None else problem.g(x)
        level = float(values.nanmean())
        spread = max(float((values - level).square().nanmean().sqrt()), 1e-3 * abs(level))
        network.units[:2] = torch.tensor([level, spread or _typical(paths.error) or 1.0])
        if network.corner is not None and problem.walls is not None:
            edge = self._on_wall(problem.walls, paths)
            t = edge.new_full((len(edge),), problem.horizon or 0.0)
            noise = self.streams.fork(3).normal(problem.diffusion.noise_dim).repeat(2, 1)
            kicks = problem.diffusion.at(t, edge, problem.b(t, edge))(noise)
            network.corner.fit(problem, problem.walls, edge, kicks, normalisation.scale, network.units[0])

    def _on_wall(self, walls: Bounded, paths: Sweep) -> Tensor:
        return walls.project(torch.cat([self.x, paths.walker.here.x]))

    @torch.no_grad()
    def has_corner(self, paths: Sweep) -> bool:
        """Whether the network needs a layer where the wall meets T. An exact lift always does, to vanish at T."""
        problem, walls = self.problem, self.problem.absorbing
        if walls is None or problem.horizon is None:
            return False
        gap = corner_mismatch(problem, self._on_wall(walls, paths))
        return bool(problem.exact_faces(self.x[:1])) or float(gap.abs().max()) > 1e-3 * _typical(paths.u + paths.error)

    def _aim_ridges(self, network: Ansatz, paths: Sweep) -> None:
        """Finding a direction from values alone is slow in high dimension, and the problem's slopes show many."""
        problem, stride = self.problem, max(1, len(paths.t) // 4)
        if not isinstance(network, DefaultNetwork):
            return
        if network.ridges is None or network.torus is not None or network.coordinates is not None:
            return
        t, x = paths.t[::stride].flatten(), paths.x[::stride].flatten(0, 1)
        u, du = value_and_gradient(network, t, x)

        def equation(t: Tensor, x: Tensor) -> Tensor:
            return dot(problem.mu(t, x, u, du), du) - problem.net_source(t, x, u, du)

        for index, field in enumerate((self.guess if problem.horizon else network, equation)):
            with contextlib.suppress(RuntimeError, TypeError), watch_values(False):  # μ and f need no slope in x
                slope = value_and_gradient(field, t, x)[1] * network.normalisation.scale
                network.ridges.aim(index * network.aimed, network.aimed, slope)

    def slopes(self, normalisation: Normalisation) -> list[Tensor]:
        """The gradients of g and of f at independent points near the region, in the normalisation's units."""
        problem, rows = self.problem, max(len(self.t), min(256, 2**22 // self.problem.dim))
        streams = Streams((self._seed, Purpose.PILOT, 5), [(0, rows)], self.x)
        t, x = draw_starts(problem, streams)
        x = x + 0.3 * normalisation.scale * streams.normal(problem.dim)
        with watch_values(False):
            u, du = value_and_gradient(self.guess, t, x)
            source = value_and_gradient(lambda t, x: problem.net_source(t, x, u, du), t, x)[1]
        return [du * normalisation.scale, source * normalisation.scale]

    def _lipschitz(self, t: Tensor, x: Tensor) -> float:
        """The Lipschitz constant of a drift that needs no network, by power iteration."""
        problem = self.problem
        if not has_free_drift(problem) or not problem.drift.uses("x"):
            return 0.0
        move, mu, growth = self.streams.normal(problem.dim), problem.mu(t, x), []
        size = 1e-3 * (_typical(x.norm(dim=-1)) or 1.0) / problem.dim**0.5
        for _ in range(4):
            move = move / move.abs().amax(-1, keepdim=True).clamp(min=1e-30)
            with watch_values(False):  # the probe may step where paths never go
                move = (problem.mu(t, x + size * move) - mu) / size
            growth.append(move.abs().amax(-1))
        return _typical((growth[-1] * growth[-2]).sqrt(), 0.9)

    def _resolving(self, stepping: Stepping, lipschitz: float, nodes: int | None) -> Stepping:
        """Enough Heun steps, and if need be nodes, that none is longer than the drift's time scale."""
        if self.problem.horizon is not None:
            stepping = stepping.through_layer(lipschitz * self.problem.horizon)
        needed = stepping.longest_share * lipschitz * (self.problem.horizon or stepping.span)
        count = nodes or min(MOST_STIFF_NODES, max(stepping.nodes, math.ceil(needed / MOST_SUBSTEPS)))
        return replace(stepping, nodes=count, substeps=min(1024, max(stepping.substeps, math.ceil(needed / count))))

    def _diffusion_substeps(self, paths: Sweep) -> int:
        """Enough that σ changes by at most DIFFUSION_CHANGE within one. Its change grows as the root of the step."""
        diffusion = self.problem.diffusion
        if not diffusion.uses("x") or diffusion.uses("u"):
            return 1
        noise, middle = self.streams.fork(8).normal(diffusion.noise_dim), max(1, len(paths.t) // 2)
        with watch_values(False):
            before, after = (
                diffusion.at(paths.t[k], paths.x[k], None)(noise).nan_to_num(0, 0, 0) for k in (middle - 1, middle)
            )
        change = float((after - before).square().sum() / (before.square().sum() + 1e-30))
        return min(MOST_SUBSTEPS, int(change / DIFFUSION_CHANGE**2) + 1)

    @torch.no_grad()
    def has_rare_event(self, stepping: Stepping) -> bool:
        """Whether `Stepping.tilted` pays. Tilted paths tell the variance of the value both with and without it."""
        problem = self.problem
        if (
            len(self.t) < FEWEST_FOR_TILT
            or problem.horizon is None
            or problem.uses_gradient
            or problem.control is not None
        ):
            return False
        paths = sweep(problem, self.guess, replace(stepping, tilted=True), 0 * self.t, self.x, self.streams)
        assert paths.likelihood is not None
        # The weighted δ of a step is that of the plain step times the weight of its end.
        ends = torch.cat([paths.likelihood[1:], paths.likelihood[-1:]])
        squares = (paths.likelihood * paths.delta * paths.alive).double().nan_to_num(0, 0, 0).square()
        return bool((squares / ends.clamp(min=1e-30)).sum() > TILT_GAIN * squares.sum())

    def _near_walls(self, walls: Bounded, stepping: Stepping) -> Stepping:
        problem, t, x = self.problem, self.t, self.x
        sigma = problem.diffusion.at(t, x, self.guess(t, x))
        depth, variance = clearance(problem, walls, x, sigma)
        reach = _typical(depth, 0.9)
        if problem.reflection is not None:  # a mirror needs no short steps near it, only ones that the domain can hold
            reach = max(reach, float(-walls.distance(x.mean(0, keepdim=True))))
        edge = torch.lerp(x, walls.project(x), 0.7)
        sigma_db = sigma(self.streams.normal(problem.diffusion.noise_dim))
        h = (0.1 * reach / max(_typical(sigma_db.norm(dim=-1)), 1e-12)) ** 2
        ahead, here, behind = (walls.distance(edge + sign * h**0.5 * sigma_db) for sign in (1, 0, -1))
        speed = _typical(ahead - 2 * here + behind, 0.5) / (2 * h)
        if has_free_drift(problem):
            speed += _typical(dot(problem.mu(t, edge), walls.nearest(edge)[1]))
        crossing = reach**2 / (_typical(variance) + speed * reach + 1e-30)
        if problem.absorbing is not None and problem.horizon is not None:  # a distant boundary sets no scale
            reach *= min(1.0, (problem.horizon / crossing) ** 0.5)
        return replace(stepping, wall_speed=speed, wall_gap=WALL_GAP * reach, span=min(crossing, 1e12))

    def _spanning(self, stepping: Stepping, span: float, lifetime: float, lipschitz: float) -> Stepping:
        """`span` is cut to what NODES steps can resolve, unless the drift holds paths in a well for a long `lifetime`.

        A round corrects u only by the share of that lifetime which it looks ahead, and the fit's own errors add up
        as often. So such paths get more nodes. Their steps can be long if there is no source to be seen between them.
        """
        if not lipschitz:
            return replace(stepping, span=span)
        span, long = min(span, NODES * DRIFT_STEP / lipschitz), LIFETIME_SHARE * lifetime
        if long <= span or (self.problem.source.function is None and self.problem.control is None):
            return replace(stepping, span=max(span, long))
        nodes = max(stepping.nodes, min(MOST_STIFF_NODES, math.ceil(long * lipschitz / DRIFT_STEP)))
        return replace(stepping, nodes=nodes, span=min(long, nodes * DRIFT_STEP / lipschitz))

    def _span(self, stepping: Stepping, lipschitz: float) -> Stepping:
        """A lookahead over which most paths of a stationary problem leave or are discounted away."""
        trial, span = stepping.span or 1e-3, 0.0
        for _ in range(16):
            paths = self.run(self._resolving(replace(stepping, nodes=32, span=trial), lipschitz, None))
            weight = paths.discount.cumprod(0)
            lived, left, midway = paths.t.diff(dim=0) * weight[:-1], weight[-1].mean(), weight[len(weight) // 2].mean()
            if left < 0.9 and not span:
                span = 2.5 * _typical(lived.sum(0) / (1 - left), 0.9) or trial
            if span and (left < FEW_LEFT or not lipschitz):
                return self._spanning(stepping, span, 0.0, lipschitz)
            if span and left < 0.9 * midway:
                lifetime = float(lived[len(weight) // 2 :].sum(0).mean() / (midway - left))
                return self._spanning(stepping, span, lifetime, lipschitz)
            if trial * lipschitz > 3000:
                break
            trial *= 4
        raise ProblemError(
            "Trial paths of this stationary problem neither left the domain nor were discounted. Either they never do, "
            "and its solution is not unique; or they do so too rarely for a method that follows paths, as over a high "
            "barrier. Let the noise or the drift reach a boundary, or give a `source` that grows with u, "
            "such as 0.1 * u - cost (mind the sign: f stands on the right)."
        )
