"""What the checks of `ismart bench gpu` share."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ..benchmarks.scoring import relative_error, scoring_points
from ..problem import Problem
from ..runtime import devices
from ..solution import Solution
from ..training import train
from .sources import Job, resolve

Row = dict[str, Any]
Outcome = tuple[str, str, dict[str, Any]]
"""A status, a sentence, and the figures behind it."""
Cases = dict[str, Callable[[], Outcome]]

FIRST_PRESET = "paper/hjb-2a"
SMALL = {"batch.starts": 32, "network.width": 16, "scheme.nodes": 4}
SHORT = 20
"""Steps for comparing two runs: from step 24 on, SOAP's eigenvectors magnify differences in rounding."""


@dataclass(frozen=True)
class Bench:
    keys: dict[str, Any]
    folder: Path
    preset: str = FIRST_PRESET

    @property
    def is_rehearsal(self) -> bool:
        return self.keys["device"] == "cpu"

    @property
    def has_graphs(self) -> bool:
        return devices.is_gpu(torch.device(self.keys["device"]))

    def lost_graphs(self, account: dict[str, Any], whole_round: bool = True) -> str:
        """What did not run as a CUDA graph, by a run's `replayed`; nothing if all did. A CPU replays in their place."""
        if account["refused"]:
            return "; ".join(f"no graph for the {name}, since {reason}" for name, reason in account["refused"].items())
        used = account["graph_launches" if self.has_graphs else "recorded"]
        needed = ["regression", *["paths of a round", "optimiser"] * (whole_round and self.has_graphs)]
        return "; ".join(f"no graph for the {name}" for name in needed if not used.get(name))

    def job(self, what: str, keys: dict[str, Any]) -> Job:
        return resolve(what, {"output.progress": False} | self.keys | keys)

    def solve(self, what: str | Problem, keys: dict[str, Any]) -> Solution:
        job = self.job(what if isinstance(what, str) else "hjb-2a", keys)
        return train(job.case.problem if isinstance(what, str) else what, job.settings)

    def command(self, what: str, keys: dict[str, Any], out: str) -> list[str]:
        keys = {"output.progress": False} | self.keys | keys
        flags = [word for key, value in keys.items() for word in ("--set", f"{key}={value}")]
        return [sys.executable, "-m", "ismart_dist", "solve", what, "--out", str(self.folder / out), *flags]


def judged(passed: bool, text: str, **figures: Any) -> Outcome:
    return "ok" if passed else "FAILED", text, figures


def difference(first: Solution, second: Solution) -> float:
    x = scoring_points(first.problem)
    with warnings.catch_warnings(action="ignore"):
        return relative_error(first(0.0, x), second(0.0, x))
