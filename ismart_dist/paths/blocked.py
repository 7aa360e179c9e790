"""A step that is always taken on whole blocks of paths, so that one compiled form serves any batch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..runtime.staging.nests import mapped
from .linearise import Local
from .step import Draws, State, StepPlan
from .walker import TakeStep


@dataclass(frozen=True)
class BlockedStep:
    """It fills the last block of `rows` paths with copies of its last path."""

    step: TakeStep
    rows: int

    def __call__(self, state: State, draws: Draws, plan: StepPlan, weights: Tensor | None) -> Any:
        after, delta, discount = self._filled(self.step, len(state.alive), state, draws, plan, weights)
        return after._replace(here=_anchored(after.here)), delta, discount

    def land(self, t: Tensor, x: Tensor, continuation: Tensor | None) -> Local:
        return _anchored(self._filled(self.step.land, len(t), t, x, continuation))

    def _filled(self, function: Callable[..., Any], count: int, *arguments: Any) -> Any:
        if not count % self.rows:
            return function(*arguments)
        rows = torch.arange(count + -count % self.rows, device="cpu").clamp(max=count - 1)

        def filled(part: Tensor) -> Tensor:
            """Under a stencil, the draws hold several copies of the batch."""
            return part.unflatten(0, (-1, count)).index_select(1, rows).flatten(0, 1) if part.ndim else part

        return mapped(Tensor, function(*mapped(Tensor, arguments, filled)), lambda part: part[:count])


def _anchored(here: Local) -> Local:
    """Cutting has made two tensors of the one that autograd follows."""
    return here if here.anchor is None else here._replace(anchor=here.x)
