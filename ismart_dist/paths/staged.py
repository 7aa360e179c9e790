"""A frozen network's part in a path, staged."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from torch import Tensor, nn

from ..problem import Problem
from ..runtime import Stager
from .field import Prepared, value_and_gradient
from .followed import FollowedStep
from .jet import Jet, ValueAndGradient
from .keyed import serves_jumps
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

    @property
    def _is_pure(self) -> bool:
        """Whether a step is given all its random numbers. Some laws of jumps can only draw their own."""
        jumps = self.problem.jumps
        return jumps is None or not any(kind.is_random for kind in jumps.kinds) or serves_jumps(self.problem)

    def _stage(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        """Many substeps would take long to compile."""
        short = self.stepping().substeps <= MOST_SUBSTEPS
        return self.stager.stage(name, function, short and self.problem.jumps is None, short)

    @cached_property
    def step(self) -> TakeStep | None:
        def step(*arguments: Any) -> Any:
            return Step(self.problem, self.network, self.stepping())(*arguments)

        land = self.stager.stage("landing of jumps", partial(linearise, self.problem, self.network), False)
        return _StagedStep(self._stage("step of the paths", step), land) if self._is_pure else None

    @cached_property
    def followed(self) -> tuple[Jet, TakeStep | None]:
        """The field and the step of paths that give targets for ∇u.

        A step that is taken twice pays only where it is fused. A GPU captures the plain paths of a whole round.
        """
        jet = Jet.for_targets(self.problem, self.gradient, self.scale)
        if not (self.stager.fuses(self.scale) and self._is_pure):
            return jet, None
        plain = replace(jet, evaluate=partial(value_and_gradient, self.network))
        return replace(jet, evaluate=self.field.with_gradient), FollowedStep(
            self.problem, plain, self.stepping, self._stage
        )

    @cached_property
    def gradient(self) -> ValueAndGradient:
        return self.stager.stage("gradient of the network", partial(value_and_gradient, self.network))

    @cached_property
    def field(self) -> Prepared:
        """For the starts of paths, and for paths whose whole step is not staged."""
        gradient = partial(value_and_gradient, self.network)
        staged = self.stager.stage("gradient of the network", gradient, False, not self._is_pure)
        return Prepared(self.network, staged, self.scale)

    @property
    def scale(self) -> Tensor:
        return self.network.get_buffer("normalisation.scale")
