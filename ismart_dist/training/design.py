"""The default network for a problem: the parts that it gets, and their first values, from the trial paths."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..networks import build_network
from ..networks.ansatz import Ansatz
from ..networks.breaks import find_break_sites, rules_of
from ..networks.clock import Integrals
from ..networks.default import DENSE_QUADRATIC_UP_TO, default_sizes
from ..networks.evolved import Evolved, Found, Site, find_sites
from ..networks.foresight import Foresight
from ..networks.geometry import on_circles
from ..networks.indices import Index, find_indices
from ..networks.normalisation import Normalisation
from ..networks.propagator import Propagator
from ..paths.field import value_and_gradient
from ..paths.jet import Jet
from ..paths.step import CONTROL_REACH, RESTING
from ..paths.streams import Purpose, Streams
from ..problem import Problem
from ..problem.continuity import has_pathwise_gradient
from ..problem.control import SAFE_LEVEL
from ..problem.couplings import MOST_DIRECT, UNCOUPLED, Couplings, find_couplings
from ..problem.domains import Torus
from ..problem.functions import Coefficient, watch_values
from ..problem.problem import Part
from ..problem.regions import Region
from ..solution.sizing import graph_numbers
from ..targets.newton import Sweep, sweep
from .characteristics import try_characteristics
from .controllers.batch import FEW_SOURCES
from .controllers.controller import LEAST_DECAY
from .memory import numbers_allowed
from .options import Options
from .pilot import Pilot, typical
from .propagator import find_propagator
from .rest import best_rest
from .settings import LONG_RUN, Settings
from .shooting import Shots, fit_to_shots, shoot
from .step_choice import bends_along_slope, choose_stepping, following_drift, has_rare_event, is_tame
from .units import along_shots, fit_units, fit_units_along_shots

MANY_COORDINATES = 8
"""One number a path cannot teach so many unlike ones."""
SERIES_SIZES = ((200, 24, 6), (2000, 16, 6), (20_000, 12, 6), (200_000, 4, 4), (10**9, 2, 4))
"""Up to a dimension, the modes and the degrees in time of each coordinate's own function."""
STIFF_TIMES = 4
"""Further degrees in time, if the drift is faster than a step: u then changes quickly near T."""
MOST_NEIGHBOURS, MOST_LINKS = 84, 90_000
"""Coupled partners for one coordinate, and for all together; but four each are always allowed."""
MOST_DENSE_WEIGHTS, WEIGHT_COPIES = 2**27, 8
"""Of a dense form, which then reaches d = 4,700; and how many times each is held, by the optimiser and by
checkpoints."""
UNITS, MOST_UNITS = 8, 2**13
"""Of `Neighbourhoods`, for one coordinate and for all together."""
MOST_RIDGES, SPARE_RIDGES = 96, 8
"""Ridges along directions that the problem shows, and further ones that start at random."""
MOST_TRIAL_PATHS, TRIAL_NUMBERS = 128, 2**16
"""The trial paths that are differentiated, and the coordinates of all of them."""
INDEX_NUMBERS = 2**20
"""The coordinates of all the points on which indices are tried."""
SHOT_NODES = 24
"""Where shooting is needed, the best control turns quickly. Holding it over 12 steps puts u 10% low on a quadcopter."""
LEAST_SIZE, WILD_SLOPE = 0.02, 5.0
"""Of the mean size, for a coordinate whose error no trial path shows; and of the usual size, for one path."""
EVIDENT = 4.0
"""Standard errors, which chance seldom gives even one coordinate in ten thousand."""
SLOPE_SIZE = 3.0
"""A coordinate's own function is scaled to this many times its first error, which a trial path sees only part of."""


def directions_of(region: Region, dim: int) -> int:
    """Zero for a point, one if nearly all of the region's variance is in one direction, and else two."""
    x = region.sample(16 if dim < 100_000 else 4, dim, dtype=torch.float64)
    x = x - x[0]
    sizes = torch.linalg.eigvalsh(x @ x.T)
    return int(sizes.sum() > 0) + int(sizes[-1] <= 0.99 * sizes.sum() > 0)


