"""The default recipe: regress on Newton targets at the nodes of paths from the region."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from ..parallel import Block, Samples, field_with
from ..problem import Problem
from ..schemes.field import value_and_gradient
from ..schemes.increment import Step
from ..schemes.jet import Jet, ValueAndGradient
from ..schemes.newton import Sweep, draw_starts, sweep
from ..schemes.stepping import Stepping
from ..schemes.walker import TakeStep
from ..solution.sizing import graph_numbers
from .design import Design, gradients_help
from .memory import trial_paths
from .pilot import MOST_SUBSTEPS, Pilot
from .recipe import Plan, Recipe, make_grid
from .settings import Settings

MOST_NODES = 192
DOUBLINGS = (500, 1800)
"""Steps at which the batch doubles: early on more steps help most, and later less noise does."""
START_WEIGHT = 0.35
LEAST_DECAY = 0.7
GROWTH_POWER = 4
QUIET = 0.015
"""A noise of the targets below this share of u − g."""
MOSTLY_NOISE = 0.22
"""A correlation of δ below this."""
BOOST = 3.0
"""How many times its base the rate gains while the targets have little noise, if the network is pooled.

Weights that belong to one coordinate see too little signal: they keep the jitter of a high rate.
"""
MOST_STENCIL_AXES = 2
"""With more, its 2q + 1 points gain less than a larger batch does."""
LATEST_STENCIL = 0.7
"""Later, the rate is too low to gain from one, and compiling for it could overrun the budget."""
EASED_SHARE = 0.55
GRADIENT_RATE = 1e-2
"""SOAP's peak rate with targets for ∇u, which give every weight a signal."""
COHERENCE_POWER = 0.75
"""A common factor makes the targets of all coordinates err together, so the rate falls by this power of its spread."""
SLOPE_POWER = 0.75
"""In units of their noises, the loss on ∇u outweighs that on u by this power of d: it holds up to d numbers."""
WILD = 20
"""An error of ∇u is cut to this many times the recent size, so that one path cannot throw the network."""


def first_starts(problem: Problem, settings: Settings, device: torch.device, gradients: bool) -> int:
    """A multiple of 16 or a power of two, so that the batch falls into chunks of one size.

    A path with targets for ∇u costs three times as much, and tells d numbers in place of one.
    """
    most, dim, power = (192, 60, 0.62) if gradients else (384, 300, 0.55)
    starts = most * min(1.0, (dim / problem.dim) ** power)
    starts = int(starts) // 16 * 16 or 2 ** max(2 - gradients, round(math.log2(starts)))
    return settings.batch.starts or starts * (16 if device.type == "cuda" else 1)


def prepare(problem: Problem, settings: Settings, template: Tensor, budget: int) -> tuple[nn.Module, Plan]:
    design = Design(
        Pilot(problem, settings.seed, template, trial_paths(problem, settings, budget)), settings, template, budget
    )
    starts = first_starts(problem, settings, template.device, bool(design.slope_noise))
    grid = make_grid(problem.dim, starts, settings.batch.paths or 1, template.device)
    easing, unit = design.easing, float(design.network.units[2])
    plan = Plan(grid, replace(design.stepping, stiff=easing < 1), unit, 20 * unit, easing=easing)
    return design.network, replace(plan, correlation=0.5 * easing, slope_noise=design.slope_noise)


