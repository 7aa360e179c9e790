"""One run's network, recipe and engine, and the steps that advance them."""

import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..errors import DivergenceError, IsmartWarning
from ..networks import restore_network
from ..optim.soap import Soap
from ..paths.staged import Staged
from ..paths.streams import Key, Purpose
from ..problem import Problem
from ..problem.control import SAFE_LEVEL
from ..problem.functions import watch_values
from ..problem.snapshot import Snapshot
from ..runtime import (
    DeepSpeedEngine,
    Engine,
    MakeOptimizer,
    Samples,
    Stager,
    Stopwatch,
    TorchEngine,
    World,
    copy_all,
    devices,
    tensor_cores,
)
from ..solution.sizing import graph_numbers, rows_at_once
from ..solution.verdict import FEWEST_POINTS, what_to_check
from ..targets.newton import Patience
from .average import measure_average
from .carried import Carried, joined
from .census import mismatch, take_census
from .closing import DIFFERENTIATED, USUAL_POINTS, Allowance, Closing, Costs
from .controllers import Round
from .controllers.batch import scaling_ranks
from .default import DefaultRecipe
from .digits import needs_double
from .estimate import Survey
from .growth import grown
from .memory import numbers_allowed
from .options import Options
from .paper import PaperRecipe
from .recipe import Recipe
from .schedule import Position
from .screening import chosen_points
from .search import needed_level
from .settings import Settings
from .state import Checkpoint
from .warm_start import take_over

ALIGN_STEPS = 32
"""Steps between two broadcasts of the weights: few enough that only rounding builds up, at 3% more traffic."""
FEWEST_REPLAYED = 100
"""On a CPU, a run of fewer steps would not win back the time that recording takes."""
SURVEYS = (0.06, 0.13, 0.25, 0.4, 0.6)
"""The shares of a cycle at which the controllers are shown an estimate of the error."""
FEWEST_ROUNDS, FEWEST_ROUNDS_LEFT = 14, 40
"""Before a survey, which costs about four; and after it, for the run to gain from what it finds."""
SURVEY_HINTS, SURVEY_LENGTHS = 768, 6
"""The points that guide a survey's choice of its own; and its `Patience`."""
ESTIMATE_WALKS = 10
"""The hints, the probes and one batch of the closing estimate cost about this many plain walks."""
SURVEY_SHARE = 0.15
"""A survey is left out while the earlier ones have taken more than this share of the steps of training's paths."""


def recipe_for(settings: Settings) -> type[Recipe]:
    return DefaultRecipe if settings.method == "auto" else PaperRecipe


def first_checkpoint(
    problem: Problem,
    settings: Settings,
    device: torch.device,
    budget: int = 2**62,
    ranks: int = 1,
    options: Options = Options(),
) -> Checkpoint:
    """The state before the first step: a seeded network, fitted to trial paths that take at most `budget` bytes."""
    problem = problem.frozen().searching(SAFE_LEVEL)
    double = settings.parallel.engine == "ddp" and needs_double(problem.solved)
    template = torch.empty(0, dtype=torch.float64 if double else getattr(torch, settings.dtype), device=device)
    with torch.random.fork_rng(devices=[]), watch_values():
        torch.default_generator.manual_seed(settings.seed)
        network, plan = recipe_for(settings).prepare(problem.solved, settings, template, budget, ranks, options)
    if options.start is not None:
        network, plan = take_over(options.start, problem, network, plan, options.core, settings.seed)
    return Checkpoint(network.spec, plan, Position(), network.cpu().state_dict())  # type: ignore[arg-type]


def _all_finite(weights: dict[str, Tensor]) -> bool:
    return all(tensor.isfinite().all() for tensor in weights.values())


