"""Error against wall time: the default recipe, the paper's, and DeepMartNet, on one machine and one region."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ..errors import DivergenceError
from ..schemes.field import Field
from ..training import Settings
from ..training.process import tuned_process
from .case import Case
from .martnet import DeepMartNet
from .runs import finished, fresh_trainer
from .scoring import score

Learner = tuple[Callable[[float], Any], Callable[[], Field]]
"""A function that takes one step at a given progress, and one that gives the present network."""
TRIAL_SHARE = 1 / 15
RATES = (3e-3, 1e-3, 1e-2)
DIVERGED = 1.5
"""A long run that ends at this many times the error of its trial."""
SHARES = (1 / 120, 1 / 60, 1 / 30, 1 / 15, 1 / 6)
"""Our budgets, as shares of a peer's."""


def _paper(case: Case, settings: Settings) -> Learner:
    trainer = fresh_trainer(case.problem, settings)
    return trainer.step, lambda: trainer.engine.network


def _martnet(case: Case, settings: Settings) -> Learner:
    learner = DeepMartNet(case.problem, settings)
    return learner.step, lambda: learner


PEERS = {  # with the batches, as starts × paths, among which each may choose
    "paper recipe": (_paper, [(128, 1), (32, 4), (32, 16)]),
    "DeepMartNet": (_martnet, [(8, 4), (8, 16), (16, 32)]),
}


@torch.no_grad()
def _error(case: Case, field: Field) -> float:
    def values(t: float, x: Tensor) -> Tensor:
        return field(torch.full((len(x),), t), x.float()).double()

    error = score(case, values)["t=0"]
    return error if math.isfinite(error) else math.inf


def _curve(case: Case, peer: str, settings: Settings, seconds: float, marks: int) -> list[tuple[float, float]]:
    """(seconds, error) at `marks` times up to `seconds`. The clock stands still for set-up and scoring."""
    (step, field), used = PEERS[peer][0](case, settings), 0.0
    curve: list[tuple[float, float]] = []
    with tuned_process():
        for mark in reversed(range(marks)):
            while used < seconds * 0.7**mark:
                began = time.perf_counter()
                try:
                    step(used / seconds)
                except DivergenceError:
                    return [*curve, (used, math.inf)]
                used += time.perf_counter() - began
            curve.append((used, _error(case, field())))
    return curve


class Choice(NamedTuple):
    starts: int
    paths: int
    rate: float = RATES[0]
    sampler: Literal["region", "paths"] = "paths"

    def within(self, preset: Settings) -> Settings:
        batch = replace(preset.batch, starts=self.starts, paths=self.paths)
        optimizer, scheme = replace(preset.optimizer, rate=self.rate), replace(preset.scheme, sampler=self.sampler)
        return replace(preset, batch=batch, optimizer=optimizer, scheme=scheme)


def run_peer(case: Case, peer: str, preset: Settings, seconds: float) -> dict[str, Any]:
    """Short trials, judged by the true error and not charged, choose the batch, the rate and the sampler.

    A long run can diverge where its trial did not. It is then run once more, with less noise and a lower rate.
    """
    trials: dict[Choice, float] = {}

    def best(choices: list[Choice]) -> Choice:
        for choice in choices:
            trials[choice] = _curve(case, peer, choice.within(preset), TRIAL_SHARE * seconds, 1)[-1][1]
        return min(trials, key=trials.__getitem__)

    choice = best([Choice(*batch) for batch in PEERS[peer][1]])
    choice = best([choice._replace(rate=rate) for rate in RATES[1:]])
    choice = best([choice._replace(sampler="region")])
    curves = {choice: _curve(case, peer, choice.within(preset), seconds, 14)}
    careful = Choice(*PEERS[peer][1][-1], min(RATES))
    if choice != careful and curves[choice][-1][1] > DIVERGED * trials[choice]:
        curves[careful] = _curve(case, peer, careful.within(preset), seconds, 14)
    choice = min(curves, key=lambda choice: curves[choice][-1][1])
    return {"choice": "{} × {}, {:g}, {}".format(*choice), "curve": curves[choice], "trials": list(trials.items())}


def run_ours(case: Case, settings: Settings, budgets: list[float]) -> list[tuple[float, float]]:
    """One whole solve for each budget, with its set-up and its closing estimate on the clock."""
    solutions = (finished(case.problem, replace(settings, seconds=budget)) for budget in budgets)
    return [(solution.summary["seconds"], score(case, solution)["t=0"]) for solution in solutions]


def compared(theirs: list[tuple[float, float]], ours: list[tuple[float, float]]) -> dict[str, Any]:
    """Our time is that of the shortest run from which on every run is as accurate as the peer's last point.

    A peer that ends worse than it began is judged by its best point.
    """
    (seconds, error), matched = theirs[-1], None
    if error > theirs[0][1]:
        error = min(reached for _, reached in theirs)
    for used, reached in sorted(ours, reverse=True):
        if not reached <= error:
            break
        matched = used
    return {"seconds": seconds, "error": error, "our seconds": matched, "speed-up": matched and seconds / matched}


def race(case: Case, default: Settings, preset: Settings, seconds: float) -> Iterator[dict[str, Any]]:
    peers = {peer: run_peer(case, peer, preset, seconds) for peer in PEERS}
    ours = run_ours(case, default, [seconds * share for share in SHARES])
    for peer, result in peers.items():
        yield {"peer": peer, **compared(result["curve"], ours), **result, "ours": ours}
