"""The estimate with which a cycle ends: as sharp as its allowance makes it, and within that allowance."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from ..paths.linearise import linearise
from ..paths.staged import Staged
from ..paths.stepping import NODES, Stepping
from ..paths.streams import Key
from ..runtime import World
from ..solution.remainder import further_paths, has_remainder, needs_gradient
from ..solution.sizing import copies, rows_at_once
from ..solution.tally import quietest
from ..solution.verdict import CLOSED_LOOP_GAP, FEWEST_POINTS, UNSETTLED, USELESS
from ..solution.verify import MOST_DOUBT, SMALL_REMAINDER
from ..targets.newton import Patience
from .average import Average
from .estimate import Size, Survey
from .screening import CANDIDATE_NUMBERS, chosen_points

USUAL_POINTS, MOST_POINTS = 48, 384
"""Points are added beyond the usual ones while their choice adds more doubt than the paths do."""
FINE_ENOUGH = 48
"""With so many steps, the estimate compares them with longer ones, since shorter ones would cost too much."""
HINT_SHARE, FEWEST_HINTS, MOST_HINTS = 0.15, 256, 2**15
PROBE_SHARE = 0.1
"""Of the allowance: for the paths that guide the choice of points, and for the probes of the remainder."""
HINT_LENGTHS, SLOW = 6, 0.02
"""The `Patience` of those that guide. If more than this share of their weight is then left, the paths are slow."""
FIRST_SHARE = 0.7
"""Of what is left, for a first batch whose cost is only foreseen."""
DIFFERENTIATED = 2.5
"""The cost of a path that gives ∇u too, in plain ones."""
SMALLEST_WALKS = 5
"""With less time than so many plain walks take, even the narrowest batch would overrun, and takes longer steps."""
BIAS_DOUBTS = {False: 0.35, True: 0.9}
"""The share of the change from halving the step that a bound adds, by whether the problem is rough."""
CLEAR = 1.25
"""An estimate whose bound is within this factor of it needs no more paths."""


class Costs:
    """Of walks, in steps of one path. A step of any batch costs as much as half the paths that fit it at once."""

    def __init__(self, staged: Staged, stepping: Stepping) -> None:
        problem = staged.problem
        self.copies, self.at_once = copies(problem, stepping), rows_at_once(problem, staged.network)
        self.at_once = max(self.at_once, (staged.rows or 0) * self.copies)
        self.steps = stepping.count * (4.0 if problem.horizon is None else 1.0 if problem.walls is None else 2.0)
        """Of a walk, until its last path has ended."""
        if problem.ergodic:
            self.steps = 2 * stepping.mixing * stepping.count

    def of(self, rows: int, walks: float = 1.0) -> float:
        width = rows * self.copies
        return walks * self.steps * (width + math.ceil(width / self.at_once) * self.at_once / 2)

    def rows(self, cost: float, walks: float = 1.0) -> int:
        """The inverse of `of`."""
        pieces, rest = divmod(max(cost, 0.0) / (walks * self.steps), 1.5 * self.at_once)
        return int((pieces * self.at_once + max(0.0, rest - self.at_once / 2)) / self.copies)


class Allowance(NamedTuple):
    """For each rank."""

    seconds: float
    """Infinite if the run has no limit of time."""
    cost: float
    """In the units of `Costs`; infinite if time alone counts. Where it decides, the estimate repeats exactly."""
    unit_seconds: float
    """The seconds that a unit of cost is expected to take."""


class Closing:
    """Draws up `survey`, and extends it until it is clear or the allowance is spent."""

    def __init__(
        self,
        staged: Staged,
        stepping: Stepping,
        world: World,
        key: Key,
        allowance: Allowance,
        gradient: bool,
        average: Average | None = None,
        mismatch: float | None = None,
    ) -> None:
        """Without `gradient`, as when the graph of one path does not fit the memory, ∇u is not estimated."""
        self.world, self.allowance, self._began, self._spent = world, allowance, time.perf_counter(), 0.0
        self._average, self._mismatch, self._stager = average, mismatch, staged.stager
        self._block_rows, self._block_seconds = staged.rows, 0.0
        """Compiled steps take whole blocks of paths, so no walk is quicker than that of one block."""
        first = self._working_time()
        self._unit_seconds, self._gradient, self._next, self._is_spent = allowance.unit_seconds, gradient, 0, False
        problem, network, self.bias_share = staged.problem, staged.network, 4 / 3
        """The bias of training's steps, as a multiple of the change that the survey measures."""
        costs, patience = Costs(staged, stepping), Patience(HINT_LENGTHS, allowance.seconds / 12 / stepping.count)
        hints = min(MOST_HINTS, CANDIDATE_NUMBERS // problem.dim, world.size * costs.rows(HINT_SHARE * self._left()))
        if costs.at_once >= FEWEST_HINTS * costs.copies and costs.of(FEWEST_HINTS) < self._left() / 4:
            hints = max(hints, FEWEST_HINTS)
        hints = world.broadcast(hints * (hints >= FEWEST_HINTS))
        count = max(USUAL_POINTS, min(MOST_POINTS, hints // 4))
        chosen = chosen_points(staged, stepping, count, hints, world, key, patience)
        if hints:
            self._charge(costs.of(hints // world.size), first)
        if stepping.graded >= FINE_ENOUGH:  # the finer path then has the training's steps
            stepping, self.bias_share = stepping.coarsened(), 0.5
        hurried = self._lacks_time(staged, stepping)
        while stepping.graded >= (8 if self.bias_share > 1 else 2 * NODES) and self._lacks_time(staged, stepping):
            stepping, self.bias_share = stepping.coarsened(), min(1.0, self.bias_share) / 2
        stepping = quietest(problem, network, stepping, not hurried)
        if stepping.stencil != staged.stepping().stencil or staged.rows is None:
            staged = Staged(problem, network, lambda: stepping, staged.stager, staged.rows)
        self.costs = Costs(staged, stepping)
        self.survey = Survey(staged, stepping, chosen, world, key, world.size, patience, True, gradient)
        if has_remainder(problem):
            walks = 1 + further_paths(problem) * (DIFFERENTIATED if needs_gradient(problem) else 1)
            probes = world.broadcast(
                world.size * int(PROBE_SHARE * self._left() / (walks * self.costs.steps * self.costs.copies))
            )
            probes = max(probes, min(2 * FEWEST_POINTS, self.survey.tally.probes_at_once), 4)
            self.survey.probe(range(points := min(USUAL_POINTS, probes // 2)), probes // points)
        patience.lengths = Patience.lengths
        if chosen.left < SLOW:
            self._batch(FIRST_SHARE, gradient)
        else:
            self._follow_slow_paths(patience)

    def _lacks_time(self, staged: Staged, stepping: Stepping) -> bool:
        smallest = Costs(staged, stepping).of(1, SMALLEST_WALKS)
        return self.world.broadcast(self.allowance.cost == math.inf and smallest > self._left())

    def _follow_slow_paths(self, patience: Patience) -> None:
        """One narrow batch, for as long as the allowance lasts. It matters more to see them end than to see many."""
        survey, costs, self._is_spent = self.survey, self.costs, True
        paths = max(2, self.world.size * costs.at_once // 8 // costs.copies // USUAL_POINTS)
        if self._gradient:
            survey.extend(range(USUAL_POINTS), paths, True, False)
        steps = self.allowance.cost / 3 / (costs.of(paths * USUAL_POINTS // self.world.size) / costs.steps)
        count = survey.tally.stepping.count
        patience.lengths = max(Patience.lengths, steps / count)
        self._share_time()
        survey.extend(range(USUAL_POINTS), paths)

    @property
    def _seconds_left(self) -> float:
        return self.allowance.seconds - (time.perf_counter() - self._began)

    def _left(self, extra: float = 1.0) -> float:
        """The cost that remains affordable."""
        return min(extra * self.allowance.cost - self._spent, self._seconds_left / self._unit_seconds)

    def _share_time(self, walks: float = 3.0) -> None:
        """Let the next batch, which has so many times the planned steps, take all that is left."""
        tally = self.survey.tally
        tally.patience.seconds = self._seconds_left / (walks * tally.stepping.count)

    def _working_time(self) -> float:
        """A clock that stands while compiling, which says nothing of the next batch."""
        return time.perf_counter() - self._stager.compile_seconds

    def _charge(self, cost: float, began: float) -> None:
        self._spent, self._unit_seconds = self._spent + cost, max(self._working_time() - began, 1e-6) / cost

    def _batch(self, share: float, gradient: bool, extra: float = 1.0) -> bool:
        """Spend a `share` of what is left; False if that is too little for a batch. The first is always taken."""
        survey, size, walks = self.survey, self.world.size, 1 + 2 * (DIFFERENTIATED if gradient else 1)
        fit = self.costs.at_once // self.costs.copies
        least = max(4, fit // 4 if fit >= 8 * USUAL_POINTS else min(fit // 2, 2 * USUAL_POINTS))
        rows = size * min(
            self.costs.rows(share * self._left(extra), walks), 4 * max(least, self.costs.at_once) * 2**survey.batches
        )
        rows *= not survey.batches or self._seconds_left > self._block_seconds * walks
        if (rows := self.world.broadcast(rows)) < least and survey.batches:
            return False
        points, began = self._points(rows := max(rows, least), gradient), self._working_time()
        by_differences = gradient and not survey.tally.stepping.pathwise  # three fine walks, and a coarse one
        self._share_time((7 if by_differences else 3) * math.ceil(rows / size / survey.rows_of_walk(gradient)))
        survey.extend(points, rows // len(points), gradient)
        self._charge(self.costs.of(-(-rows // size), walks), began)
        if self._block_rows:
            self._block_seconds = (self._working_time() - began) / walks / math.ceil(rows / size / self._block_rows)
        return True

    def _points(self, rows: int, gradient: bool) -> range:
        """New points while there are few, or while more would help most; else those whose turn it is."""
        survey, total = self.survey, len(self.survey.chosen.t)
        if (reached := survey.points) < USUAL_POINTS:
            return range(reached, min(USUAL_POINTS, reached + rows // 2))
        size = (survey.gradient if gradient else None) or survey.at_start
        if size.scatter > size.noise and reached < total:
            return range(reached, min(total, 2 * reached, reached + rows // 2))
        first = self._next if self._next < reached and rows < 2 * reached else 0
        self._next = min(reached, first + rows // 2)
        return range(first, self._next)

    def sharpen(self, is_undecided: Callable[[], bool], more: float) -> None:
        """While `is_undecided`, it may spend `more` times its cost."""
        survey = self.survey
        while not self._is_spent:
            value, slope = _looseness(survey.at_start), _looseness(survey.gradient) if self._gradient else 0.0
            undecided = is_undecided()
            if survey.points >= USUAL_POINTS and max(value, slope) < CLEAR and not undecided:
                return
            # Paths for u alone cost half as much, but those for ∇u serve both.
            gradient = self._gradient and (slope > value or survey.points < USUAL_POINTS)
            few = survey.points < FEWEST_POINTS and self.allowance.seconds == math.inf
            if not self._batch(0.9, gradient, more if undecided else 1.0):
                if not few:
                    return
                self._spent = 0.0
                survey.extend(self._points(4, gradient), 2, gradient)

    def bounds(self) -> dict[str, float | None]:
        """The figures that a tolerance can be on, by their keys in the summary."""
        survey = self.survey
        beyond = (
            BIAS_DOUBTS[survey.tally.is_rough] * survey.evident_bias + survey.remainder[1] + (self._mismatch or 0.0)
        )
        value, hidden = survey.at_start, survey.unfollowed
        figures: dict[str, float | None] = {
            "relative": value.best,
            "upper": _of_true_size(max(value.upper + beyond, survey.error.lower), value) + hidden,
        }
        # What the Newton step misses of u, it misses of its shape and its slope in about the same proportion.
        factor = 1 + beyond / value.upper if value.upper else 1.0
        for name, size in {"shape": survey.shape, "gradient": survey.gradient}.items():
            figures[name], figures[f"{name}_upper"] = (
                (None, None) if size is None else (size.best, _of_true_size(size.upper * factor, size) + hidden)
            )
        return figures

    @torch.no_grad()
    def _most_growth(self) -> float:
        """The logarithm of the weight of a path that stayed where errors grow fastest.

        In a shock, its chance is the inverse of that weight, and such paths alone show where the shock should stand.
        """
        tally, chosen = self.survey.tally, self.survey.chosen
        if tally.problem.horizon is None:
            return 0.0
        rows = rows_at_once(tally.problem, tally.network)
        batches = zip(chosen.t.split(rows), chosen.x.split(rows))
        rate = max(float(linearise(tally.problem, tally.network, t, x).growth.max()) for t, x in batches)
        return rate * tally.problem.horizon

    def _is_steep(self) -> bool:
        """Whether ∇u is wrong by its own size, and by that of u over the cloud of paths, in an equation that it steers.

        A front may then stand in the wrong place. No linearisation shows that: its paths lead away from the front.
        Where u is its own drift, fronts are shocks, and it is enough that ∇u may be useless, or that paths are too few.
        """
        survey, slope = self.survey, self.survey.gradient
        if survey.tally.problem.drift.uses("u") and self._most_growth() > math.log(survey.tally.sums[0, 0].sum()):
            return True
        if slope is None or not needs_gradient(survey.tally.problem):
            return False
        length = float(survey.tally.network.get_buffer("normalisation.scale").mean())
        error = slope.upper / USELESS if survey.tally.problem.drift.uses("u") else max(slope.square, 0.0) ** 0.5
        return error * min(1.0, survey.chosen.sizes.slope * length / survey.scale) > 1

    def summary(self) -> dict[str, Any]:
        survey, figures = self.survey, self.bounds()
        relative, (evident, remainder), unfollowed = survey.at_start.best, survey.remainder, survey.unfollowed
        slight = relative / 2 + SMALL_REMAINDER
        reliable = survey.points >= FEWEST_POINTS and relative < USELESS and max(evident, unfollowed) <= slight
        steep = self._is_steep()
        reliable = reliable and remainder <= max(slight, MOST_DOUBT) and not steep and (figures["upper"] or 0.0) < 1
        if survey.tally.problem.control is not None:  # a Newton step values the network's feedback
            gap, noise = survey.mean_error
            figures |= {"closed_loop": gap, "closed_loop_stderr": noise}
            reliable = reliable and abs(gap) < CLOSED_LOOP_GAP + 2 * noise
        if (
            average := self._average
        ) is not None:  # the average is that of the feedback, and above the best by its regret
            doubt = math.hypot(average.stderr, remainder * survey.scale / average.relaxation)
            figures |= {"average": average.value, "average_stderr": doubt if average.mixing else None}
            reliable = reliable and average.mixing is not None
        problem = survey.tally.problem
        if self._mismatch is not None and problem.population is not None:
            figures["mismatch"], reliable = self._mismatch, reliable and self._mismatch <= UNSETTLED
            if problem.control is not None and not problem.population.cooperative:
                figures["exploitability"] = remainder
        if problem.is_loosely_coupled:
            figures["loosely_coupled"], reliable = True, False
        return figures | {
            "size": survey.scale,
            "data_size": survey.tally.stepping.value_scale,
            "over_time": survey.error.best,
            "time_step_bias": self.bias_share * survey.evident_bias,
            "remainder": remainder,
            "unfollowed": unfollowed,
            "steep": steep,
            "reliable": bool(reliable),
            "points": survey.points,
            "paths": int(survey.tally.sums[0, 0, : survey.points].min()),
        }


def _of_true_size(bound: float, error: Size) -> float:
    """Errors are measured against the size of the network, and the solution may be smaller by the error itself."""
    return bound / (1 - min(error.lower, USELESS))


def _looseness(size: Size | None) -> float:
    return size.upper / size.best if size is not None and size.best else 0.0