class TunedRecipe(Recipe[Sweep]):
    """Each step takes one later node of every path, and the starts of half the paths."""

    _totals: Tensor

    @property
    def period(self) -> int:
        return min(self.plan.stepping.count - 1, 32)

    @property
    def kept_vectors(self) -> int:
        return (3 if self.learns_gradient else 1) * self.plan.stepping.count + 4

    @property
    def learns_gradient(self) -> bool:
        """ZeRO stage 3 frees a layer's weights after one backward pass, and targets for ∇u need two."""
        return bool(self.plan.slope_noise) and self.settings.parallel.zero_stage < 3

    def why_values_only(self) -> str | None:
        """If targets for ∇u would be wanted here, the reason why there are none."""
        pooled = bool(self.frozen.spec["pooled"])  # type: ignore[index]
        if self.learns_gradient or not gradients_help(self.problem, self.settings, pooled):
            return None
        if self.settings.parallel.zero_stage == 3:
            return "ZeRO stage 3 cannot differentiate twice. Stages 0 to 2 can"
        if self.plan.stepping.pathwise is False:
            return "a function of the problem jumps, or hides its slope in x, so a path's derivative would be biased"
        return "the run was begun so, or the graphs of two paths do not fit `memory_gb`"

    @property
    def _first_starts(self) -> int:
        return first_starts(self.problem, self.settings, self.template.device, bool(self.plan.slope_noise))

    def row_bytes(self) -> tuple[int, int]:
        work, kept = super().row_bytes()
        return work + self.learns_gradient * graph_numbers(
            self.problem, self.plan.stepping
        ) * self.template.itemsize, kept

    def rate(self, progress: float) -> float:
        given, soap = self.settings.optimizer.rate, self.settings.optimizer_name == "soap"
        pooled = self.frozen.spec["pooled"]  # type: ignore[index]
        boost = 1 + BOOST * self._error_share if pooled and not self.plan.stepping.stiff else 1.0
        peak = 4e-3 * boost
        if self.learns_gradient:
            peak = GRADIENT_RATE / float(self.frozen.spec["coherence"]) ** COHERENCE_POWER  # type: ignore[index]
        peak = given or (peak if soap else min(peak, 3e-3))
        return peak * self.plan.brake * ((1 - progress) ** 1.2 + 1e-3)

    @property
    def _error_share(self) -> float:
        """About how much of δ is the network's error, and not noise."""
        return min(1.0, max(0.0, 1.5 * self.plan.correlation))

    def begin(self, first_step: int, progress: float) -> None:
        super().begin(first_step, progress)
        self._totals = self.template.new_zeros(6)
        self.plan.easing = min(1.0, max(self.plan.easing, progress / EASED_SHARE))

    def _decay(self) -> float:
        """The weight that a target gives to each further step of its path.

        While δ is mostly the network's error, a target should lean on the network as little as it can, since
        an error that grows feeds on itself. What is left late in a run cannot be fitted, and acts as noise.
        """
        return LEAST_DECAY + (1 - LEAST_DECAY) * self._error_share * (1 - self._progress**2)

    def _growth_power(self) -> float:
        """Where errors grow, a target that leans on the network hands them on enlarged.

        Looking further ahead there enlarges the noise instead, so it is done in so far as that is small.
        """
        quiet = QUIET * self.plan.unit
        return GROWTH_POWER * (quiet / max(quiet, self.plan.noise)) ** 2

    def _chunk_rows(self, most: int) -> int:
        """A graph is compiled for one shape, so a batch that has doubled goes in chunks of the first size."""
        if self.compiler is None:
            return most
        starts = self._first_starts
        rows = math.ceil(starts * self.plan.grid.paths / self.world.size)
        while rows > most:
            rows = math.ceil(rows / 2)
        return rows

    @property
    def _tensors(self) -> dict[str, Tensor]:
        """Those of the frozen network, which a compiled function must take as arguments."""
        return dict(self.frozen.named_parameters()) | dict(self.frozen.named_buffers())

    @cached_property
    def _fused_step(self) -> TakeStep | None:
        """Jumps draw their own random numbers, and many substeps would unroll into a long graph."""
        if self.compiler is None or self.problem.jumps is not None or self.plan.stepping.substeps > MOST_SUBSTEPS:
            return None

        def step(weights: dict[str, Tensor], *arguments: Any) -> Any:
            return Step(self.problem, field_with(self.frozen, weights), self.plan.stepping)(*arguments)

        return partial(self.compiler.fuse("step of the paths", step), self._tensors)

    @cached_property
    def _fused_gradient(self) -> ValueAndGradient:
        if self.compiler is None:
            return partial(value_and_gradient, self.frozen)

        def gradient(weights: dict[str, Tensor], t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
            return value_and_gradient(field_with(self.frozen, weights), t, x)

        return partial(self.compiler.fuse("gradient of the network", gradient), self._tensors)

    @property
    def _scale(self) -> Tensor:
        return self.frozen.get_buffer("frame.scale")

    def _draw(self, blocks: list[Block]) -> Sweep:
        t, x = self._starts(blocks, lambda streams: draw_starts(self.problem, streams))
        stepping, streams = replace(self.plan.stepping, easing=self.plan.easing), self._path_streams(blocks)
        decay, power = self._decay(), self._growth_power()
        if self.learns_gradient:
            jet = Jet(self._fused_gradient, self._scale)
            paths = sweep(self.problem, jet, stepping, t, x, streams, decay, None, power)
            assert paths.du_error is not None
            sizes = (paths.du_error.square() @ self._scale.square()).sqrt()
            paths.du_error.mul_((WILD * self.plan.slope_noise / sizes).clamp(max=1)[..., None])
        else:
            paths = sweep(self.problem, self.frozen, stepping, t, x, streams, decay, self._fused_step, power)
        limit = self.plan.error_limit  # keeps one wild path from throwing the network; a NaN passes
        paths.error = paths.error.clamp(-limit, limit).where(paths.error.isfinite(), torch.nan)
        return paths

    def _regress(self, paths: Sweep, blocks: list[Block], offset: int) -> Samples:
        grid, later, first = self.plan.grid, len(paths.t) - 1, blocks[0].first_row
        own = torch.arange(paths.t.shape[1], device=paths.t.device)
        half = own[(first + offset) % 2 :: 2]
        node = 1 + (first + own + offset * later // self.period) % later
        at = torch.cat([node, torch.zeros_like(half)]), torch.cat([own, half])
        weight = paths.alive[at] * torch.where(at[0] > 0, 1 - START_WEIGHT, 2 * START_WEIGHT)
        points = paths.x.flatten(0, 1).index_select(0, at[0] * len(own) + at[1])  # faster than paths.x[at]
        samples = Samples(paths.t[at], points, paths.u[at] + paths.error[at], weight)
        if paths.du is not None and paths.du_error is not None:
            samples.slope, samples.metric = paths.du[at] + paths.du_error[at], self._scale.square()
            noises = max(self.plan.noise or self.plan.unit, 1e-6 * self.plan.unit) / self.plan.slope_noise
            share = self.problem.dim**SLOPE_POWER * noises**2
            samples.slope_weight = weight * (share / (grid.starts * grid.paths * self.plan.unit**2))
        if offset == self.period - 1:
            unfinished = paths.walker.running * paths.carry.prod(0).clamp(max=1)
            delta = paths.delta.clamp(-self.plan.error_limit, self.plan.error_limit)
            sums = [paths.error.square(), paths.alive, unfinished, delta[1:] * delta[:-1], delta.square()]
            sums.append(unfinished[:0] if paths.du_error is None else paths.du_error.square() @ self._scale.square())
            self._totals = self._totals + torch.stack([part.sum() for part in sums])
        walls, exits = self.problem.walls, paths.walker.state.last_exit
        if walls is not None and exits is not None and not walls.faces(paths.x[0, :1]):
            t, x, chance = (part[half] for part in exits)
            samples = samples.with_values(Samples(t, x, self.problem.b(t, x).where(chance > 0, 0.0), chance))
        samples.weight = samples.weight / (grid.starts * grid.paths * self.plan.unit**2)
        return samples

    def review(self) -> None:
        plan = self.plan
        square, nodes, unfinished, lagged, power, slopes = self.world.sum(self._totals.tolist())
        noise = (square / max(nodes, 1.0)) ** 0.5
        self._brake(noise)
        if self.learns_gradient:
            plan.slope_noise = 0.7 * plan.slope_noise + 0.3 * (slopes / max(nodes, 1.0)) ** 0.5 + 1e-9 * plan.unit
        plan.correlation = (plan.correlation + (lagged / power if power else 0.0)) / 2
        limit = min(25 * noise, 20 * plan.unit)
        plan.error_limit = 0.8 * plan.error_limit + 0.2 * limit + 1e-6 * plan.unit
        self._lower_noise()
        # Paths that run out of nodes lean on the network where it has not been trained.
        if self.problem.horizon is not None and unfinished > 0.2 * plan.grid.starts * plan.grid.paths:
            self._use(replace(plan.stepping, nodes=plan.stepping.nodes + 1))

    def _lower_noise(self) -> None:
        """Double the batch now and then. With few sources of noise, a stencil does far more for the same work."""
        problem, plan, device = self.problem, self.plan, self.template.device
        passed = [mark - self._first_step for mark in DOUBLINGS if mark - self._first_step <= self.period]
        if plan.stepping.stencil or not passed:
            return
        smooth = problem.walls is None and problem.jumps is None
        fits = smooth and not plan.slope_noise and problem.diffusion.noise_dim <= MOST_STENCIL_AXES
        if fits and plan.correlation < MOSTLY_NOISE and self._progress < LATEST_STENCIL:
            plan.stepping, starts = replace(plan.stepping, stencil=True), self._first_starts
        else:
            doublings = len(passed) if self.settings.batch.starts is None else 0
            starts = max(plan.grid.starts, self._first_starts * 2**doublings)
        plan.grid = make_grid(problem.dim, starts, plan.grid.paths, device)

    def _brake(self, noise: float) -> None:
        """Ripples in the network make noisy targets, which make more ripples. Slow down if that takes hold."""
        plan = self.plan
        plan.noise = 0.7 * (plan.noise or noise) + 0.3 * noise
        if plan.noise > 2 * plan.least_noise:
            plan.brake, plan.least_noise = max(plan.brake / 2, 0.05), plan.noise / 1.3
        else:
            plan.brake, plan.least_noise = min(1.0, 1.01 * plan.brake), min(1.005 * plan.least_noise, plan.noise)

    def shorten_steps(self, factor: float) -> None:
        """Near a boundary the distance to it sets the step, and more nodes alone would not shorten that.

        Nor would they shorten a step between two knots.
        """
        stepping = self.plan.stepping
        if self.problem.walls is None and not stepping.knots:
            self._use(replace(stepping, nodes=int(stepping.nodes * factor)))
        else:
            self._use(replace(stepping, refinement=stepping.refinement + 1))

    def _use(self, stepping: Stepping) -> None:
        if self.settings.scheme.nodes is None and stepping.graded <= MOST_NODES:
            self.plan.stepping = stepping
