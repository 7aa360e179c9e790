"""The default recipe: regress on Newton targets at the nodes of paths from the region."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import ProblemError
from ..paths import keyed
from ..paths.staged import Staged
from ..paths.stepping import Stepping
from ..paths.streams import Purpose, Streams
from ..problem import Problem
from ..problem.continuity import unproved
from ..problem.functions import is_watching
from ..runtime import Block, Samples, Stager, devices, rows_of_tile
from ..solution.sizing import copies, graph_numbers
from ..targets.newton import draw_starts
from .carried import Carried
from .controllers import CONTROLLERS, Context, Controller, Round, Statistics
from .controllers.batch import Doubling, first_starts, first_starts_of, make_grid, scaling_ranks
from .controllers.clipping import MOST_UNITS
from .controllers.continuation import Continuation
from .controllers.noise import error_share
from .controllers.rate import learning_rate
from .controllers.time_step import TimeStep
from .design import Design, gradients_help
from .estimate import Survey
from .growth import first_width
from .memory import trial_paths
from .options import Options
from .pilot import FEWEST_PATHS, Pilot
from .recipe import Recipe
from .screening import where_residual_is_large
from .settings import Settings
from .state import Plan
from .table import SUMS, RoundConstants, Sums, Table, rows_of_step, tabulate
from .warm_start import BACK_OFF

SLOPE_POWER = 0.75
"""In units of their noises, the loss on ∇u outweighs that on u by this power of d: it holds up to d numbers.

Where u depends on an index, all their noise lies along ∇u. That direction then holds one number, and counts as one.

