"""A frozen network's part in a path, staged."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from torch import Tensor, nn

from ..problem import Problem
from ..runtime import Stager
from .field import Prepared, value_and_gradient
from .jet import ValueAndGradient
from .linearise import Local, linearise
from .step import Step
from .stepping import MOST_SUBSTEPS, Stepping
from .walker import TakeStep


@dataclass(frozen=True)
class _StagedStep:
    take: Callable[..., Any]
    land: Callable[..., Local]

    def __call__(self, *arguments: Any) -> Any:
        return self.take(*arguments)


class Staged:
    """A step reads nothing of `stepping` that changes in a run, but what changes the shapes of its arguments too."""

    def __init__(self, problem: Problem, network: nn.Module, stepping: Callable[[], Stepping], stager: Stager) -> None:
        self.problem, self.network, self.stepping, self.stager = problem, network, stepping, stager

    @cached_property
    def step(self) -> TakeStep | None:
        """Random jumps draw their own numbers, and many substeps would take long to compile."""
        if self.problem.jumps is not None and any(kind.is_random for kind in self.problem.jumps.kinds):
            return None

        def step(*arguments: Any) -> Any:
            return Step(self.problem, self.network, self.stepping())(*arguments)

        take = self.stager.stage("step of the paths", step, self.stepping().substeps <= MOST_SUBSTEPS)
        return _StagedStep(
            take, self.stager.stage("landing of jumps", partial(linearise, self.problem, self.network), False)
        )

    @cached_property
    def gradient(self) -> ValueAndGradient:
        return self.stager.stage("gradient of the network", partial(value_and_gradient, self.network))

    @cached_property
    def field(self) -> Prepared:
        """For paths whose whole step is not staged."""
        gradient = self.stager.stage("gradient of the network", partial(value_and_gradient, self.network), False)
        return Prepared(self.network, gradient, self.scale)

    @property
    def scale(self) -> Tensor:
        return self.network.get_buffer("normalisation.scale")
