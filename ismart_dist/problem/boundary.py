"""A boundary in parts, each with its own data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import ProblemError
from .constants import like
from .domains import Bounded, Box
from .functions import Coefficient, Composed, show_point, watch_values
from .probing import fixed_normals, scattered
from .reflection import Reflecting, function_of_x, read_direction
from .regions import Region

SAMPLED_NUMBERS, MOST_ON_A_FACE = 2**22, 2048
"""The coordinates of all the points at which the masks are tried, and the points on one face of a box."""
MARGIN = 0.005
"""Of a box's width. A face is not sampled so near its edges, where the mask of the next face may hold for rounding."""
RIM_SCALES = 5
"""Halvings of a step's reach, in which the place is sought where a wall changes its kind."""
MOST_MISREAD = 0.02
"""Of the points of a part. Those at its rim may change sides with rounding."""
FEWEST_ON_A_FACE = 4
"""With fewer, the faces of a box are not told apart, and each is taken to be mixed."""


@dataclass(frozen=True)
class Part:
    mask: Coefficient | None
    data: Any
    """A `Coefficient` of Dirichlet data, or a `Reflecting` that holds coefficients."""

    @property
    def absorbs(self) -> bool:
        return not isinstance(self.data, Reflecting)


class _Piecewise(Composed):
    """At each point, the first of some coefficients whose mask holds; and the last of them if none does."""

    def __init__(self, pieces: Sequence[tuple[Coefficient | None, Coefficient]]) -> None:
        self.pieces = list(pieces)
        self.asks_for(["x", *(name for piece in pieces for part in piece if part for name in part.arguments)])

    def __call__(self, x: Tensor, **others: Any) -> Tensor:
        def column(coefficient: Coefficient) -> Tensor:
            return coefficient.nested(x, **others).reshape(-1).expand(len(x))

        value = column(self.pieces[-1][1])
        for mask, coefficient in self.pieces[-2::-1]:
            assert mask is not None
            value = column(coefficient).where(column(mask) != 0, value)
        return value


def _piecewise(pieces: Sequence[tuple[Coefficient | None, Coefficient]]) -> Any:
    return 0.0 if all(coefficient.is_zero for _, coefficient in pieces) else _Piecewise(pieces)


