"""The training loop: budget, signals, checkpoints and the closing estimate."""

import copy
import math
import tempfile
import time
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..errors import DivergenceError, InputError, Interrupted, IsmartError, StorageError
from ..problem import Problem
from ..problem.identity import changed_parts
from ..runtime import Threads, World, connect, leaving_no_trace, naming_lost_ranks
from ..solution import Solution
from ..solution.nesting import following_paths
from ..solution.verdict import failure
from ..storage.folder import RunFolder
from .closing import Closing
from .extension import Earlier
from .limits import find_limit
from .memory import memory_budget, naming_lack_of_memory, trial_paths
from .monitor import Monitor
from .options import Options, Progress
from .process import peak_memory_gb, prepared_process
from .schedule import ESTIMATE_SHARE
from .settings import Settings, describe_conflict
from .signals import StopRequests, ask_for_requeue
from .state import Checkpoint
from .trainer import Trainer, first_checkpoint
from .warm_start import resumable

MOST_UNHEARD = 1.0
"""Seconds for which ranks go on without comparing their clocks and signals."""
OVERRUN = 1.1
"""A run that takes more than this times its `seconds` says why."""
SAVING = 0.2
"""Seconds that are kept for the last checkpoint and the solution."""
ROUND_IN_TARGETS, FEWEST_ESTIMATE_ROUNDS = 2.5, 6.0
"""A round costs about so many times its targets. An estimate may always cost as much as the targets of so many."""
UNDECIDED = 6.0
"""An estimate may cost so many times its share while that could show the tolerance to be met, and save a cycle."""
HALFWAY = 0.5, 0.7


def train(problem: Problem, settings: Settings, out: Path | None = None, options: Options = Options()) -> Solution:
    began = time.perf_counter()
    folder = None if out is None else RunFolder(out)
    with ExitStack() as stack:
        requests = stack.enter_context(StopRequests())
        for context in (prepared_process(), naming_lost_ranks(), naming_lack_of_memory(), leaving_no_trace()):
            stack.enter_context(context)
        stack.enter_context(following_paths())
        if folder is not None:
            stack.callback(folder.close)
        world = connect(settings.device, settings.parallel.timeout, settings.parallel.engine == "deepspeed")
        with world.lifeline(), Threads(world.device, adapt=settings.steps is None) as threads:
            if folder is not None:
                settings = settings.continuing(world.lead(folder.begun_with))
            budget = memory_budget(settings, world)
            trial_paths(problem, settings, budget)  # refuses before anything large is made
            problem = world.together(problem.frozen)
            _check_ranks_agree(problem, world)

            def starting_point() -> Checkpoint:
                conflict = partial(describe_conflict, settings)
                if folder is not None and (
                    record := folder.open(problem, settings.dotted(), settings.tables(), conflict)
                ):
                    return resumable(Checkpoint.from_record(record), problem, options.core, folder.path)
                return first_checkpoint(problem, settings, world.device, budget, world.size, options)

            start = world.lead(starting_point)
            trainer = Trainer(problem, settings, world, start, options)
            run = Run(problem, trainer, folder, requests, threads, began, start.estimate)
            stack.callback(lambda: run.trainer.release())
            del start, trainer
            return run.complete()


def _check_ranks_agree(problem: Problem, world: World) -> None:
    if world.size == 1:
        return
    own = world.together(problem.fingerprint)
    for rank, changed in enumerate(world.gather(changed_parts(world.broadcast(own), own))):
        if changed:
            raise InputError(
                f"Rank {rank} has another problem than rank 0: it differs in {', '.join(changed)}. All ranks solve one "
                "problem together. If it has random coefficients, seed them alike on every rank."
            )


def _says_stop(answer: Any) -> bool:
    """True as Python, NumPy or torch give it. Other results, such as the count that `write` returns, mean nothing."""
    if isinstance(answer, np.generic | np.ndarray | torch.Tensor) and math.prod(answer.shape) == 1:
        answer = answer.item()
    return answer is True


