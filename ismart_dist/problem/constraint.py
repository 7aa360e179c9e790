"""A state constraint: the control must keep the state in the domain.

No data are given on such a wall. Instead, a control that leads out of it is not allowed there (Soner, 1986). The best
of the others is the best control for ∇u + λ·n, where n is the outward normal, and the multiplier λ ≥ 0 is just large
enough to stop the outward drift.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .constants import like
from .domains import Bounded
from .regions import Region

LAYER = 0.005
"""Of the region's depth. Within it, the outward speed that is allowed falls to zero at the wall. So a path that
rounding or a short step leaves just inside is held too."""
OCTAVES, HALVINGS = 12.0, 8
"""λ is sought within so many factors of two of the size of ∇u, by so many halvings. A single control needs none, since
all its values lie between the free one and the one that pushes back hardest."""
SECANTS = 3


@dataclass(frozen=True)
class Constrained:
    """As the `boundary` of a problem with a `control`: the control must keep the state inside the domain."""


class Constraint:
    def __init__(self, walls: Bounded, region: Region, dim: int) -> None:
        self.walls, self.sides = walls, walls.sides(dim)
        depths = self._faces(region.sample(max(8, min(256, 2**18 // dim)), dim, dtype=torch.float64))[0]
        self.layer = LAYER * depths.nan_to_num(0, 0, 0).mean(0).clamp(min=1e-30)

    def _faces(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """How far inside x is, as (B, 1), and the outward normal. A box has both for each coordinate."""
        if self.sides is None:
            distance, outward = self.walls.nearest(x)
            return -distance[:, None], outward
        low, high = (like(side, x) for side in self.sides)
        return torch.minimum(x - low, high - x), 1 - 2 * (x - low <= high - x).to(x.dtype)

    def outward(self, x: Tensor, vectors: Tensor) -> Tensor:
        """(B, faces): the parts of `vectors` that lead out, at the faces on which x lies."""
        depth, normal = self._faces(x)
        return self._along(vectors, normal).where(depth < 1e-3 * like(self.layer, x), 0.0)

    def _along(self, vectors: Tensor, normal: Tensor) -> Tensor:
        return vectors * normal if self.sides is not None else (vectors * normal).sum(1, keepdim=True)

    @torch.no_grad()
    def enforce(
        self,
        x: Tensor,
        free: Tensor,
        size: Tensor,
        best: Callable[[Tensor], Tensor],
        drift: Callable[[Tensor], Tensor],
        may_mix: bool,
    ) -> Tensor:
        """The best control that is allowed, from the `free` one, and from `best(λ·n)`. `size` is that of ∇u, (B, 1).

        If controls `may_mix`, the result lies between the last two that were tried, where the constraint just holds.
        """
        depth, normal = self._faces(x)
        share = depth.clamp(min=0) / like(self.layer, x)
        allowed = (self._along(drift(free), normal).clamp(min=0) * share).where(share < 1, torch.inf)

        def excess(a: Tensor) -> Tensor:
            return self._along(drift(a), normal) - allowed

        binds = excess(free) > 0

        def pushed(octaves: Tensor) -> Tensor:
            return best(size * octaves.exp2() * binds * normal)

        low, high, near = 0 * share.clamp(max=1) - OCTAVES, 0 * share.clamp(max=1) + OCTAVES, free
        if free.shape[1] > 1 or not may_mix:
            for _ in range(HALVINGS):
                leaves = excess(pushed(middle := (low + high) / 2)) > 0
                low, high = middle.where(leaves, low), high.where(leaves, middle)
            near = pushed(low.where(low > -OCTAVES, -torch.inf))
        safe, too_much = pushed(high), excess(near)
        for _ in range(SECANTS * may_mix):
            needed = (too_much / (too_much - excess(safe))).where(too_much > 0, 0.0)
            safe = torch.lerp(near, safe, needed.nan_to_num(1, 1, 1).abs().amax(1, keepdim=True).clamp(max=1))
        return safe.where(binds.any(1, keepdim=True), free)