def points_on(walls: Bounded, region: Region, dim: int) -> tuple[Tensor, Tensor | None]:
    """(faces, n, d) points of the boundary. For a box that is sampled face by face, also the number of each face.

    Face i is the lower one of coordinate i, and face d + i the upper one.
    """
    sides, count = walls.sides(dim), min(MOST_ON_A_FACE, SAMPLED_NUMBERS // (2 * dim * dim))
    by_face = sides is not None and count >= FEWEST_ON_A_FACE
    x = region.sample(count if by_face else max(8, min(8 * MOST_ON_A_FACE, 2**20 // dim)), dim, dtype=torch.float64)
    x = torch.cat([x[::2], scattered(x[1::2], 2.0, 0)])
    if sides is None or not by_face:
        return walls.project(x)[None], None
    (low, high), share = sides, Box(MARGIN, 1 - MARGIN).sample(count, dim, dtype=torch.float64)
    x = walls.mirror(x)
    x = (low + share * (high - low)).where((high - low).isfinite(), x.lerp(x.mean(0), 2 * MARGIN))
    ends = torch.cat([low, high])
    faces = ends.isfinite().nonzero()[:, 0]
    return x.where(torch.arange(dim) != faces[:, None, None] % dim, ends[faces, None, None]), faces


class Partition:
    """The parts, read and checked. It states them again as one Dirichlet condition and one reflecting one."""

    def __init__(
        self,
        given: Sequence[Any],
        walls: Bounded,
        region: Region,
        dim: int,
        variables: list[str],
        usual: Mapping[str, Tensor],
    ) -> None:
        self.parts = _read_parts(given, variables, usual, dim)
        points, faces = points_on(walls, region, dim)
        owners = self._owners(flat := points.flatten(0, 1))
        self._check_rounding(walls.project(flat.float()), owners)
        absorbed = torch.tensor([part.absorbs for part in self.parts])[owners].view(points.shape[:2])
        self.absorbing, self.reflecting = (
            _with_faces(walls, faces, kind.any(1), dim) for kind in (absorbed, ~absorbed)
        )
        """The walls that have a part of that kind. Of a box, they are the box of those faces alone."""
        self._probe = fixed_normals(0, dim).sign() * torch.linspace(1, 0.7, dim, dtype=torch.float64)
        self.absorbs: Coefficient | None = None
        """If one face has both kinds: one at the points that absorb, and zero at the others."""
        if (absorbed.any(1) & ~absorbed.all(1)).any():
            flags = [(part.mask, Coefficient("boundary.absorbs", float(part.absorbs), [])) for part in self.parts]
            self.absorbs = Coefficient("boundary", _Piecewise(flags), variables, usual)
            self.absorbs.probe_number(_few(points[0]))

    def _owners(self, points: Tensor) -> Tensor:
        """The number of the part of each point. Each part's functions are probed at its own points."""
        owners = torch.full((len(points),), -1)
        for index, part in enumerate(self.parts):
            if part.mask is not None:
                part.mask.probe_number(_few(points))
            own = (owners < 0) & (True if part.mask is None else part.mask.per_row(points) != 0)
            by_parameters = any(
                one.mask is not None and one.mask.arguments != ("x",) for one in self.parts[: index + 1]
            )
            if not own.any() and not by_parameters:  # else it may hold for other values, which the family's check sees
                raise ProblemError(
                    f"`boundary[{index}]` covers none of {len(points):,} points of the wall, or only those of earlier "
                    "parts. Remove it, or leave room for rounding in its mask, as in x[:, 0] < 1e-4."
                )
            owners[own], x = index, _few(points[own] if own.any() else points)
            data = [part.data] if part.absorbs else [part.data.flux, part.data.rate]
            for coefficient in data:
                coefficient.probe_number(x, t=x.new_zeros(len(x)))
            if not part.absorbs and part.data.direction is not None:
                part.data.direction.probe(["B,d"], x)
        if (owners < 0).any():
            raise ProblemError(
                f"No part of `boundary` covers the wall at {show_point({'x': points}, int(owners.argmin()))}. Widen a "
                "mask, or end the list with (None, data) for the rest."
            )
        return owners

    def _check_rounding(self, points: Tensor, owners: Tensor) -> None:
        """The same points must have the same parts in float32, in which most runs are made."""
        rounded = torch.full_like(owners, -1)
        for index, part in reversed(list(enumerate(self.parts))):
            rounded[slice(None) if part.mask is None else part.mask.per_row(points) != 0] = index
        for index in range(len(self.parts)):
            if ((own := owners == index) & (rounded != index)).sum() > MOST_MISREAD * own.sum():
                raise ProblemError(
                    f"In float32, the masks do not give `boundary[{index}]` its part of the wall. Leave them more "
                    "room for rounding: a ten-thousandth of the coordinate's size, as in x[:, 0] > 119.99."
                )

    def distance_to_rim(self, x: Tensor, reach: Tensor) -> Tensor:
        """About how far along the wall from x its kind changes; infinite if that is further than `reach`, (B,).

        u has a root there. A step that is longer than this distance leaves an error of the order of its own length.
        """
        assert self.absorbs is not None and self.absorbing is not None
        lengths = reach * 0.5 ** torch.arange(RIM_SCALES, dtype=x.dtype, device=x.device)[:, None]
        moves = lengths[:, :, None] * like(self._probe, x)
        points = self.absorbing.project(torch.cat([x + moves, x - moves]).flatten(0, 1))
        ahead, behind = self.absorbs.per_row(points).view(2, RIM_SCALES, -1)
        return lengths.where(ahead != behind, torch.inf).amin(0)

    def beyond(self, t: Tensor, x: Tensor, wall: Tensor) -> Tensor:
        """The Dirichlet data at points `x` outside, from the parts that hold at their nearest points on the `wall`."""
        own = [part for part in self.parts if part.absorbs]
        with watch_values(False):  # a part's data need not be defined beyond another part
            value = own[-1].data.per_row(x, t=t)
            for part in own[-2::-1]:
                assert part.mask is not None
                value = part.data.per_row(x, t=t).where(part.mask.per_row(wall) != 0, value)
        return value

    def dirichlet(self) -> Any:
        return _piecewise([(part.mask, part.data) for part in self.parts if part.absorbs])

    def reflection(self) -> Reflecting:
        own = [part for part in self.parts if not part.absorbs]
        return Reflecting(
            *(_piecewise([(one.mask, getattr(one.data, name)) for one in own]) for name in ("flux", "rate"))
        )

    def directions(self) -> list[tuple[Coefficient | None, Coefficient | None]]:
        return [(part.mask, part.data.direction) for part in self.parts if not part.absorbs]

    def __str__(self) -> str:
        return ", then ".join("absorbing" if part.absorbs else "reflecting" for part in self.parts)


def _few(points: Tensor) -> Tensor:
    """B ≠ d rows, so that a wrong shape shows."""
    return points[torch.arange(5 if points.shape[1] == 3 else 3) % len(points)].float()


def _read_parts(given: Sequence[Any], variables: list[str], usual: Mapping[str, Tensor], dim: int) -> list[Part]:
    parts = []
    for index, pair in enumerate(given or [None]):
        name = f"boundary[{index}]"
        if not isinstance(pair, Sequence) or len(pair) != 2 or not (pair[0] is None or callable(pair[0])):
            raise ProblemError(
                f"`{name}` must be a pair (mask, data), as in (lambda x: x[:, 0] < 1e-4, 0.0) or (None, Reflecting()). "
                "Data for the whole wall are a number or a function, not an array."
            )
        mask, data = pair
        if isinstance(data, Reflecting):
            flux, rate = (
                Coefficient(f"{name}.data.{key}", getattr(data, key), variables, usual) for key in ("flux", "rate")
            )
            data = Reflecting(flux, rate, read_direction(f"{name}.data.direction", data.direction, usual, dim))
        else:
            data = Coefficient(f"{name}.data", data, variables, usual)
        parts.append(Part(mask and function_of_x(f"{name}.mask", mask, usual), data))
    return parts


def _with_faces(walls: Bounded, faces: Tensor | None, kept: Tensor, dim: int) -> Bounded | None:
    if not kept.any():
        return None
    if faces is None or kept.all() or (sides := walls.sides(dim)) is None:
        return walls
    ends = torch.cat(sides)
    ends[faces[~kept]] = torch.where(faces[~kept] < dim, -torch.inf, torch.inf).double()
    return Box(*ends.chunk(2))