class Run:
    def __init__(
        self,
        problem: Problem,
        trainer: Trainer,
        folder: RunFolder | None,
        requests: StopRequests,
        threads: Threads,
        began: float,
        estimate: Any,
    ) -> None:
        self.trainer, self.folder, self.requests, self.estimate = trainer, folder, requests, estimate
        self.settings, self.world, self.position = trainer.settings, trainer.world, trainer.position
        self.problem, self._threads = problem, threads
        self._callback, self._enough = trainer.recipe.options.callback, False
        self._origin = began - self.position.seconds
        self._stop: str | None = None
        self._halfway: dict[str, torch.Tensor] | None = None
        """The weights at about the middle of the cycle, on rank 0, unless the run was resumed well after it."""
        self._saved_at = self.position.seconds
        self._agreed, self._step_seconds, self._reserve = (self.position.step, self.position.seconds), 0.0, 0.0
        earlier = folder and Earlier(folder, problem, trainer.recipe.options.core, self.world)
        self._earlier = earlier if earlier and earlier.steps is not None else None
        self._monitor = self.world.together(lambda: None if self.world.rank else Monitor(self.settings.output, folder))

    def complete(self) -> Solution:
        position, first_step = self.position, self.position.step
        try:
            while self._stop is None and not (position.cycle_finished and self._is_over()):
                if position.cycle_finished:
                    position.start_cycle()
                self._train_cycle()
        except DivergenceError as error:
            if (earlier := self._earlier) is None:
                raise
            self.world.lead(earlier.folder.forget_extension)
            raise DivergenceError(f"{error} {earlier.stays()}") from None
        except Exception as error:
            if not isinstance(error, IsmartError):  # ours are raised with the folder in order
                self._save_last()
            raise
        finally:
            if self._monitor is not None:
                self._monitor.close()
        solution = self._solution()
        if self._stop == "scheduler":
            kept = "The same command goes on from there." if self.folder else "Give `out` to keep checkpoints."
            self.world.lead(ask_for_requeue)
            raise Interrupted(f"Stopped by a signal at step {position.step}. {kept}")
        if message := failure(solution.summary):
            self.trainer.notify(message)
        if any(self.world.gather(self.requests.user)):
            raise self._interruption(solution)
        if position.step > first_step:
            self._explain_overrun(solution.summary["time"])
        if solution.summary["tolerance_met"] is False:
            self.trainer.notify(f"The budget ran out before the estimated error fell to {self.settings.tolerance:g}.")
        return solution

    def _save_last(self) -> None:
        """Keep the steps that were done before an exception. The other ranks may be gone, so this waits for none."""
        if self.folder is not None and self.world.rank == 0 and (checkpoint := self.trainer.last_checkpoint()):
            with suppress(StorageError):  # the first exception is the one to report
                self.folder.save(checkpoint.record())

    def _interruption(self, solution: Solution) -> KeyboardInterrupt:
        """Ctrl-C, to be raised now that the run is kept."""
        if self.folder is None and self.world.rank == 0:
            solution.save(folder := tempfile.mkdtemp(prefix="ismart-"))
            self.trainer.notify(f"The solution so far is kept in {folder}. Give `out` for a run that can be resumed.")
        interruption = KeyboardInterrupt()
        interruption.solution = solution  # type: ignore[attr-defined]
        return interruption

    def _explain_overrun(self, spent: dict[str, float]) -> None:
        limit, used = self.settings.seconds, time.perf_counter() - self._origin
        if limit is not None and used > OVERRUN * limit:
            spent = spent | {"set-up and other": spent["set-up and other"] + used - self.position.seconds}
            parts = ", ".join(f"{name} {seconds:.1f} s" for name, seconds in spent.items() if seconds > 0.05 * used)
            self.trainer.notify(
                f"The run took {used:.1f} s, not the {limit:g} s given ({parts}), for {self.position.step:,} steps. "
                "The set-up, a step and one batch of the error estimate cannot be cut short. Raise `seconds`, or "
                "make the problem's functions cheaper."
            )

    def _tolerance_met(self) -> bool | None:
        if self.settings.tolerance is None or self.estimate is None:
            return None
        quantity = self.settings.tolerance_on
        upper = self.estimate.get("upper" if quantity == "value" else f"{quantity}_upper")
        return bool(self.estimate["reliable"] and upper is not None and upper <= self.settings.tolerance)

    def _is_over(self) -> bool:
        return self._enough or bool(self._tolerance_met()) or not self.position.has_budget(self.settings)

    def _agree(self) -> float:
        """Take rank 0's clock and any rank's signal, and return the progress of the cycle."""
        position, leads = self.position, self.world.rank == 0
        is_new = position.step in (position.round_end, position.round_start + 1)  # only a draw of paths changes it
        reserve = self.trainer.estimate_seconds() if is_new or not self._reserve else self._reserve - SAVING
        own = [(time.perf_counter() - self._origin) * leads, reserve * leads]
        position.seconds, reserve, scheduler, user = self.world.sum([*own, self.requests.scheduler, self.requests.user])
        if self.settings.compile == "auto":
            self.trainer.stager.seconds_left = (self.settings.time_limit or math.inf) - position.seconds
        self._stop = "scheduler" if scheduler else "user" if user else None
        if position.step > self._agreed[0]:
            self._step_seconds = (position.seconds - self._agreed[1]) / (position.step - self._agreed[0])
        self._agreed, self._reserve = (position.step, position.seconds), reserve + SAVING
        return position.progress(self.settings, self._reserve)

    def _after_step(self) -> float:
        """`_agree`, but within a round ranks count on the last agreed pace, and so need not talk."""
        position, (step, seconds) = self.position, self._agreed
        ahead = (position.step - step) * self._step_seconds
        if self.world.size == 1 or position.step == position.round_end or not 0 < ahead < MOST_UNHEARD:
            return self._agree()
        position.seconds = seconds + ahead
        return position.progress(self.settings, self._reserve)

    def _train_cycle(self) -> None:
        position, self.estimate, self._halfway = self.position, None, None
        progress, rate = self._agree(), 0.0
        while (progress < 1 or position.step == 0) and self._stop is None:
            self._threads.review()
            rate = self.trainer.step(progress)
            progress = self._after_step()
            if position.step == position.cycle_step + 1 and progress < 1:  # set-up and compiling are no progress
                position.cycle_seconds = position.seconds
                progress = self._agree()
            if position.step == position.round_end and progress < 1:
                self._close_round(progress, rate)
                progress = 1.0 if self._enough else progress
            if progress < 1 and self._checkpoint_is_due():
                self._save()
        if progress >= 1 and position.step:
            self._finish_cycle(rate)
        self._save()

    def _close_round(self, progress: float, rate: float) -> None:
        loss, position = self.trainer.end_round(), self.position
        if self.trainer.must_grow:
            self.trainer = self.trainer.grown()
        with self.trainer.stopwatch.timing("estimates"):
            survey = self.trainer.inspect(progress)
        if self._halfway is None and HALFWAY[0] <= progress < HALFWAY[1] and self.world.rank == 0:
            self._halfway = {
                name: value.to("cpu", copy=True) for name, value in self.trainer.frozen.state_dict().items()
            }
        if self._monitor is not None:
            self._monitor.show(position.step, loss, position.budget_used(self.settings))
        # About a hundred lines for each tenfold of steps, chosen by the step count alone.
        spacing = max(10, 10 ** (len(str(position.step)) - 2))
        if survey is not None or position.step // spacing > position.round_start // spacing:
            self._record(loss, rate, None if survey is None else survey.error.best)
        if (callback := self._callback) is not None:
            used = position.budget_used(self.settings)
            told = Progress(position.step, position.seconds, used, loss, rate, self.trainer.frozen)
            with following_paths(False):
                self._enough = any(self.world.gather(self.world.together(lambda: _says_stop(callback(told)))))
            self.world.together(self.trainer.check_unchanged)

    def _record(self, loss: float, rate: float, estimate: float | None) -> None:
        position, monitor = self.position, self._monitor
        line = {"step": position.step, "seconds": round(position.seconds, 3), "rate": rate}
        line |= {"loss": loss} if math.isfinite(loss) else {}  # a round that was given up
        line |= {} if estimate is None else {"estimate": estimate}
        self.world.together(lambda: None if monitor is None else monitor.record(line))

    def _finish_cycle(self, rate: float) -> None:
        """Estimate the error, with a small share of the cycle's work."""
        trainer, position, settings = self.trainer, self.position, self.settings
        loss = trainer.end_round()
        position.stop_training(settings, self._reserve)
        with trainer.stopwatch.timing("estimates"):
            closing = self._closing()
            closing.sharpen(lambda: self._is_undecided(closing), UNDECIDED)
            if not closing.survey.at_start.upper < 1e30:
                trainer.explain_failure()
            self.estimate = self._judged(closing)
        self._agree()
        trainer.release()
        position.cycle_finished = True
        if self._is_over():
            self._stop = None
        self._record(loss, rate, self.estimate["over_time"])

    def _closing(self) -> Closing:
        """A run that its time limit ended has kept the rest for this. Any other gives it a share of its own work."""
        trainer, position, limit = self.trainer, self.position, self.settings.time_limit
        seconds = (
            math.inf if limit is None else max(limit - position.seconds - SAVING, ESTIMATE_SHARE * position.seconds)
        )
        rounds = ESTIMATE_SHARE * ROUND_IN_TARGETS * (position.step - position.cycle_step) / trainer.recipe.period
        by_time = limit is not None and position.outlasted == limit
        return trainer.closing(seconds, math.inf if by_time else max(rounds, FEWEST_ESTIMATE_ROUNDS))

    def _is_undecided(self, closing: Closing) -> bool:
        """Whether more paths may show that the tolerance is met."""
        if (tolerance := self.settings.tolerance) is None:
            return False
        quantity = self.settings.tolerance_on
        size = closing.survey.at_start if quantity == "value" else getattr(closing.survey, quantity)
        return size is not None and size.square < tolerance**2 < size.upper**2

    def _judged(self, closing: Closing) -> dict[str, Any]:
        """The summary of the estimate, with what limits the error, and whether an earlier solution is better."""
        position, estimate = self.position, closing.summary()
        rounds, own_steps = (
            (position.step - position.cycle_step) / self.trainer.recipe.period,
            self.settings.method == "auto",
        )

        def limit() -> dict[str, Any]:
            halfway = None
            if self._halfway is not None:
                halfway = copy.deepcopy(self.trainer.frozen, {id(self.trainer.problem): self.trainer.problem})
                halfway.load_state_dict(self._halfway)
            return estimate | find_limit(closing.survey, estimate, halfway, rounds, own_steps)

        self.estimate = estimate = self.world.lead(limit)
        if (earlier := self._earlier) is not None and earlier.steps != position.step and not self._tolerance_met():
            estimate["worse"] = earlier.is_better_than(closing.survey, estimate)
        return estimate

    def _checkpoint_is_due(self) -> bool:
        output, position = self.settings.output, self.position
        by_steps = output.checkpoint_steps is not None and position.step % output.checkpoint_steps == 0
        return self.folder is not None and (by_steps or position.seconds - self._saved_at >= output.checkpoint_seconds)

    def _save(self) -> None:
        with self.trainer.stopwatch.timing("checkpoints"):
            checkpoint, folder = self.trainer.checkpoint(), self.folder
            checkpoint.estimate, self._saved_at = self.estimate, self.position.seconds
            if folder is not None:
                self.world.lead(lambda: folder.save(checkpoint.record()))

    def _solution(self) -> Solution:
        """That of this call, or the earlier one if that is better. The folder never gives up a better one."""
        trainer, position, folder, earlier = self.trainer, self.position, self.folder, self._earlier
        if earlier is not None and self._stop is None and self.estimate.get("worse"):
            trainer.notify(
                f"Extending the run to {position.step:,} steps gave a worse solution, with an estimated error of "
                f"{self.estimate['relative']:.1e}. {earlier.stays()} It is the one returned, and a larger budget goes "
                "on from it."
            )
            return earlier.solution()
        self.world.together(trainer.check_unchanged)
        trainer.engine.align()
        trainer.freeze()
        trainer.stopwatch.settle()
        spent = dict(position.spent)
        spent["regression"] = spent.pop("steps", 0.0) - spent.get("targets", 0.0)
        summary = {
            "status": "finished" if self._stop is None else "interrupted",
            "steps": position.step,
            "seconds": position.seconds,
            "estimate": self.estimate,
            "tolerance_met": self._tolerance_met(),
            "ranks": self.world.size,
            "device": self.world.device.type,
            "peak_memory_gb": max(self.world.gather(peak_memory_gb(self.world.device))),
            "time": spent | {"set-up and other": max(0.0, position.seconds - sum(spent.values()))},
            "compiled_graphs": trainer.stager.compiled.total(),
            "replayed": trainer.stager.account() if trainer.stager.enabled else None,
            "optimizer": self.settings.optimizer_name,
            "network": trainer.spec,
            "plan": trainer.plan.facts(),
            "settings": self.settings.dotted(),
        }
        solution = Solution(self.problem, trainer.frozen, trainer.plan.stepping, self.world.broadcast(summary))
        if earlier is not None and self._stop is not None:
            trainer.notify(f"The extension was stopped, and is kept as a checkpoint. {earlier.stays()}")
        elif folder is not None:
            parts = solution.problem, solution.network, solution.stepping, solution.summary
            self.world.lead(lambda: folder.publish(*parts))
        return solution
