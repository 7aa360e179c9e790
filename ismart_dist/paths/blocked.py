"""A step that is always taken on the same number of paths, so that one compiled form serves any batch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..runtime.private import tree_map, tree_map_only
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

            own_state, own_draws, own_plan = tree_map_only(Tensor, pick, (state, draws, plan))
            return self.step(own_state, own_draws, own_plan, None if weights is None else weights[:, own])

        after, delta, discount = self._joined(block, count)
        return after._replace(here=_anchored(after.here)), delta, discount

    def land(self, t: Tensor, x: Tensor, continuation: Tensor | None) -> Local:
        return _anchored(self._joined(lambda own: self.step.land(t[own], x[own], continuation), len(t)))

    def _joined(self, block: Callable[[Tensor], Any], count: int) -> Any:
        def join(*parts: Tensor | None) -> Tensor | None:
            return None if parts[0] is None else (torch.cat(parts) if len(parts) > 1 else parts[0])[:count]  # type: ignore[arg-type]

        padded = torch.arange(count + -count % self.rows, device="cpu").clamp(max=count - 1)
        return tree_map(join, *map(block, padded.split(self.rows)))


def _anchored(here: Local) -> Local:
    """Joining has made two tensors of the one that autograd follows."""
    return here if here.anchor is None else here._replace(anchor=here.x)
