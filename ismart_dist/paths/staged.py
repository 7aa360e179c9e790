"""A frozen network's part in a path, staged."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from torch import Tensor, nn

from ..problem import Problem
from ..runtime import Stager
from .blocked import BlockedStep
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

    def __init__(
        self,
        problem: Problem,
        network: nn.Module,
        stepping: Callable[[], Stepping],
        stager: Stager,
        rows: int | None = None,
    ) -> None:
        """With `rows`, a batch of any size is stepped in blocks of so many paths."""
        self.problem, self.network, self.stepping, self.stager, self.rows = problem, network, stepping, stager, rows

    @property
    def _is_pure(self) -> bool:
        """Whether a step is given all its random numbers. Some laws of jumps can only draw their own."""
        return self.problem.jumps is None or serves_jumps(self.problem)

    def _stage(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        """Many substeps would take long to compile."""
        short = self.stepping().substeps <= MOST_SUBSTEPS
        return self.stager.stage(name, function, short and self.problem.jumps is None, short, "rows")

    @cached_property
    def step(self) -> TakeStep | None:
        def step(*arguments: Any) -> Any:
            return Step(self.problem, self.network, self.stepping())(*arguments)

        land = self.stager.stage(
            "equation at a point", partial(linearise, self.problem, self.network), False, gives="rows"
        )
        return self._blocked(_StagedStep(self._stage("step of the paths", step), land)) if self._is_pure else None

    def _blocked(self, step: TakeStep | None) -> TakeStep | None:
        return step if self.rows is None or step is None else BlockedStep(step, self.rows)

    def _followed(self, jet: Jet) -> TakeStep | None:
        """A step that is taken twice pays only where it is fused. A GPU captures the plain paths of a whole round."""
        if not (self.stager.fuses(self.scale) and self._is_pure):
            return None
        plain = replace(jet, evaluate=partial(value_and_gradient, self.network))
        return self._blocked(FollowedStep(self.problem, plain, self.stepping, self._stage))

    @cached_property
    def followed(self) -> TakeStep | None:
        """The step of paths that are differentiated for an estimate."""
        return self._followed(Jet(self.gradient, self.scale))

    def in_blocks(self, rows: int, gradients: bool) -> "Staged":
        """For estimates, with the very steps that training has compiled for chunks of so many `rows`."""
        twin = Staged(self.problem, self.network, self.stepping, self.stager, rows)
        jet, followed = self.for_gradients
        twin.step = twin._blocked(followed if gradients else self.step)
        if gradients and (jet.through_exits or self.problem.absorbing is None):
            twin.followed = twin.step
        return twin

    @cached_property
    def for_gradients(self) -> tuple[Jet, TakeStep | None]:
        """The field and the step of paths that give targets for ∇u."""
        jet = Jet.for_targets(self.problem, self.gradient, self.scale, self.network)
        return jet, self._followed(jet)

    @cached_property
    def gradient(self) -> ValueAndGradient:
        return self.stager.stage("gradient of the network", partial(value_and_gradient, self.network), gives="rows")

    @cached_property
    def field(self) -> Prepared:
        """For paths whose whole step is not staged."""
        gradient = partial(value_and_gradient, self.network)
        staged = self.stager.stage("gradient of the network", gradient, False, self.rows is None, "rows")
        return Prepared(self.network, staged, self.scale)

    @property
    def scale(self) -> Tensor:
        return self.network.get_buffer("normalisation.scale")
