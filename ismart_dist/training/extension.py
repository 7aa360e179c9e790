"""Extending a finished run. Its solution stays until a better finished one replaces it."""

from typing import Any

from torch import nn

from ..networks import MakeCore, restore_network
from ..paths.stepping import Stepping
from ..problem import Problem
from ..runtime import World
from ..solution import Solution
from ..solution.value import Value
from ..storage import solutions
from ..storage.folder import RunFolder
from .estimate import Survey

WORSE = 1.1
"""An error is larger than another if it exceeds it by this factor. Within it, the longer run is preferred."""


class Earlier:
    """The finished solution that the run folder held when this call began. Only rank 0 reads it."""

    def __init__(self, folder: RunFolder, problem: Problem, core: MakeCore | None, world: World) -> None:
        self.folder, self.problem, self.core, self.world = folder, problem, core, world
        self.steps = world.broadcast(folder.finished_step)
        """None if there is no such solution."""

    def _read(self) -> tuple[nn.Module, Stepping, dict[str, Any]]:
        return solutions.read(self.folder.path, self.problem, lambda origin: None, self.core)[1:]

    def is_better_than(self, survey: Survey, estimate: dict[str, Any]) -> bool:
        """Whether it beats the network of `survey`, whose summary is `estimate`.

        Two estimates of their own would mostly compare their noise. So both networks are held against the same
        corrected values, unless the new one is too poor for those to hold.
        """

        def judge() -> bool:
            network, _, summary = self._read()
            found, lower = (
                survey.compared(Value(self.problem.solved, network.to(self.world.device))),
                survey.error.lower,
            )
            if -found.excess - found.noise > (1 - WORSE**-2) * survey.error.best**2:
                return True
            # The earlier bound counts only if the networks lie as far apart as it implies.
            return not estimate["reliable"] and 0 < lower - summary["estimate"]["upper"] < found.distance

        return self.world.lead(judge)

    def solution(self) -> Solution:
        """On every rank."""

        def stored() -> tuple[Any, dict[str, Any], Stepping, dict[str, Any]]:
            kept, stepping, summary = self._read()
            return kept.spec, kept.state_dict(), stepping, summary

        spec, weights, stepping, summary = self.world.lead(stored)
        network = restore_network(self.problem.solved, spec, weights, self.core).requires_grad_(False)
        return Solution(self.problem, network.to(self.world.device), stepping, summary)

    def stays(self) -> str:
        return f"The finished solution of {self.steps:,} steps stays in {self.folder.path}."
