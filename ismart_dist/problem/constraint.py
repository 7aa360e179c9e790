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
from .minimise import Limits
from .regions import Region

LAYER = 0.005
"""Of the region's depth. Within it, the outward speed that is allowed falls to zero at the wall. So a path that
rounding or a short step leaves just inside is held too."""
ON_WALL = 0.01
"""Of that layer."""
FIRST_STRIDE, STRIDES = 2.0, 20
"""Each face's λ starts at the size of ∇u, and goes up or down by so many factors of two. A stride halves when it turns,
and else grows a little, so that λ can follow when the multiplier of another face moves."""
HARDEST = 12.0
"""Likewise, the λ that pushes back hardest. A single control needs no other: its best lies between that and the
free."""
SECANTS, PROJECTIONS = 3, 6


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
        return self._along(vectors, normal).where(depth < ON_WALL * like(self.layer, x), 0.0)

    def is_outside(self, x: Tensor) -> Tensor:
        return (self._faces(x)[0] < -ON_WALL * like(self.layer, x)).any(1)

    def with_corners(self, points: Tensor) -> Tensor:
        """Points of the wall; and on a box, some that lie on two faces or more."""
        if self.sides is None:
            return points
        (low, high), other = self.sides, points.flip(0)
        return torch.cat([points, other.where((other == low) | (other == high), points)])

    def time_to_wall(self, x: Tensor, drift: Tensor) -> Tensor:
        """(B,): how long that drift can be held. It is infinite on the wall, where the control keeps it inside."""
        depth, normal = self._faces(x)
        speed = self._along(drift, normal)
        return (depth / speed).where((speed > 0) & (depth > ON_WALL * like(self.layer, x)), torch.inf).amin(1)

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
        limits: Limits | None,
    ) -> Tensor:
        """The best control that is allowed, from the `free` one, and from `best(λ·n)`. `size` is that of ∇u, (B, 1).

        A control with `limits` may be anything between them, and is then taken between the last two that were tried,
        where the constraint just holds. Finite choices have none.
        """
        (depth, normal), may_mix = self._faces(x), limits is not None
        share = depth.clamp(min=0) / like(self.layer, x)
        allowed = (self._along(drift(free), normal).clamp(min=0) * share).where(share < 1, torch.inf)

        def excess(a: Tensor) -> Tensor:
            return self._along(drift(a), normal) - allowed

        binds = excess(free) > 0

        def pushed(octaves: Tensor) -> Tensor:
            return best(size * octaves.exp2() * normal)

        if free.shape[1] == 1 and may_mix:
            near, safe = free, pushed(torch.where(binds, HARDEST, -torch.inf).to(x))
        else:
            octaves, last = torch.where(share < 1, 0.0, -torch.inf).to(x), torch.zeros_like(share)
            stride = last + FIRST_STRIDE
            for _ in range(STRIDES):
                sign = 2 * (excess(pushed(octaves)) > 0).to(x.dtype) - 1
                stride = (stride * torch.where(sign * last < 0, 0.5, 1.3).to(x)).clamp(max=FIRST_STRIDE)
                octaves, last = (octaves + sign * stride).clamp(-HARDEST, HARDEST).where(share < 1, octaves), sign
            margin = 2 * stride * (octaves > 1 - HARDEST)
            near, safe = pushed(octaves - margin), pushed(octaves + margin)
        too_much = excess(near)
        for _ in range(SECANTS * may_mix):
            # Counted from the safe end, since the free control may be so large that rounding hides all others.
            spare = excess(safe)
            slack = (spare / (spare - too_much)).where(too_much > 0, 1.0)
            safe = torch.lerp(safe, near, slack.nan_to_num(0, 0, 0).amin(1, keepdim=True).clamp(0, 1))
        for _ in range(PROJECTIONS if limits is not None and free.shape[1] > 1 else 0):
            safe = _nearer(excess, safe).clamp(*limits or ())
        return safe.where(binds.any(1, keepdim=True), free)


@torch.enable_grad()
def _nearer(excess: Callable[[Tensor], Tensor], a: Tensor) -> Tensor:
    """Polyak's step towards the controls that no face objects to, for what coupled multipliers have left."""
    square = excess(leaf := a.detach().requires_grad_()).clamp(min=0).square().sum(1, keepdim=True)
    if not square.requires_grad:
        return a
    (slope,) = torch.autograd.grad(square.sum() / 2, leaf)
    return a - (square.detach() * slope / slope.square().sum(1, keepdim=True)).nan_to_num(0, 0, 0)
