"""The default recipe: regress on Newton targets at the nodes of paths from the region."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor, nn

from ..paths.jet import Jet
from ..problem import Problem
from ..runtime import Block, Samples
from ..solution.sizing import graph_numbers
from ..targets.newton import Sweep, draw_starts, sweep
from .controllers import CONTROLLERS, Controller, Round, Setting, Statistics
from .controllers.batch import first_starts, first_starts_of, make_grid, scaling_ranks
from .controllers.clipping import MOST_UNITS
from .controllers.continuation import Continuation
from .controllers.rate import learning_rate
from .design import Design, gradients_help
from .estimate import Survey
from .fused import Fused
from .memory import trial_paths
from .options import Options
from .pilot import Pilot
from .recipe import Recipe
from .settings import Settings
from .state import Plan
from .warm_start import BACK_OFF

START_WEIGHT = 0.35
"""Of the loss, on the paths' starts. They lie in the region, where the answer is wanted."""
SLOPE_POWER = 0.75
"""In units of their noises, the loss on ∇u outweighs that on u by this power of d: it holds up to d numbers."""
WILD = 20
"""An error of ∇u is cut to this many times the recent size, so that one path cannot throw the network."""


class DefaultRecipe(Recipe[Sweep]):
    """Each step takes one later node of every path, and the starts of half the paths."""

    round: Round
    _sums: dict[int, Tensor]
    """For `Statistics`, by the first block of each chunk."""

    @staticmethod
    def prepare(
        problem: Problem, settings: Settings, template: Tensor, budget: int, ranks: int, options: Options
    ) -> tuple[nn.Module, Plan]:
        pilot = Pilot(problem, settings.seed, template, trial_paths(problem, settings, budget))
        design = Design(pilot, settings, template, budget, options, Continuation not in options.without)
        starts = first_starts(problem, settings, template.device, bool(design.slope_noise), ranks)
        grid = make_grid(
            problem.dim, starts, settings.batch.paths or 1, template.device, scaling_ranks(settings, ranks)
        )
        continuation, unit = design.continuation, float(design.network.units[2])
        plan = Plan(
            grid, replace(design.stepping, stiff=design.stiff), unit, MOST_UNITS * unit, continuation=continuation
        )
        return design.network, replace(
            plan,
            correlation=0.5 * (not design.stiff),
            slope_noise=design.slope_noise,
            back_off=BACK_OFF if design.shot else 1.0,
        )

    @cached_property
    def setting(self) -> Setting:
        return Setting(self.problem, self.settings, self.world, self.frozen.spec)  # type: ignore[arg-type]

    @cached_property
    def controllers(self) -> list[Controller]:
        return [kind(self.setting) for kind in CONTROLLERS if kind not in self.options.without]

    def remarks(self) -> list[str]:
        settings, remarks = self.settings, []
        if settings.optimizer.name == "auto" and settings.parallel.zero_stage:
            remarks.append("Using Adam, since SOAP cannot work on ZeRO's flat shards. Expect it to need more steps.")
        if reason := self._why_values_only():
            remarks.append(f"Training on values of u alone, so ∇u is learned more slowly: {reason}.")
        return remarks + [settings.scheme.UNUSED_DIFFERENCE] * (settings.scheme.gradient == "difference")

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

    def _why_values_only(self) -> str | None:
        """If targets for ∇u would be wanted here, the reason why there are none."""
        pooled = bool(self.setting.spec.get("pooled"))
        if self.learns_gradient or not gradients_help(self.problem, self.settings, pooled):
            return None
        if self.settings.parallel.zero_stage == 3:
            return "ZeRO stage 3 cannot differentiate twice. Stages 0 to 2 can"
        if self.plan.stepping.pathwise is False:
            return "a function of the problem jumps, or hides its slope in x, so a path's derivative would be biased"
        return "the run was begun so, or the graphs of two paths do not fit `memory_gb`"

    def row_bytes(self) -> tuple[int, int]:
        work, kept = super().row_bytes()
        return work + self.learns_gradient * graph_numbers(
            self.problem, self.plan.stepping
        ) * self.template.itemsize, kept

    def rate(self, progress: float, warm_steps: int) -> float:
        return learning_rate(self.setting, self.plan, self.round, self.learns_gradient, progress, warm_steps)

    def begin(self, first_step: int, progress: float) -> None:
        super().begin(first_step, progress)
        self.round, self._sums = Round(first_step, self.period, progress), {}
        for controller in self.controllers:
            controller.before_round(self.plan, self.round)

    def review(self) -> None:
        own = sum(self._sums.values(), self.template.new_zeros(6))
        square, nodes, unfinished, lagged, power, slopes = self.world.sum(own.tolist())
        noise, slope_noise = ((total / max(nodes, 1.0)) ** 0.5 for total in (square, slopes))
        correlation = lagged / power if power else 0.0
        statistics = Statistics(noise, slope_noise if self.learns_gradient else None, correlation, unfinished)
        for controller in self.controllers:
            controller.after_round(self.plan, self.round, statistics)

    @property
    def wants_survey(self) -> bool:
        return self.plan.continuation == 1

    def inspect(self, progress: float, survey: Survey) -> None:
        for controller in self.controllers:
            controller.after_survey(self.plan, progress, survey)

    def _chunk_rows(self, most: int) -> int:
        """A graph is compiled for one shape, so a batch that has doubled goes in chunks of the first size."""
        if self.compiler is None:
            return most
        starts = first_starts_of(self.setting, self.plan)
        rows = math.ceil(starts * self.plan.grid.paths / self.world.size)
        while rows > most:
            rows = math.ceil(rows / 2)
        return rows

    @cached_property
    def fused(self) -> Fused:
        return Fused(self.problem, self.frozen, lambda: self.plan.stepping, self.compiler, self.replayer)

    @property
    def _scale(self) -> Tensor:
        return self.frozen.get_buffer("normalisation.scale")

    def _draw(self, blocks: list[Block]) -> Sweep:
        t, x = self._starts(blocks, lambda streams: draw_starts(self.problem, streams))
        stepping, streams = replace(self.plan.stepping, continuation=self.plan.continuation), self._path_streams(blocks)
        decay, power = self.round.decay, self.round.growth_power
        if self.learns_gradient:
            jet = Jet(self.fused.gradient, self._scale)
            paths = sweep(self.problem, jet, stepping, t, x, streams, decay, None, power)
            assert paths.du_error is not None
            sizes = (paths.du_error.square() @ self._scale.square()).sqrt()
            paths.du_error.mul_((WILD * self.plan.slope_noise / sizes).clamp(max=1)[..., None])
        else:
            paths = sweep(self.problem, self.fused.field, stepping, t, x, streams, decay, self.fused.step, power)
        limit = self.plan.error_limit  # keeps one wild path from throwing the network; a NaN passes
        paths.error = paths.error.clamp(-limit, limit).where(paths.error.isfinite(), torch.nan)
        self._sums[blocks[0].index] = self._summed(paths)
        return paths

    def _summed(self, paths: Sweep) -> Tensor:
        unfinished = paths.walker.running * paths.discount.prod(0).abs().clamp(max=1)
        delta = paths.delta.clamp(-self.plan.error_limit, self.plan.error_limit)
        parts = [paths.error.square(), paths.alive, unfinished, delta[1:] * delta[:-1], delta.square()]
        parts.append(unfinished[:0] if paths.du_error is None else paths.du_error.square() @ self._scale.square())
        return torch.stack([part.sum() for part in parts])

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
        exits = paths.walker.state.last_exit
        if exits is not None and not self.problem.exact_faces(paths.x[0, :1]):
            t, x, chance = (part[half] for part in exits)
            samples = samples.with_values(Samples(t, x, self.problem.b(t, x).where(chance > 0, 0.0), chance))
        samples.weight = samples.weight / (grid.starts * grid.paths * self.plan.unit**2)
        return samples