With an absorbing wall it never outweighs it. Targets for ∇u are blind to the data there: where those are all that
drives u, as in a committor, they have no noise at all, and would hold the network flat.
"""
LEAST_NOISE_SHARE = 0.01
TRIAL_PATHS, TRIAL_ROWS = 64, 384
"""The most paths of a trial, and the most rows that their stencils may take."""
DIRECTIONAL_POINTS = 3
"""At which a step with the directional control variate asks the network."""


class DefaultRecipe(Recipe[Table]):
    """Each step takes one later node of every path, and the starts of half the paths."""

    round: Round
    block_rows: int
    """The paths that the threads of a CPU step at once, if its steps are fused."""
    _sums: dict[int, Tensor]
    _ends: dict[int, Tensor]
    """Of the round's tables, by the first row of each chunk."""

    @staticmethod
    def prepare(
        problem: Problem, settings: Settings, template: Tensor, budget: int, ranks: int, options: Options
    ) -> tuple[nn.Module, Plan]:
        pilot = Pilot(problem, settings.seed, template, trial_paths(problem, settings, budget))
        gradually, width = Continuation not in options.without, first_width(settings, template.device, ranks)
        design = Design(pilot, settings, template, budget, options, gradually, width)
        starts = first_starts(problem, settings, template.device, bool(design.slope_noise), ranks)
        grid = make_grid(
            problem.dim, starts, settings.batch.paths or 1, template.device, scaling_ranks(settings, ranks)
        )
        continuation, unit = design.continuation, float(design.network.units[2])
        stepping = replace(design.stepping, stiff=design.stiff)
        plan = Plan(grid, stepping, unit, MOST_UNITS * unit, continuation=continuation)
        return design.network, replace(
            plan,
            correlation=0.5 * (not design.stiff),
            slope_noise=design.slope_noise,
            back_off=BACK_OFF if design.shot else 1.0,
        )

    @cached_property
    def context(self) -> Context:
        return Context(self.problem, self.settings, self.world, self.frozen.spec, self._trial_losses)  # type: ignore[arg-type]

    @cached_property
    def controllers(self) -> list[Controller]:
        return [kind(self.context) for kind in CONTROLLERS if kind not in self.options.without]

    def remarks(self) -> list[str]:
        settings, remarks = self.settings, []
        if settings.optimizer.name == "auto" and settings.parallel.zero_stage:
            remarks.append("Using Adam, since SOAP cannot work on ZeRO's flat shards. Expect it to need more steps.")
        if reason := self._why_values_only():
            remarks.append(f"Training on values of u alone, so ∇u is learned more slowly: {reason}.")
        return remarks

    @property
    def period(self) -> int:
        return min(self.plan.stepping.window - 1, 32)

    @property
    def kept_vectors(self) -> int:
        return (1 + self.learns_gradient) * (self.plan.stepping.window + (self.problem.absorbing is not None)) + 3

    @property
    def learns_gradient(self) -> bool:
        """ZeRO stage 3 frees a layer's weights after one backward pass, and targets for ∇u need two."""
        return bool(self.plan.slope_noise) and self.settings.parallel.zero_stage < 3

    def _why_values_only(self) -> str | None:
        """If targets for ∇u would be wanted here, the reason why there are none."""
        pooled = bool(self.context.spec.get("pooled"))
        if self.learns_gradient or not gradients_help(self.problem, self.settings, pooled):
            return None
        if self.settings.parallel.zero_stage == 3:
            return "ZeRO stage 3 cannot differentiate twice. Stages 0 to 2 can"
        if self.plan.stepping.pathwise is False:
            names = " or ".join(f"`{name}`" for name in unproved(self.problem)[:3])
            causes = [f"{names} is not continuous, or hides its slope in x"] * bool(names)
            causes += ["`diffusion` is too steep"] * (self.problem.diffusion.coefficient.degree("x") > 1)
            return f"{', or '.join(causes) or 'the problem is rough'}, so the derivative of a path is of no use"
        return "the run was begun so, or the graphs of two paths do not fit `memory_gb`"

    def row_bytes(self) -> tuple[int, int]:
        work, kept = super().row_bytes()
        return work + self.learns_gradient * graph_numbers(
            self.problem, self.plan.stepping
        ) * self.template.itemsize, kept

    def rate(self, progress: float, warm_steps: int) -> float:
        return learning_rate(self.context, self.plan, self.round, self.learns_gradient, progress, warm_steps)

    def begin(self, first_step: int, progress: float) -> None:
        super().begin(first_step, progress)
        self.round, self._sums, self._ends = Round(first_step, self.period, progress), {}, {}
        for controller in self.controllers:
            controller.before_round(self.plan, self.round)

    def review(self, is_finite: bool) -> Round | None:
        own, grid = sum(self._sums.values(), self.template.new_zeros(SUMS)), self.plan.grid
        sums, self._sums = Sums.of(self.world.sum(own.tolist())), {}
        if is_finite and not sums.weight:  # it has been reviewed before
            return None
        nodes, residual = max(sums.weight, 1.0), sums.delta_size / max(sums.fresh_weight, 1.0)
        statistics = Statistics(
            noise=(sums.error_square / nodes) ** 0.5,
            slope_noise=(sums.slope_square / nodes) ** 0.5 if self.learns_gradient else None,
            slope_along=sums.slope_along / sums.slope_square if sums.slope_square else 0.0,
            errors=tuple(size / max(count, 1.0) for count, size in zip(sums.span_weights, sums.span_errors)),
            correlation=sums.lagged / sums.delta_square if sums.delta_square else 0.0,
            residual=residual if is_finite else math.inf,
            doubt=residual / math.sqrt(sums.fresh_paths) if sums.fresh_paths else math.inf,
            lacking_level=sums.delta / sums.lost - sums.error / nodes if sums.lost else 0.0,
        )
        if self.problem.ergodic and is_finite:
            statistics = statistics._replace(lacking_level=-self._mean_value(), lacking_average=sums.delta / sums.time)
        self.round.outcome, self.carried = "go on" if is_finite else "give up", Carried()
        for controller in self.controllers:
            controller.after_round(self.plan, self.round, statistics)
            if self.round.outcome in ("go back", "give up"):
                break
        else:
            self.carried = Carried.of_chunks(self._ends if self.plan.grid == grid else {})
        return self.round

    @torch.no_grad()
    def _mean_value(self) -> float:
        x = self.problem.region.sample(max(2, min(512, 2**18 // self.problem.dim)), self.problem.dim).to(self.template)
        return self.world.broadcast(float(self.frozen(x.new_zeros(len(x)), x).mean()))

    @torch.no_grad()
    def _trial_losses(self, steppings: list[Stepping]) -> list[float]:
        self.forget_paths()
        problem, usual = self.problem, first_starts(self.problem, self.settings, torch.device("cpu"), True, 1)
        points = max(DIRECTIONAL_POINTS, *(copies(problem, own) for own in steppings))
        fit = max(1, self.budget // (points * sum(self.row_bytes())))
        rows = min(TRIAL_PATHS, usual, fit, max(FEWEST_PATHS, TRIAL_ROWS // points))
        streams = Streams((self.settings.seed, Purpose.PILOT, 12, self._first_step), [(0, rows)], self.template)

        def loss(stepping: Stepping) -> float:
            plain = Staged(problem, self.frozen, lambda: stepping, Stager(enabled=False))
            (t, x), rules = draw_starts(problem, streams.fork(0)), (self._round_constants(), stepping, False)
            table = tabulate(plain, self.learns_gradient, t, x, torch.ones_like(t), streams.fork(1), *rules)
            sums = Sums.of(table.sums.tolist())
            # Targets for ∇u are clipped tightly, and those for u loosely: by their squares, a few paths would decide.
            return sums.slope_square if self.learns_gradient else sums.delta_size**2

        return self.world.lead(lambda: [loss(stepping) for stepping in steppings])

    @property
    def wants_survey(self) -> bool:
        return self.plan.continuation == 1

    def inspect(self, progress: float, survey: Survey) -> None:
        for controller in self.controllers:
            controller.after_survey(self.plan, progress, survey)

    def anticipate(self, steps: int) -> None:
        for kind in (TimeStep, Doubling):
            kind(self.context).after_round(self.plan, Round(steps, 0, 0.0), None)

    def _chunk_rows(self, most: int) -> int:
        """A CPU fuses its kernels for a tile of the first batch. Chunks are that batch, halved or doubled to fit."""
        if not self.stager.compiles or devices.is_gpu(self.world.device):
            return most
        starts = first_starts_of(self.context, self.plan)
        rows = math.ceil(min(starts, self.plan.grid.starts) * self.plan.grid.paths / self.world.size)
        while rows > most:
            rows = math.ceil(rows / 2)
        points = copies(self.problem, self.plan.stepping)
        self.block_rows, self.stager.tile = rows, rows_of_tile(rows, points * self.problem.dim, self._threads)
        return rows * 2 ** int(math.log2(most / rows))

    @cached_property
    def _threads(self) -> int:
        """At first. A run takes fewer while the machine is crowded, and would else compile anew."""
        return torch.get_num_threads()

    @cached_property
    def staged(self) -> Staged:
        return Staged(self.problem, self.frozen, lambda: self.plan.stepping, self.stager)

    @cached_property
    def _metric(self) -> Tensor:
        """The weight of each coordinate in the loss on ∇u.

        In the units of x alone, the weights of a coordinate that matters little would see only the noise of the others,
        and wander until its feedback is unstable. In those of its own slope, it would count as much as any. This is the
        geometric mean of the two, which leaves the size of the loss as it is.
        """
        metric, coordinates = self.staged.scale.square(), getattr(self.frozen, "coordinates", None)
        if coordinates is None:
            return metric
        sizes = coordinates.own.size[: len(metric)]
        sizes = sizes / sizes.max()
        return metric / sizes * (sizes.square().sum() / sizes.sum())

    def _slope_weights(self) -> tuple[float, float]:
        """The weight of a target for ∇u beside that of one for u, and its `Samples.relief`."""
        plan, problem = self.plan, self.problem
        noises = max(plan.noise or plan.unit, 1e-6 * plan.unit) / plan.slope_noise if plan.slope_noise else 0.0
        weight = noises**2 * problem.dim**SLOPE_POWER if problem.absorbing is None else min(1.0, noises**2)
        weight *= min(1.0, max(LEAST_NOISE_SHARE, 1 - plan.correlation)) ** 2  # the rest is error, not noise
        excess = max(1.0, plan.slope_along * problem.dim)  # of the variance along ∇u, over that of other directions
        return weight, 1 - excess ** (SLOPE_POWER * (error_share(plan) - 1))

    def _round_constants(self) -> RoundConstants:
        plan, round, (preference, relief) = self.plan, self.round, self._slope_weights()
        weight, number = 1 / (plan.grid.starts * plan.grid.paths * plan.unit**2), partial(self.template.new_full, ())
        return RoundConstants(
            decay=number(round.decay),
            growth_power=number(round.growth_power),
            continuation=number(plan.continuation),
            noise=number(plan.noise or plan.unit),
            error_limit=number(plan.error_limit),
            release=number(round.release),
            slope_limit=number(round.slope_limit * plan.slope_noise),
            weight=number(weight),
            slope_weight=number(weight * preference),
            relief=number(relief),
            average=number(plan.stepping.average),
            trust=torch.stack([number(own) for own in round.trust]),
        )

    @cached_property
    def _keyed_starts(self) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        def starts(keys: Tensor) -> tuple[Tensor, Tensor]:
            return draw_starts(self.problem, keyed.KeyedStreams(keys, self.template))

        return self.stager.stage("starts", starts, compiles=False)

    @cached_property
    def _keyed_table(self) -> Callable[..., Table]:
        def table(t: Tensor, x: Tensor, fresh: Tensor, keys: Tensor, *rules: Any) -> Table:
            streams = keyed.KeyedStreams(keys, self.template)
            return tabulate(self.staged, self.learns_gradient, t, x, fresh, streams, *rules)

        return self.stager.stage("paths of a round", table, compiles=False)

    @cached_property
    def _is_keyed(self) -> bool:
        return keyed.is_used_on(self.template.device) and keyed.can_serve(self.problem)

    def _draw(self, blocks: list[Block]) -> Table:
        """That a function of the problem fails where only scouts go is no fault of it."""
        if self.round.explores and not is_watching():
            with suppress(ProblemError, IndexError, ValueError, torch.linalg.LinAlgError):
                return self._tabulated(blocks, True)
        return self._tabulated(blocks, False)

    def _tabulated(self, blocks: list[Block], explores: bool) -> Table:
        """With keyed numbers a round is a pure function, and a GPU runs it as one graph."""
        problem, grid, device = self.problem, self.plan.grid, self.template.device
        is_whole = self.plan.continuation == 1 or problem.control is not None  # see `Walker`
        stepping = replace(self.plan.stepping, continuation=float(is_whole), average=0.0)
        pure, key = self._is_keyed, (self.settings.seed, self._first_step)
        rows = torch.arange(blocks[0].first_row, blocks[-1].first_row + blocks[-1].rows, device=device)
        if pure and not self.plan.starts_by_residual:
            t, x = self._keyed_starts(keyed.row_keys((*key, Purpose.STARTS), rows // grid.paths))
        else:
            draw = partial(draw_starts, problem)
            seek = partial(where_residual_is_large, self.staged, self.plan.stepping, draw)
            t, x = self._starts(blocks, seek if self.plan.starts_by_residual else draw)
        t, x, fresh = self.carried.starts(blocks[0].first_row, t, x)
        rules = self._round_constants(), stepping, explores
        if pure:
            table = self._keyed_table(t, x, fresh, keyed.row_keys((*key, Purpose.PATHS), rows), *rules)
        else:
            table = tabulate(self.staged, self.learns_gradient, t, x, fresh, self._path_streams(blocks), *rules)
        self._sums[blocks[0].first_row], self._ends[blocks[0].first_row] = table.sums, table.ends
        return table

    def _regress(self, paths: Table, blocks: list[Block], offset: int) -> Samples:
        first, count, later = blocks[0].first_row, sum(block.rows for block in blocks), self.plan.stepping.window - 1
        shift, exits = (first + offset * later // self.period) % later, len(paths.x) > count * (later + 1)
        return paths.samples(
            rows_of_step(count, later, shift, (first + offset) % 2, exits, paths.x.device), self._metric[None]
        )
