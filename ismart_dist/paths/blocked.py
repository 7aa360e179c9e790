"""A step that is always taken on the same number of paths, so that one compiled form serves any batch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..runtime.staging.nests import leaves, mapped
from .linearise import Local
from .step import Draws, State, StepPlan
from .walker import TakeStep


@dataclass(frozen=True)
class BlockedStep:
    """It cuts a batch into blocks of `rows` paths, and fills the last block with copies of its last path."""

    step: TakeStep
    rows: int

    def __call__(self, state: State, draws: Draws, plan: StepPlan, weights: Tensor | None) -> Any:
        count = len(state.alive)

        def block(own: Tensor) -> Any:
            def pick(part: Tensor) -> Tensor:
                """Under a stencil, the draws hold several copies of the batch."""
                return part.unflatten(0, (-1, count)).index_select(1, own).flatten(0, 1) if part.ndim else part

            own_state, own_draws, own_plan = mapped(Tensor, (state, draws, plan), pick)
            return self.step(own_state, own_draws, own_plan, None if weights is None else weights[:, own])

        after, delta, discount = self._joined(block, count)
        return after._replace(here=_anchored(after.here)), delta, discount

    def land(self, t: Tensor, x: Tensor, continuation: Tensor | None) -> Local:
        return _anchored(self._joined(lambda own: self.step.land(t[own], x[own], continuation), len(t)))

    def _joined(self, block: Callable[[Tensor], Any], count: int) -> Any:
        padded = torch.arange(count + -count % self.rows, device="cpu").clamp(max=count - 1)
        blocks = list(map(block, padded.split(self.rows)))
        columns = zip(*(leaves(Tensor, own) for own in blocks))
        return mapped(Tensor, blocks[0], lambda first: torch.cat(next(columns))[:count])


def _anchored(here: Local) -> Local:
    """Joining has made two tensors of the one that autograd follows."""
    return here if here.anchor is None else here._replace(anchor=here.x)
