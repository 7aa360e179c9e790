"""Error against wall time: the default recipe, the paper's, and DeepMartNet, on one machine and one region.

A speed-up is quoted only over a peer that has converged, and at the shortest of its runs that did.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..benchmarks.case import Case
from ..benchmarks.scoring import score
from ..errors import DivergenceError, InputError
from ..paths.field import Field
from ..training import Settings, train
from ..training.process import prepared_process
from .martnet import DeepMartNet
from .runs import fresh_trainer

Learner = tuple[Callable[[float], Any], Callable[[], Field]]
"""A function that takes one step at a given progress, and one that gives the present network."""
Curve = list[tuple[float, float]]
"""Seconds and errors."""
TRIAL_SHARE = 1 / 16
PEER_SHARES = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)
"""A peer's whole runs, as shares of its longest."""
OUR_SHARES = (1 / 32, 1 / 16, 1 / 8, 1 / 4)
SHARES = (1 / 120, 1 / 60, 1 / 30, 1 / 15, 1 / 6)
"""Our budgets against a recorded curve, as shares of its length."""
RATES = (1e-3, 3e-3, 3e-4)
FEW_NODES = 2
CONVERGED = 3
"""A peer has converged within this many times the paper's published error."""


def _paper(case: Case, settings: Settings) -> Learner:
    trainer = fresh_trainer(case.problem, settings)
    return trainer.step, lambda: trainer.engine.network


def _martnet(case: Case, settings: Settings) -> Learner:
    learner = DeepMartNet(case.problem, settings)
    return learner.step, lambda: learner


SAME_LEVEL = 1.25
"""Errors within this factor are one level: a run's own error wanders by more."""
PEERS = {  # with the batches, as starts × paths, among which each may choose
    "paper recipe": (_paper, [(32, 1), (128, 1), (64, 2)]),
    "DeepMartNet": (_martnet, [(32, 2), (16, 8), (128, 2)]),
}


@torch.no_grad()
def _error(case: Case, field: Field) -> float:
    def values(t: float, x: Tensor) -> Tensor:
        return field(torch.full((len(x),), t), x.float()).double()

    error = score(case, values)["t=0"]
    return error if math.isfinite(error) else math.inf


def _run(case: Case, peer: str, settings: Settings, seconds: float) -> float:
    """The error after a run whose schedules span `seconds`. The clock stands still for set-up and scoring."""
    step, field = PEERS[peer][0](case, settings)
    with prepared_process():
        began = time.perf_counter()
        while (used := time.perf_counter() - began) < seconds:
            try:
                step(used / seconds)
            except DivergenceError:
                return math.inf
        return _error(case, field())


class Choice(NamedTuple):
    starts: int
    paths: int
    nodes: int
    rate: float = RATES[0]

    def within(self, preset: Settings) -> Settings:
        batch = replace(preset.batch, starts=self.starts, paths=self.paths, antithetic=True)
        optimizer, scheme = replace(preset.optimizer, rate=self.rate), replace(preset.scheme, nodes=self.nodes)
        return replace(preset, batch=batch, optimizer=optimizer, scheme=scheme)


def run_peer(case: Case, peer: str, preset: Settings, seconds: float, goal: float) -> dict[str, Any]:
    """Whole runs of doubling length, until one ends within `goal`.

    Both peers have the preset's network, first weights, sampler and schedules. Short trials, judged by the true
    error and not charged, choose the batch, the rate and the nodes of a path.
    """
    trials: dict[Choice, float] = {}

    def best(choices: list[Choice]) -> Choice:
        for choice in choices:
            trials[choice] = _run(case, peer, choice.within(preset), TRIAL_SHARE * seconds)
        return min(trials, key=trials.__getitem__)

    nodes = min(preset.scheme.nodes or FEW_NODES, FEW_NODES)
    choice = best([Choice(*batch, nodes) for batch in PEERS[peer][1]])
    choice = best([choice._replace(rate=rate) for rate in RATES[1:]])
    choice = best([choice._replace(nodes=2 * nodes)])
    curve: Curve = []
    for share in PEER_SHARES:
        curve.append((share * seconds, _run(case, peer, choice.within(preset), share * seconds)))
        if curve[-1][1] <= goal:
            break
    return {"choice": "{} × {}, {}, {:g}".format(*choice), "curve": curve, "trials": list(trials.items())}


def run_ours(case: Case, settings: Settings, budgets: list[float]) -> Curve:
    """One whole solve for each budget, with its set-up and its closing estimate on the clock."""
    solutions = (train(case.problem, replace(settings, seconds=budget)) for budget in budgets)
    return [(solution.summary["seconds"], score(case, solution)["t=0"]) for solution in solutions]


def compared(theirs: Curve, ours: Curve) -> dict[str, Any]:
    """The peer's time is when it first reaches its final level.

    Ours is that of the shortest run from which on every run is as accurate as the peer's last point.
    """
    error, matched = theirs[-1][1], None
    seconds = next((used for used, reached in theirs if reached <= SAME_LEVEL * error), theirs[-1][0])
    for used, reached in sorted(ours, reverse=True):
        if not reached <= error:
            break
        matched = used
    return {"seconds": seconds, "error": error, "our seconds": matched, "speed-up": matched and seconds / matched}


def race(case: Case, default: Settings, preset: Settings, seconds: float) -> Iterator[dict[str, Any]]:
    if not case.published:
        raise InputError("A peer's convergence is judged by the published error, so leave `problem.dim` as it is.")
    goal = CONVERGED * case.published[0]
    peers = {peer: run_peer(case, peer, preset, seconds, goal) for peer in PEERS}
    ours = run_ours(case, default, [seconds * share for share in OUR_SHARES])
    for peer, result in peers.items():
        row = compared(result["curve"], ours)
        verdict = {"converged": True} if row["error"] <= goal else {"converged": False, "speed-up": None}
        yield {"peer": peer, **row, **verdict, **result, "ours": ours}
