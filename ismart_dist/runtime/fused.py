"""The frozen network's part in a path, compiled or replayed where that is possible."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from torch import Tensor, nn

from ..paths.field import Field, Prepared, value_and_gradient
from ..paths.jet import ValueAndGradient
from ..paths.step import Step
from ..paths.stepping import MOST_SUBSTEPS, Stepping
from ..paths.walker import TakeStep
from ..problem import Problem
from .compiler import Compiler
from .regression import field_with
from .replay import Replayer


class Fused:
    """A step reads nothing of `stepping` that changes in a run, but what changes the shapes of its arguments too."""

    def __init__(
        self,
        problem: Problem,
        network: nn.Module,
        stepping: Callable[[], Stepping],
        compiler: Compiler | None,
        replayer: Replayer | None,
    ) -> None:
        self.problem, self.network, self.stepping = problem, network, stepping
        self.compiler, self.replayer = compiler, replayer

    def _fuse(self, name: str, function: Callable[..., Any], compiles: bool = True) -> Callable[..., Any]:
        """`function` takes the network first. A compiled one must get the network's tensors as arguments."""
        network = self.network
        if self.compiler is not None and compiles:
            fused = self.compiler.fuse(name, lambda weights, *rest: function(field_with(network, weights), *rest))
            return partial(fused, dict(network.named_parameters()) | dict(network.named_buffers()))
        plain = partial(function, network)
        return plain if self.replayer is None else self.replayer.fuse(name, plain)

    @cached_property
    def step(self) -> TakeStep | None:
        """Jumps draw their own random numbers, and many substeps would take long to compile."""
        if self.problem.jumps is not None:
            return None

        def step(field: Field, *arguments: Any) -> Any:
            return Step(self.problem, field, self.stepping())(*arguments)

        return self._fuse("step of the paths", step, self.stepping().substeps <= MOST_SUBSTEPS)

    @cached_property
    def gradient(self) -> ValueAndGradient:
        return self._fuse("gradient of the network", value_and_gradient)

    @cached_property
    def field(self) -> Prepared:
        """For paths whose whole step is not fused."""
        return Prepared(self.network, self._fuse("gradient of the network", value_and_gradient, False), self.scale)

    @property
    def scale(self) -> Tensor:
        return self.network.get_buffer("normalisation.scale")
