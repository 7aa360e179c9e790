"""What a solution needs so that it answers as it did when it was solved, or refuses."""

from collections.abc import Collection
from typing import Any

from .modes import plain_modes
from .problem import Problem

ANSATZ = ("terminal", "boundary", "domain", "events", "stopping")
"""The parts that a network calls."""


class Snapshot:
    """`problem` is frozen. The network keeps its own, which differs only if a past release made that network."""

    def __init__(self, problem: Problem, network: Any) -> None:
        self.problem, self.network = problem.frozen().following(network), network
        if not network.spec.get("released"):
            network.problem = self.problem.solved

    @plain_modes()
    def check(self, names: Collection[str] | None = None) -> None:
        """Raise if one of these parts, or any, or the network's own core, is no longer what was solved."""
        self.problem.check(names)
        if hasattr(self.network, "check"):
            self.network.check()
