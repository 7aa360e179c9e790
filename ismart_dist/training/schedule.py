"""Where a run stands in its budget."""

from dataclasses import dataclass, field

from .settings import Settings

FIRST_CYCLE = 400
ESTIMATE_SHARE, MOST_ESTIMATE_SHARE = 0.08, 0.2
"""Of a cycle, for its closing estimate; and the most in a run so short that the smallest estimate needs more."""


@dataclass
class Position:
    """A run goes in cycles, over each of which the learning rate falls.

    It has one cycle, unless it is extended, or has a tolerance: then each cycle is twice as long as the last.
    """

    step: int = 0
    seconds: float = 0.0
    round_start: int = 0
    round_end: int = 0
    round_progress: float = 0.0
    cycle: int = 0
    cycle_step: int = 0
    cycle_seconds: float = 0.0
    cycle_finished: bool = False
    warm_from: int = 0
    bias_checks: int = 0
    loss_sum: float = 0.0
    spent: dict[str, float] = field(default_factory=dict)
    outlasted: float = 0.0
    """The time limit that ended the last cycle. What its estimate left of that limit is too little for another."""

    def start_cycle(self) -> None:
        self.cycle, self.cycle_finished, self.bias_checks = self.cycle + 1, False, 0
        self.cycle_step = self.warm_from = self.round_end = self.step
        self.cycle_seconds = self.seconds

    def progress(self, settings: Settings, reserve: float) -> float:
        """The share of the cycle that is done. The last `reserve` seconds of the budget are kept for the estimate."""
        shares = [0.0]
        if settings.steps is not None:
            shares.append(_share(self.step, self.cycle_step, settings.steps))
        if settings.tolerance is not None:
            shares.append((self.step - self.cycle_step) / (FIRST_CYCLE * 2**self.cycle))
        if settings.time_limit is not None:
            shares.append(self._share_of_time(settings.time_limit, reserve))
        return min(1.0, max(shares))

    def _share_of_time(self, limit: float, reserve: float) -> float:
        length = limit - self.cycle_seconds
        reserve = min(max(reserve, ESTIMATE_SHARE * length), MOST_ESTIMATE_SHARE * length)
        return _share(self.seconds, self.cycle_seconds, limit - reserve)

    def stop_training(self, settings: Settings, reserve: float) -> None:
        if settings.time_limit is not None and self._share_of_time(settings.time_limit, reserve) >= 1:
            self.outlasted = settings.time_limit

    def budget_used(self, settings: Settings) -> float:
        steps = self.step / settings.steps if settings.steps else 0.0
        return max(steps, self.seconds / settings.time_limit if settings.time_limit else 0.0)

    def has_budget(self, settings: Settings) -> bool:
        """Whether enough is left to be worth a new cycle."""
        steps_left = settings.steps is None or self.step < settings.steps
        limit = settings.time_limit
        return steps_left and (limit is None or (self.seconds < 0.9 * limit and self.outlasted < limit))


def _share(now: float, start: float, end: float) -> float:
    return (now - start) / (end - start) if end > start else 1.0