def gradients_help(problem: Problem, settings: Settings, pooled: bool) -> bool:
    """Whether paths also give targets for ∇u, unless the settings decide.

    Many unlike coordinates need them, and so do alike ones at a point, whose values show no slope. So does a control of
    σ: it reads ∇²u, which the ripples of a fit to values would set.

    Elsewhere they still divide the error of ∇u by two or more, in a run long enough to fuse them. But values do better
    in one or two coordinates, where a stencil takes their noise away, unless a control reads ∇u; where paths leave or
    stop, since their derivative is blind to the data there; and for alike coordinates along a line.
    """
    if settings.scheme.targets != "auto":
        return settings.scheme.targets == "gradients"
    directions, ends = directions_of(problem.region, problem.dim), problem.absorbing is not None or problem.has_breaks
    dim = problem.dim - len(problem.labels)  # u has no slope in the number of a regime or a component
    needed = dim >= MANY_COORDINATES and not (pooled and directions)
    needed = needed or problem.diffusion.uses("a")
    values_do = (dim <= FEW_SOURCES and problem.control is None) or ends or (pooled and directions == 1)
    return needed or (settings.lasts(*LONG_RUN) and not values_do)


def evident_directions(samples: Tensor) -> Tensor:
    """(d, n) orthonormal: the directions along which independent rows of `samples` are far larger than noise would be.

    With its columns scaled alike, a matrix of noise has no singular value above three times the median one.
    """
    samples = samples.nan_to_num(0, 0, 0)
    sizes = samples.square().mean(0).sqrt()
    if not sizes.any():
        return samples.new_zeros(samples.shape[1], 0)
    sizes = sizes + 1e-3 * sizes.mean()
    lengths = (samples / sizes).norm(dim=1, keepdim=True)
    _, values, turn = torch.linalg.svd(samples / sizes / (lengths + lengths.mean()), full_matrices=False)
    return torch.linalg.qr((turn[values > torch.maximum(3 * values.median(), 0.01 * values[0])] * sizes).T).Q