class Trainer:
    def __init__(
        self, problem: Problem, settings: Settings, world: World, start: Checkpoint, options: Options = Options()
    ) -> None:
        self._stated = problem.frozen()
        problem = self._stated.solved.searching(start.plan.stepping.search, start.plan.stepping.rest)
        self.settings, self.world = settings, world
        self.spec, self.plan, self.position = start.spec, start.plan, start.position
        self.frozen = restore_network(problem, start.spec, start.frozen or start.weights, options.core)
        self.frozen.to(world.device).requires_grad_(False)
        self.problem = problem = problem if problem.population is None else vars(self.frozen)["problem"]
        compiles = settings.compiles(devices.is_gpu(world.device), self.position.seconds)
        short = not devices.is_gpu(world.device) and (settings.steps or math.inf) < FEWEST_REPLAYED
        stages, repeatable = compiles or not (settings.compile == "never" or short), settings.steps is not None
        self.stager = Stager(stages, compiles, repeatable, self.notify)
        self.recipe = recipe_for(settings)(problem, settings, self.plan, world, self.frozen, self.stager, options)
        network = restore_network(problem, start.spec, start.weights, options.core).to(world.device)
        for copy in (network, self.frozen):
            vars(copy)["first_order"] = True
        soap = partial(Soap, world=world, stager=self.stager if settings.parallel.engine == "ddp" else None)
        adam = partial(torch.optim.Adam, betas=(settings.optimizer.momentum, 0.999))
        optimizer: MakeOptimizer = soap if settings.optimizer_name == "soap" else adam
        self.engine: Engine
        if settings.parallel.engine == "ddp":
            self.engine = TorchEngine(network, world, optimizer, self.stager)
        else:  # DeepSpeed follows the network's modules with hooks, so its regression is never staged
            self.engine = DeepSpeedEngine(network, world, optimizer, settings.parallel.zero_stage)
        self.stopwatch = Stopwatch(world.device, self.position.spent, lambda: self.stager.compile_seconds)
        self._round_seconds, self.must_grow = 0.0, False
        self._targets_before = self.position.spent.get("targets", 0.0)
        self._loss: Tensor | float = self.position.loss_sum * (world.rank == 0)
        if start.optimizer and start.optimizer_name == settings.optimizer_name:
            self.engine.load_optimizer_state(start.optimizer, self.recipe.blank())
        elif start.optimizer:
            self.position.warm_from = self.position.step
            self.notify(
                f"The optimiser changes from {start.optimizer_name} to {settings.optimizer_name}, and starts afresh."
            )
        if self.recipe.template.dtype != getattr(torch, settings.dtype):
            self.notify("Using float64, since x lies so far from the origin that float32 would round its moves away.")
        for remark in self.recipe.remarks():
            self.notify(remark)
        self.recipe.begin(self.position.round_start, self.position.round_progress)
        self._surveyed = self._for_survey()
        self.recipe.carried = Carried.restored(start.carried, sum(self.recipe.chunks, []), self.recipe.template)
        self._kept = {name: value.to(world.device, copy=True) for name, value in start.kept.items()}
        """The weights to go back to; none before the first round has shown its paths to be finite."""
        if not self.recipe.keeps_paths and self.recipe.period > 1:
            self.notify("The paths do not fit `memory_gb`, so each step draws them again. More ranks would help.")
        if world.size > (blocks := len(self.plan.grid.blocks)):
            self.notify(f"The batch has {blocks} blocks for {world.size} ranks, so some idle. Raise `batch.starts`.")

    def notify(self, message: str) -> None:
        if self.world.rank == 0:
            warnings.warn(message, IsmartWarning, stacklevel=2)

    def check_unchanged(self) -> None:
        """Raise if a function that could not be traced, or the user's core, reads something that has changed."""
        Snapshot(self.problem, self.frozen).check()

    def grown(self) -> "Trainer":
        """In place of this one, at the end of a round. Every rank must call this."""
        start = grown(self.checkpoint(), self._stated, self.settings)
        self.release()
        with warnings.catch_warnings(action="ignore", category=IsmartWarning):  # its remarks have been made
            return Trainer(self._stated, self.settings, self.world, start, self.recipe.options)

    def release(self) -> None:
        """Close the CUDA graphs, which gives their memory back."""
        self.stager.release()
        self._surveyed.stager.release()

    def step(self, progress: float) -> float:
        """Take one optimiser step, and return its learning rate."""
        position, recipe = self.position, self.recipe
        if position.step >= position.round_end:
            self.freeze()
            if position.step.bit_length() // 2 > position.round_start.bit_length() // 2 or not position.step:
                self._review_search()
            position.round_start, position.round_progress = position.step, progress
            position.round_end = position.step + recipe.period
            recipe.begin(position.step, progress)
        recipe.refresh(self.engine.weights)
        rate = recipe.rate(progress, position.step - position.warm_from)
        with (
            self.stopwatch.timing("steps"),
            tensor_cores(self.settings.allows_tf32 and self.world.device.type == "cuda"),
        ):
            self._loss = self._loss + self.engine.step(self._timed_samples(), len(recipe.chunks), rate).double()
        position.step += 1
        if position.step % ALIGN_STEPS == 0:
            self.engine.align()
        return rate

    def _review_search(self) -> None:
        """Search harder for the best control, if that does better along the paths of the present network.

        It is called before the first step, and whenever the number of steps has grown fourfold.
        """
        law, stepping = self.problem.control, self.plan.stepping
        if law is None or not law.searches:
            return
        key = (self.settings.seed, Purpose.PILOT, 8, self.position.step)
        level = self.world.lead(lambda: needed_level(self.problem, self.frozen, stepping, key))
        if level > law.level:
            law.level, self.plan.stepping = level, replace(stepping, search=level)
            for stager in {self.stager, self._surveyed.stager}:
                stager.epoch += 1

    def _timed_samples(self) -> Iterator[Samples]:
        chunks = self.recipe.samples(self.position.step - self.position.round_start)
        for _ in self.recipe.chunks:
            with self.stopwatch.timing("targets"):
                samples = next(chunks)
            yield samples

    def freeze(self) -> None:
        own, weights = self.frozen.state_dict(), self.engine.weights()
        copy_all(list(own.values()), [weights[name] for name in own])

    def end_round(self) -> float:
        """The round's mean loss. Reading it is the one point at which a GPU is waited for."""
        position = self.position
        loss = self._summed_loss() / max(1, position.step - position.round_start)
        if not math.isfinite(loss):
            self._go_back_from_failure()
        elif position.step == position.round_end and (round := self.recipe.review(True)) is not None:
            self._act_on(round)
        self.stopwatch.settle()
        targets = position.spent.get("targets", 0.0)
        self._round_seconds += (targets - self._targets_before - self._round_seconds) / 4
        self._targets_before = targets
        self._loss, position.round_end = 0.0, position.step
        return loss

    def _summed_loss(self) -> float:
        return self.world.sum([float(self._loss)])[0]

    def _act_on(self, round: Round) -> None:
        if round.outcome == "keep":
            state = self.frozen.state_dict()
            self._kept = self._kept or {name: torch.empty_like(value) for name, value in state.items()}
            copy_all([self._kept[name] for name in state], list(state.values()))
        if round.outcome == "go back" and self._kept:
            self.engine.start_again(self._kept)
            self.position.warm_from = self.position.step
            return
        self.must_grow = round.grows
        if round.shift:
            self.engine.network.get_buffer("units")[:1].add_(round.shift)
        if self.problem.population is not None:
            key, table = (
                (self.settings.seed, Purpose.PATHS, round.first_step, 1),
                self.engine.network.get_buffer("flow.table"),
            )
            with self.stopwatch.timing("steps"), self.stopwatch.timing("targets"):
                found = take_census(self.recipe.staged, self.plan.stepping, self.recipe.chunks, self.world, key).mean  # type: ignore[attr-defined]
            table.lerp_(found.to(table).where(found.isfinite().to(table.device), table), round.flow_gain)

    def _go_back_from_failure(self) -> None:
        """After a loss or a weight that is not finite, unless a function of the problem is at fault."""
        self._watch_round()
        if (round := self.recipe.review(False)) is None or round.outcome != "go back" or not self._kept:
            raise self._divergence()
        self._act_on(round)

    def inspect(self, progress: float) -> Survey | None:
        """Now and then, estimate the error and show it to the recipe."""
        position, recipe = self.position, self.recipe
        due = sum(progress >= mark for mark in SURVEYS)
        if due <= position.bias_checks:
            return None
        position.bias_checks = due
        rounds = (position.step - position.cycle_step) / recipe.period
        left = rounds * (1 - progress) / progress
        if rounds < FEWEST_ROUNDS or left < FEWEST_ROUNDS_LEFT or not recipe.wants_survey:
            return None
        if self.plan.survey_steps > SURVEY_SHARE * position.step / recipe.period * self.plan.stepping.window:
            return None
        survey = self._survey(int(rounds / 200), left)
        self.plan.survey_steps += self.world.sum([survey.tally.patience.steps])[0] / survey.ranks
        self.release()
        recipe.inspect(progress, survey)
        return survey

    def _for_survey(self) -> Staged:
        """A CPU that fuses training's steps follows the paths of estimates with them, in whole blocks."""
        recipe = self.recipe
        if isinstance(recipe, DefaultRecipe) and self.stager.fuses(recipe.staged.scale):
            return recipe.staged.in_blocks(recipe.block_rows, recipe.learns_gradient)
        return Staged(self.problem, self.frozen, lambda: self.plan.stepping, Stager(self.stager.enabled))

    def _before_survey(self) -> Key:
        self.freeze()
        self.release()
        self.recipe.forget_paths()
        fresh = self._for_survey()
        if fresh.rows is None or fresh.rows != self._surveyed.rows:  # a replay starts afresh, as after a resume
            self._surveyed = fresh
        return self.settings.seed, Purpose.VERIFY, self.position.step

    def _survey(self, batches: int, rounds_left: float) -> Survey:
        """For the controllers: at training's own steps, with as many paths as a round has."""
        key, stepping, patience = self._before_survey(), self.plan.stepping, Patience(SURVEY_LENGTHS)
        at_once = rows_at_once(self.problem, self.frozen, stepping)
        hints = SURVEY_HINTS * (2 * at_once >= SURVEY_HINTS)
        chosen = chosen_points(self._surveyed, stepping, USUAL_POINTS, hints, self.world, key, patience)
        ranks = scaling_ranks(self.settings, self.world.size)
        survey = Survey(self._surveyed, stepping, chosen, self.world, key, ranks, patience, rounds_left=rounds_left)
        rows = max(4, min(self.plan.grid.starts * self.plan.grid.paths, 2 * at_once) // (1 + stepping.stencil))
        size = min(USUAL_POINTS, rows // 2)
        for batch in range(max(1, batches)):
            first = batch % (USUAL_POINTS // size) * size
            survey.extend(range(first, first + size), rows // size)
        return survey

    @property
    def _round_cost(self) -> float:
        """Of a round's targets on one rank, in the units of `Costs`."""
        costs, grid = Costs(self._surveyed, self.plan.stepping), self.plan.grid
        costs.steps = self.plan.stepping.count
        return costs.of(-(-grid.starts * grid.paths // self.world.size), DIFFERENTIATED if self.plan.slope_noise else 1)

    @property
    def _unit_seconds(self) -> float:
        """The seconds of a unit of `Costs` in an estimate, which is not all compiled where training is."""
        mean = self.position.spent.get("targets", 0.0) / max(1.0, self.position.step / self.recipe.period)
        slower = 3 if self.stager.compiled and self._surveyed.rows is None else 2
        return slower * max(mean, self._round_seconds, 1e-6) / self._round_cost

    def estimate_seconds(self) -> float:
        """About how long the shortest estimate of any worth would take."""
        costs = Costs(self._surveyed, self.plan.stepping)
        rows = max(costs.at_once // 2 // costs.copies, 2 * FEWEST_POINTS // self.world.size)
        return self._unit_seconds * costs.of(rows, ESTIMATE_WALKS)

    def closing(self, seconds: float, rounds: float) -> Closing:
        """The estimate that ends a cycle, within so many `seconds` and the cost of so many `rounds`' targets.

        It covers ∇u too, unless the graph of one path does not fit the memory.
        """
        key, graph = self._before_survey(), graph_numbers(self.problem, self.plan.stepping.refined(2))
        fits = graph <= numbers_allowed(self.recipe.budget, self.recipe.template.itemsize)
        began, average = time.perf_counter(), None
        if self.problem.ergodic:
            average = self.world.lead(lambda: measure_average(self._surveyed, self.plan.stepping, key, seconds / 4))
            self.plan.stepping = replace(self.plan.stepping, mixing=average.mixing or self.plan.stepping.mixing)
        unsettled = (
            None if self.problem.population is None else mismatch(self._surveyed, self.plan.stepping, self.world, key)
        )
        allowance = Allowance(
            max(seconds - (time.perf_counter() - began), seconds / 2), rounds * self._round_cost, self._unit_seconds
        )
        return Closing(self._surveyed, self.plan.stepping, self.world, key, allowance, fits, average, unsettled)

    def checkpoint(self) -> Checkpoint:
        """The present state, which is known to be finite. Every rank must call this."""
        if not (_all_finite(weights := self.engine.weights()) & math.isfinite(loss := self._summed_loss())):
            self._go_back_from_failure()
            self._loss, self.position.round_end, weights, loss = 0.0, self.position.step, self.engine.weights(), 0.0
        self.position.loss_sum = loss
        return self._checkpoint(weights, joined(self.world.gather(self.recipe.carried.stored())))

    def last_checkpoint(self) -> Checkpoint | None:
        """After an exception within a step, the state before that step, if this rank alone has it and it is finite."""
        if self.settings.parallel.zero_stage or not math.isfinite(loss := float(self._loss)):
            return None
        self.position.loss_sum, weights = loss * self.world.size, self.engine.weights()
        return self._checkpoint(weights, self.recipe.carried.stored()) if _all_finite(weights) else None

    def _checkpoint(self, weights: dict[str, Tensor], carried: dict[str, Tensor]) -> Checkpoint:
        frozen = self.frozen.state_dict() if self.position.step < self.position.round_end else {}
        state, name = self.engine.optimizer_state(), self.settings.optimizer_name
        return Checkpoint(self.spec, self.plan, self.position, weights, frozen, state, name, None, self._kept, carried)

    def explain_failure(self) -> None:
        """Raise the fault of a function of the problem. If there is none, training diverged."""
        self._watch_round()
        raise self._divergence()

    def _watch_round(self) -> None:
        """Draw the round's paths again, with every function watched."""

        def replay() -> None:
            self.recipe.begin(self.position.round_start, self.position.round_progress)
            with watch_values(), self.stager.suspended():
                for _ in self.recipe.samples(0):
                    pass

        self.world.together(replay)

    def _divergence(self) -> DivergenceError:
        return DivergenceError(
            f"Training diverged by step {self.position.step}, and no solution was saved from it. "
            + what_to_check(self.problem)
        )
