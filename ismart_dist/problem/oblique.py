"""Mirror images along a direction γ other than the normal.

A point Y outside is pushed to the wall, to Y + rγ, and as far again. The wall then lies midway between Y and its image
X, so u(Y) − u(X) = −2r·γ·∇u to within r³, as for a plain mirror. Beyond several faces of a box, their pushes r solve
Skorokhod's problem: each is zero or more, and brings the point just onto its face.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..errors import ProblemError
from .constants import like
from .domains import Bounded, one_face
from .functions import Coefficient, show_point

Directions = Sequence[tuple[Coefficient | None, Coefficient | None]]
"""For each reflecting part, its mask, and its direction unless that is the normal."""
IMAGES, SWEEPS = 3, 2
"""An image may lie beyond another face, and is mirrored again, up to so many times in all. Each takes so many sweeps of
Jacobi's iteration for the pushes."""
MOST_FACES = 256
"""A direction that is no matrix is asked for on every face of a box, which takes d² numbers for each path."""


class Oblique:
    """Has the methods of `Bounded` by which a wall reflects."""

    def __init__(self, walls: Bounded, directions: Directions, dim: int) -> None:
        self.walls, self.directions, self.sides = walls, list(directions), walls.sides(dim)
        matrices = [one for _, one in directions if one is not None and one.value.ndim == 2]
        if matrices and self.sides is None:
            raise ProblemError(f"`{matrices[0].name}` is a matrix, which needs a Box. Give a function of x.")
        self.matrix = matrices[0].value if matrices and len(directions) == 1 else None
        if self.sides is not None and self.matrix is None and dim > MOST_FACES:
            raise ProblemError(f"Above d = {MOST_FACES}, a `direction` on a Box must be one matrix for the whole wall.")

    def check(self, points: Tensor) -> None:
        """Refuse a direction that does not lead into the domain, at these points of the wall or at a corner."""
        inward = -self.walls.nearest(points)[1]
        push = self._direction(points, inward)
        if not (slope := (push * inward).sum(1) / push.norm(dim=1)).min() > 1e-6:
            raise ProblemError(
                f"The `direction` of reflection does not point into the domain at "
                f"{show_point({'x': points}, int(slope.nan_to_num(-1).argmin()))}. It is the way in which the wall "
                "pushes a path back: change its sign, or make the diagonal of a matrix positive."
            )
        if self.matrix is not None and self.sides is not None and (finite := self.sides[0].isfinite()).any():
            matrix = self.matrix[finite][:, finite]
            if torch.linalg.eigvals((-matrix / matrix.diagonal()).clamp(min=0)).abs().max() >= 1 - 1e-9:
                raise ProblemError(
                    "At a corner, the columns of `direction` push a path out through other faces as fast as they push "
                    "it in. For queues the matrix is I − Pᵀ, and every customer must be able to leave: check P."
                )

    def _direction(self, points: Tensor, inward: Tensor) -> Tensor:
        """γ at points of the wall, from the unit normals there."""
        found = inward
        for index, (mask, direction) in enumerate(reversed(self.directions)):
            if direction is None:
                own = inward
            elif direction.value.ndim == 2:
                own = inward.clamp(min=0) @ like(direction.value, points).T + inward.clamp(max=0)
            else:
                own = direction(points).expand_as(points)
            found = own if mask is None or not index else own.where(mask.per_row(points)[:, None] != 0, found)
        return found

    def _to_wall(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The push of each face, (B, faces), and the move that they make together."""
        if self.sides is not None:
            return self._to_faces(x, *(like(side, x) for side in self.sides))
        point = self.walls.project(x.detach())
        depth, inward = self.walls.distance(x).clamp(min=0)[:, None], -self.walls.nearest(x)[1]
        for _ in range(SWEEPS):  # γ is wanted where the push meets the wall
            direction = self._direction(point, inward)
            push = depth / (direction * inward).sum(1, keepdim=True).where(depth > 0, 1.0)
            point = self.walls.project((x + push * direction).detach())
        return push, (push * direction).where(depth > 0, 0.0)

    def _to_faces(self, x: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        face = low.where((sign := self._inward(x)) > 0, high)
        depth, push, moved = sign * (face - x), torch.zeros_like(x), torch.zeros_like(x)
        for _ in range(SWEEPS):  # γ is wanted where the pushes meet the wall
            move, slope = self._pushes_on(x, x + moved, push, face, sign)
            push = (push + (depth - sign * moved) / slope).clamp(min=0)
            moved = move(push)
        return push, moved

    def _inward(self, x: Tensor) -> Tensor:
        """On a box: 1 where the lower face of a coordinate is the nearer, and else −1."""
        assert self.sides is not None
        low, high = (like(side, x) for side in self.sides)
        return 2 * ((x - low <= high - x) & (low > -torch.inf)).to(x.dtype) - 1

    def _beside(self, x: Tensor, middle: Tensor, push: Tensor) -> Tensor:
        """The point midway to the image, but off each face that pushes, so that a function can tell the faces apart."""
        return self.walls.mirror(middle + (middle - x).abs() * (push > 0) * self._inward(x))

    def _pushes_on(
        self, x: Tensor, middle: Tensor, push: Tensor, face: Tensor, sign: Tensor
    ) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """The move that given pushes make, and the part of each face's direction that is normal to it."""
        if self.matrix is not None:
            slope = like(self.matrix, x).diagonal().where((sign > 0), 1.0)
            return lambda push: self._direction(x, push * sign), slope
        dim, is_there = x.shape[1], face.abs() < torch.inf
        eye = torch.eye(dim, dtype=x.dtype, device=x.device)
        inside = self._beside(x, middle, push)
        points = face.where(is_there, inside)[:, None].where(eye > 0, inside[:, None])
        columns = self._direction(points.flatten(0, 1), (sign[:, None] * eye).flatten(0, 1)).view(-1, dim, dim)
        columns = columns.where(is_there[:, :, None], 0.0)
        slope = (sign * (columns * eye).sum(2)).where(is_there, 1.0)
        return lambda push: (push[:, :, None] * columns).sum(1), slope

    def _image(self, x: Tensor) -> tuple[Tensor, Tensor]:
        total = x.new_zeros(())
        for _ in range(1 if self.sides is None else IMAGES):
            push, move = self._to_wall(x)
            x, total = x + 2 * move, total + push
        return self.walls.mirror(x), total

    def mirror(self, x: Tensor) -> Tensor:
        return self._image(x)[0]

    def clamp(self, x: Tensor) -> Tensor:
        return self.walls.clamp((x + self.mirror(x)) / 2)

    def crossing(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `Bounded.crossing`, with the push in place of the depth."""
        image, pushes = self._image(x)
        if self.sides is None:
            return pushes[:, 0], self.walls.project(((x + image) / 2).detach()), pushes[:, 0]
        (low, high), (push, face, own) = (like(side, x) for side in self.sides), one_face(pushes)
        point = self._beside(x, (x + image) / 2, pushes).scatter(
            1, face, low.where(self._inward(x) > 0, high).gather(1, face)
        )
        return push, point.where(push[:, None] > 0, self.walls.project(x.detach())), own