def _rounded(function: Coefficient, found: Found) -> Part:
    """With the widths that it has at t = 0. An event is asked about a date of its own."""
    (rounded := Evolved(found[0], 1.0).double()).fit(found[1])

    def part(t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        t = t if function.times is None else torch.full_like(t, float(function.times[len(function.times) // 2]))
        return rounded(function, torch.ones_like(t), None, False, x, t=t, u=u)

    return part


class Design:
    """Measures the problem, and builds `network`."""

    def __init__(
        self,
        pilot: Pilot,
        settings: Settings,
        template: Tensor,
        budget: int,
        options: Options,
        gradually: bool,
        width: int,
    ) -> None:
        """`gradually` tells whether a controller will raise `continuation` to one."""
        if rest := best_rest(pilot):
            pilot.problem = pilot.problem.searching(SAFE_LEVEL, rest)
        self.pilot, self.problem, self.settings, self.template = pilot, pilot.problem, settings, template
        problem, self.normalisation = self.problem, Normalisation(pilot.problem.dim).to(template)
        self.stepping, self.paths = choose_stepping(pilot, self.normalisation, settings.scheme.nodes)
        self.continuation = 0.0  # until the stiffness is known
        pathwise = has_pathwise_gradient(problem, pilot.t, pilot.x, self.paths.walker.here.x) and self._is_tame
        self.stepping = replace(self.stepping, rest=rest, pathwise=pathwise)
        may_pool = options.core is None and settings.network.symmetry and settings.scheme.targets != "gradients"
        pooled = may_pool and pilot.can_pool(self.paths)
        gradients, shots = self._wants_gradients(pooled, budget), self._shots()
        if shots is not None:
            self.paths = along_shots(pilot, shots, self.paths, self.normalisation)
            self.stepping = replace(self.stepping, nodes=settings.scheme.nodes or max(self.stepping.nodes, SHOT_NODES))
        foresight = self._foresight()
        (sites, widths), breaks = self._sites(gradients and not pooled, foresight)
        spec: dict[str, Any] = {
            "corner": pilot.has_corner(self.paths),
            "integrals": Integrals.shape_for(pilot.timeline),
        }
        spec |= {"kind": "own", "sites": sites, "breaks": [own for own, _ in breaks]}
        propagator, indices = None, []
        if options.core is None:
            if not pooled and foresight is None and shots is None:
                propagator = self._propagator(sites, widths)
            indices = self._indices()
            spec |= {"propagator": propagator and propagator.sizes, "indices": [own.formula for own in indices]}
            spec |= {
                "kind": "default",
                "width": width,
                "depth": settings.network.depth or 2,
                "level": pooled and gradients,
            }
            spec |= {"pooled": pooled, "relevance": True} | default_sizes(problem.dim, pooled)
            spec["tempered"] = problem.horizon is None and problem.has_policy and not isinstance(problem.domain, Torus)
        if grows := gradients and options.core is None and not pooled:
            couplings, directions = self._couplings(), self._directions
            _, modes, times = next(sizes for sizes in SERIES_SIZES if problem.dim <= sizes[0])
            times += STIFF_TIMES * (self.stepping.substeps > 1 or self.stepping.four_stages)
            spec["coherence"] = 1.0 if isinstance(problem.domain, Torus) else float(self.normalisation.spread.max())
            spec["coordinates"] = {"modes": modes, "times": times if problem.horizon else 1}
            spec["coordinates"] |= {"periodic": True} if isinstance(problem.domain, Torus) else {}
            spec["coordinates"] |= {
                "pairs": self._pairs(couplings, times, budget),
                "near": self._neighbourhoods(couplings),
            }
            spare = spec["ridges"] if shots is not None else min(spec["ridges"], SPARE_RIDGES)
            spec |= {"modes": 0, "waves": 0, "ridges": directions.shape[1] + spare, "own_gains": True}
        self.network = network = build_network(problem, spec | dict(options.spec), options.core).to(template)
        network.normalisation, network.foresight, network.first_order = self.normalisation, foresight, True
        for part, found in zip(network.indices.parts if network.indices else (), indices):
            part.load_state_dict(found.state_dict())
        if network.propagator is not None:
            network.propagator = propagator
        elif network.transport is not None and foresight is None and shots is None:
            network.transport.start_along(self._contraction())
        if network.evolved is not None:
            network.evolved.fit(widths)
        for index, (_, widths) in enumerate(breaks):
            network.breaks.rounded[index].fit(widths)
        self.stiff, self.shot = False, shots is not None
        if shots is None:
            self.stiff = fit_units(pilot, network, self.stepping, self.paths, gradually)
            try_characteristics(pilot, network, self.stepping, self.paths, self._kicks)
        else:
            fit_units_along_shots(pilot, network, self.paths)
        if problem.control is not None:  # the steered paths may go much further than the first ones did
            reach = max(self.stepping.longest_move, CONTROL_REACH * float(self.normalisation.scale.norm()))
            self.stepping = replace(self.stepping, longest_move=reach)
        self.continuation = float(not (self.stiff or (gradually and problem.control is not None)))
        if shots is not None and rest:  # their feedback is better than the rest, which need not be valued first
            self.continuation = max(self.continuation, 2 * RESTING)
        if grows:
            network.ridges.start_along(directions)
        if shots is not None:
            self._slope_sizes(self.paths, couplings if grows else None)
            fit_to_shots(network, shots)
        del self.paths
        self.stepping = replace(self.stepping, directional=bends_along_slope(pilot, network, self.stepping))
        self.stepping = replace(self.stepping, tilted=has_rare_event(pilot, self.stepping))
        is_lifted = problem.absorbing is None or problem.exact_faces(pilot.x[:1])
        if (problem.stops_at_any_time or not is_lifted) and settings.scheme.nodes is None:
            self.stepping = self.stepping.refined(2)  # at such a boundary the order is only one
        self.slope_noise = 0.0
        if gradients:
            trial = self._trial(network)
            self.slope_noise = self._slope_sizes(trial, couplings if grows and shots is None else None)
        self.stepping = following_drift(pilot, self.stepping, settings.scheme.nodes)

    @torch.no_grad()
    def _shots(self) -> Shots | None:
        paths = self.paths
        return shoot(self.problem, self.pilot.t, self.pilot.x, paths.u[0] + paths.error[0])

    def _wants_gradients(self, pooled: bool, budget: int) -> bool:
        settings, itemsize = self.settings, self.template.itemsize
        stepping = following_drift(self.pilot, self.stepping, settings.scheme.nodes)
        fits = 2 * graph_numbers(self.problem, stepping) <= numbers_allowed(budget, itemsize)
        wanted = fits and settings.parallel.zero_stage < 3 and gradients_help(self.problem, settings, pooled)
        return wanted and (bool(self.stepping.pathwise) or self._is_smooth_once_rounded())

    @cached_property
    @torch.no_grad()
    def _is_tame(self) -> bool:
        return is_tame(self.pilot, self.stepping, self.paths, self.normalisation.scale)

    def _is_smooth_once_rounded(self) -> bool:
        """Whether only g and events jump, and the network rounds those. Paths can then be differentiated."""
        problem, pilot, ends = self.problem, self.pilot, self.paths.walker.here.x
        if problem.horizon is None or not self._is_tame:
            return False
        terminal, breaks = self._sites(False, None)
        rounded = {
            function.name: _rounded(function, found)
            for function, found in zip([problem.terminal, *rules_of(problem)], [terminal, *breaks])
        }
        return has_pathwise_gradient(problem, pilot.t, pilot.x, ends, rounded)

    def _propagator(self, sites: list[Site], widths: list[Tensor]) -> Propagator | None:
        (rounded := Evolved(sites, 1.0).to(self.template)).fit(widths)

        def g(left: Tensor, x: Tensor) -> Tensor:
            return rounded(self.problem.terminal, left, None, False, x)

        return find_propagator(self.pilot, self.stepping, self.paths, self.normalisation, g)

    def _indices(self) -> list[Index]:
        """On a torus they need not be periodic."""
        x = self.paths.x.flatten(0, 1)
        stride = x.numel() // INDEX_NUMBERS | 1
        few = x[:: min(stride, max(1, len(x) // 16))]
        return [] if isinstance(self.problem.domain, Torus) else find_indices(self.problem, few)

    def _contraction(self) -> Tensor:
        """For each coordinate, the share of an offset that the trial paths evidently lose by T, as a negative number.

        A shift alone would carry small values of a coordinate that decays below zero, where g may be singular.
        """
        left, ends = self.problem.time_left(self.paths.t[0]), self.paths.walker.here.x
        z = left[:, None] * self.normalisation(left, self.paths.x[0])
        move = (ends - self.paths.x[0] - left[:, None] * self.normalisation.shift) / self.normalisation.scale
        z, move = z - z.mean(0), move - move.mean(0)
        slope = (z * move).sum(0) / z.square().sum(0)
        doubt = (move - slope * z).std(0) / z.norm(dim=0)
        return slope.where(slope.abs() > EVIDENT * doubt, 0.0).clamp(-1, 0)[: self.problem.moving]

    def _foresight(self) -> Foresight | None:
        problem, paths = self.problem, self.paths
        if problem.calendar is None or not problem.calendar.moves:
            return None
        t, x, u = (part[len(part) // 2] for part in (paths.t, paths.x, paths.u))
        noise = self.pilot.streams.fork(4).normal(problem.diffusion.noise_dim)
        a = None if problem.control is None else problem.control.some_controls(x)
        with watch_values(False):
            speeds = problem.diffusion.at(t, x, u, a)(noise).abs() + problem.mu(t, x, u, torch.ones_like(x), a).abs()
        (foresight := Foresight(problem).to(self.template)).fit(problem, x, speeds)
        return foresight

    @property
    def _kick_time(self) -> float:
        return self.problem.horizon or self.stepping.span / 3

    @cached_property
    def _kicks(self) -> Tensor:
        return self._kicks_at(self.paths.walker.here.x)

    @torch.no_grad()
    def _kicks_at(self, x: Tensor) -> Tensor:
        """Samples of what chance adds to x over the horizon.

        Jumps, and noise that the drift hands on to coordinates without any, show between two paths from one start.
        """
        problem, pilot, ends = self.problem, self.pilot, self.paths.walker.here
        noise = pilot.streams.fork(4).normal(problem.diffusion.noise_dim)
        kicks = problem.diffusion.at(pilot.t, x, ends.u)(noise) * self._kick_time**0.5
        is_dated = problem.calendar is not None and problem.calendar.moves  # see `Foresight`
        if is_dated or (problem.jumps is None and kicks[:, : problem.moving].any(0).all()):
            return kicks
        return self._apart

    @cached_property
    def _apart(self) -> Tensor:
        """The distance between two paths from one start, as it would be after the horizon."""
        problem, pilot, span = self.problem, self.pilot, self._kick_time
        unsteered = replace(self.stepping, longest_move=0.0)
        first, second = (pilot.again(number).run(unsteered).walker.here for number in range(2))
        lasted = (first.t + second.t - 2 * pilot.t).clamp(min=span / 10)
        apart = ((first.x - second.x) * (span / lasted).sqrt()[:, None]).nan_to_num(0, 0, 0)
        return torch.nn.functional.pad(apart[:, : problem.moving], (0, problem.passive))

    def _sites(self, waves: bool, foresight: Foresight | None) -> tuple[Found, list[Found]]:
        """The kinks of g, and those of each function that acts on a date or at an obstacle."""
        problem, pilot, ends = self.problem, self.pilot, self.paths.walker.here
        kicks = self._kicks
        midway = self.paths.x[len(self.paths.x) // 2 if problem.horizon else 0]
        breaks = find_break_sites(problem, midway, self._kicks_at(midway))
        if problem.terminal.function is None or problem.horizon is None:
            return ([], []), breaks
        if foresight is not None:  # the dates hand the noise on to coordinates that have none
            kicks = foresight(problem, 0 * pilot.t, midway + kicks) - foresight(problem, 0 * pilot.t, midway)
        period = problem.domain.period if isinstance(problem.domain, Torus) else None
        return find_sites(problem.terminal, ends.x, kicks, waves, period=period), breaks

    def _couplings(self) -> Couplings:
        problem, paths = self.problem, self.paths
        if isinstance(problem.domain, Torus):
            return UNCOUPLED
        most = max(4, min(MOST_NEIGHBOURS, MOST_LINKS // problem.dim))
        return find_couplings(problem, paths.t[1], paths.x[1], paths.u[1], most)

    def _pairs(self, couplings: Couplings, times: int, budget: int) -> list[int] | None:
        """The size of `Pairs`. A dense form is taken where it is cheap, and else where it is needed and fits."""
        dim, pairs = self.problem.dim, couplings.pairs
        fits = times * dim**2 <= min(MOST_DENSE_WEIGHTS, budget / (WEIGHT_COPIES * self.template.itemsize))
        is_dense = couplings.is_dense or pairs.size > dim**2 / 4
        if (is_dense and dim <= DENSE_QUADRATIC_UP_TO) or (couplings.is_full and fits):
            return [0, dim]
        return [pairs.shape[1], int(np.bincount(pairs.ravel()).max())] if pairs.size else None

    def _neighbourhoods(self, couplings: Couplings) -> list[int] | None:
        """The size of `Neighbourhoods`, unless the graphs show that u may well be a quadratic form."""
        problem, links = self.problem, couplings.links
        parts = [problem.terminal, problem.source, *([problem.control.cost] if problem.control else [])]
        is_quadratic = all(part.degree("x", "du", "a") <= 2 for part in parts) and problem.drift.degree("x", "a") <= 1
        if is_quadratic or not links.size or (units := min(UNITS, MOST_UNITS // problem.dim)) < 2:
            return None
        is_sparse = not couplings.is_dense and links.size <= problem.dim * (MOST_DIRECT - 1)
        return [int(np.bincount(links.ravel()).max()), units] if is_sparse else None

    @cached_property
    def _directions(self) -> Tensor:
        if isinstance(self.problem.domain, Torus):
            return self.template.new_zeros(2 * self.problem.dim, 0)
        found = [evident_directions(slopes) for slopes in self.pilot.slopes(self.normalisation)]
        share = min(1.0, MOST_RIDGES / max(1, sum(part.shape[1] for part in found)))
        return torch.cat([part[:, : int(share * part.shape[1])] for part in found], 1)

    @torch.no_grad()
    def _trial(self, network: Ansatz) -> Sweep:
        """A few differentiated paths."""
        problem, pilot, normalisation = self.problem, self.pilot, self.normalisation
        rows = max(2, min(len(pilot.t), MOST_TRIAL_PATHS, TRIAL_NUMBERS // problem.dim))
        jet = Jet.for_targets(problem, partial(value_and_gradient, network), normalisation.scale, network)
        streams = Streams((self.settings.seed, Purpose.PILOT, 6), [(0, rows)], self.template)
        stepping = replace(self.stepping, continuation=self.continuation)
        return sweep(problem, jet, stepping, pilot.t[:rows], pilot.x[:rows], streams, LEAST_DECAY, steps=pilot.steps)

    @torch.no_grad()
    def _slope_sizes(self, trial: Sweep, couplings: Couplings | None) -> float:
        """The size of the errors of ∇u along `trial`. With `couplings`, the parts that grow with d are scaled to it."""
        problem, network, normalisation = self.problem, self.network, self.normalisation
        assert trial.du_error is not None
        alive = trial.alive > 0
        left, x, errors = problem.time_left(trial.t[alive]), trial.x[alive], trial.du_error[alive] * normalisation.scale
        root = left.sqrt() + 0.1 if problem.horizon else torch.ones_like(left)
        lengths = errors.norm(dim=1, keepdim=True)
        errors = errors * (WILD_SLOPE * typical(lengths) / lengths).nan_to_num(1.0).clamp(max=1)
        sizes = (errors / root[:, None]).abs().mean(0)
        sizes = SLOPE_SIZE * torch.minimum(sizes + LEAST_SIZE * sizes.mean(), 10 * sizes.mean())
        sizes = sizes.clamp(min=0.1 * float(network.units[2]) / problem.dim)  # where the guess has no slope at all
        if couplings is not None:
            root, further = network.time_features(torch.linspace(problem.horizon or 0, 0, 500).to(left))
            network.coordinates.times.fit(root, further, root + 0.05)
            z = normalisation(left, x) if network.torus is None else on_circles(network.torus, x)
            network.emphasise(own := sizes.repeat(z.shape[1] // problem.dim), self._directions.shape[1])
            network.coordinates.fit(z, network.projections(z)[1], own, couplings)
        return max(float(errors.norm(dim=1).quantile(0.7)), 0.01 * float(sizes.norm()))
