"""Domains: where the equation holds. Each is also a region, sampled without rejection."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from ..errors import ProblemError
from . import regions
from .constants import like, positive
from .functions import Coefficient, quietly
from .regions import Region, normal, uniform
from .tracing.faces import face_distances

FAR = 1e15
"""Stands for an infinite side where a derivative would be ∞·0."""
SLOPE_TOLERANCE = 0.02
"""A function counts as a distance if its slope on the wall is so near to one."""
LEAST_SLOPE = 0.25
"""Of the usual one on the wall. Deep inside, where a function is flat, its distance would else be infinite."""
NEWTON_STEPS, NEAR_WALL = 80, 1e-10
"""A step takes a good part of the way to a far wall. It has been reached within this share of the size of x."""
Faces = list[tuple[Tensor, Tensor]]
"""For each face, a weight (B,) and a point on it (B, d)."""


class Domain(Region):
    """The set on which the equation holds."""


class Bounded(Domain):
    """A domain with a boundary, at which paths stop or are reflected."""

    @abstractmethod
    def distance(self, x: Tensor) -> Tensor:
        """The signed distance to the boundary, negative inside, as (B,)."""

    def nearest(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The signed distance and the outward unit normal of the nearest boundary point."""
        with torch.enable_grad():
            leaf = x.detach().requires_grad_()
            distance = self.distance(leaf)
            (slope,) = torch.autograd.grad(distance.sum(), leaf)
        slope = slope.nan_to_num(0.0)
        return distance.detach(), slope / slope.norm(dim=-1, keepdim=True).clamp(min=1e-12)

    def project(self, x: Tensor) -> Tensor:
        """The nearest point of the boundary."""
        distance, outward = self.nearest(x)
        return x - distance[:, None] * outward

    def mirror(self, x: Tensor) -> Tensor:
        """x where it is inside, and else its image in the boundary. Autograd follows the turning of the normal too."""
        with torch.enable_grad():
            leaf = x if x.requires_grad else x.detach().requires_grad_()
            distance = self.distance(leaf)
            (slope,) = torch.autograd.grad(distance.sum(), leaf, create_graph=x.requires_grad)
        depth = (distance if x.requires_grad else distance.detach()).clamp(min=0)
        return x - 2 * depth[:, None] * torch.nn.functional.normalize(slope.nan_to_num(0.0))

    def clamp(self, x: Tensor) -> Tensor:
        """The nearest point of the closed domain."""
        return (x + self.mirror(x)) / 2

    def crossing(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """How far x is outside, the point of the boundary that it crossed, and a depth for data that vary by face.

        The last has the value of the first. It differs in its slope, and only if several faces are crossed at once.
        """
        depth = self.distance(x).clamp(min=0)
        return depth, self.clamp(x).where(depth[:, None] > 0, self.project(x.detach())), depth

    def sides(self, dim: int) -> tuple[Tensor, Tensor] | None:
        """If it is a box, the lower and the upper end of each coordinate."""
        return None

    def bubble(self, x: Tensor, length: Tensor) -> Tensor:
        """(B,): zero on the boundary, rising inside towards one over about `length`, (d,) or (B, d)."""
        return _product(torch.tanh(self.depths(x) / length.mean(-1, keepdim=True)))

    def depths(self, x: Tensor) -> Tensor:
        """(B, n): about how far x is inside each face. The depth below the nearest alone has kinks that u lacks."""
        return -self.distance(x)[:, None]

    def faces(self, x: Tensor) -> Faces:
        """A smooth blend of boundary points, by which a network takes the data exactly; empty if none exists.

        On a face, its weight is one, the other weights are zero, and its point is x itself.
        """
        return []


class _Round(Bounded):
    """The points whose distance from `center` lies between two radii."""

    vectors = ("center",)
    center: Tensor
    _radii: tuple[float, float]

    def _polar(self, x: Tensor) -> tuple[Tensor, Tensor]:
        offset = x - like(self.center, x)
        offset = offset + 1e-12 * self._radii[1]  # gives the centre a direction
        radius = offset.norm(dim=-1)
        return radius, offset / radius[:, None]

    def draw(self, blank: Tensor, generator: Generator | None) -> Tensor:
        # In high dimension the volume hugs the outer sphere, so half the points take a uniform radius.
        (inner, outer), dim = self._radii, blank.shape[1]
        share, coin = uniform(blank, 2, generator).split(1, -1)
        hollow = (inner / outer) ** dim
        by_volume = outer * (hollow + share * (1 - hollow)) ** (1 / dim)
        radius = by_volume.where(coin < 0.5, inner + share * (outer - inner)).clamp(min=inner)
        return like(self.center, blank) + radius * torch.nn.functional.normalize(normal(blank, generator))


class Ball(_Round):
    """‖x − center‖ < radius."""

    def __init__(self, radius: float = 1.0, center: Any = 0.0) -> None:
        self.radius, self.center = positive(radius, "Ball.radius"), self._vector(center, "center")
        self._radii = (0.0, self.radius)

    def distance(self, x: Tensor) -> Tensor:
        return self._polar(x)[0] - self.radius

    def nearest(self, x: Tensor) -> tuple[Tensor, Tensor]:
        radius, direction = self._polar(x)
        return radius - self.radius, direction

    def bubble(self, x: Tensor, length: Tensor) -> Tensor:
        return 1 - (x - like(self.center, x)).square().sum(-1) / self.radius**2

    def faces(self, x: Tensor) -> Faces:
        radius, direction = self._polar(x)
        # The weight is flat at the centre, where the nearest boundary point turns abruptly.
        return [((radius / self.radius) ** 4, like(self.center, x) + self.radius * direction)]


class Shell(_Round):
    """inner < ‖x − center‖ < outer."""

    def __init__(self, inner: float, outer: float, center: Any = 0.0) -> None:
        self.inner, self.outer = positive(inner, "Shell.inner"), positive(outer, "Shell.outer")
        if self.inner >= self.outer:
            raise ProblemError(f"Shell has inner = {inner} and outer = {outer}. Make `inner` the smaller.")
        self.center = self._vector(center, "center")
        self._radii = (self.inner, self.outer)

    def distance(self, x: Tensor) -> Tensor:
        radius = self._polar(x)[0]
        return (radius - self.outer).where(2 * radius > self.inner + self.outer, self.inner - radius)

    def bubble(self, x: Tensor, length: Tensor) -> Tensor:
        radius = self._polar(x)[0]
        return 4 * (radius - self.inner) * (self.outer - radius) / (self.outer - self.inner) ** 2

    def faces(self, x: Tensor) -> Faces:
        radius, direction = self._polar(x)
        share, center = (radius - self.inner) / (self.outer - self.inner), like(self.center, x)
        return [(1 - share, center + self.inner * direction), (share, center + self.outer * direction)]


def _product(factors: Tensor) -> Tensor:
    """Of each row, by halving. The backward pass of `prod` looks for zeros, which waits for a GPU."""
    while (count := factors.shape[1]) > 1:
        factors = torch.nn.functional.pad(factors, (0, 1), value=1.0) if count % 2 else factors
        factors = torch.mul(*factors.chunk(2, 1))
    return factors[:, 0]


def one_face(depths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """In high dimension a step crosses several faces. One stands for all, chosen in proportion to its depth.

    Returns the total depth, that face as (B, 1), and the total with the slope of that face's depth. The later digits
    of the total serve as the uniform number, so that a step needs no further noise.
    """
    depth, sums = depths.sum(1), depths.detach().cumsum(1)
    share = (sums[:, -1:].clamp(min=1e-30).log2() * 128) % 1
    face = (sums <= share * sums[:, -1:]).sum(1, keepdim=True).clamp(max=depths.shape[1] - 1)
    own = depths.gather(1, face)[:, 0]
    return depth, face, own * (depth / own.clamp(min=1e-30)).detach()


class Box(regions.Box, Bounded):
    """low < x < high. A side may be infinite, as for a barrier; such a box needs a `region`."""

    @torch.inference_mode(False)
    def _vector(self, value: Any, name: str) -> Tensor:
        given = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach()
        super()._vector(given.where(~given.isinf(), 0.0), name)
        return given.clone()

    def check(self, dim: int) -> None:
        super().check(dim)
        if (self.low == self.high).any() or (self.low.isinf() & self.high.isinf()).all():
            raise ProblemError("The Box domain needs `low` below `high`, and at least one finite side.")

    def distance(self, x: Tensor) -> Tensor:
        return torch.maximum(like(self.low, x) - x, x - like(self.high, x)).max(-1).values

    def bubble(self, x: Tensor, length: Tensor) -> Tensor:
        gaps = (x - like(self.low, x).clamp(min=-FAR), like(self.high, x).clamp(max=FAR) - x)
        return _product(torch.tanh(gaps[0] / length) * torch.tanh(gaps[1] / length))

    def project(self, x: Tensor) -> Tensor:
        return super().project(x).clamp(like(self.low, x), like(self.high, x))

    def clamp(self, x: Tensor) -> Tensor:
        return x.clamp(like(self.low, x), like(self.high, x))

    def mirror(self, x: Tensor) -> Tensor:
        return self.clamp(2 * self.clamp(x) - x)

    def crossing(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        nearest = self.clamp(x)
        depth, face, own = one_face((x - nearest).abs())
        point = self.mirror(x).scatter(1, face, nearest.gather(1, face))
        return depth, point.where(depth[:, None] > 0, self.project(x.detach())), own

    def sides(self, dim: int) -> tuple[Tensor, Tensor]:
        return self.low.expand(dim).clone(), self.high.expand(dim).clone()


class SignedDistance(Bounded):
    """The set where `distance(x)` (B,) is negative. That is the distance to its boundary with a sign, or any other
    function that crosses zero there with a slope.

    To serve as its own region it needs a point inside, `center`. It is then sampled along rays from
    there, which covers the part that is visible from that point.
    """

    vectors = ("center",)

    def __init__(self, distance: Callable[[Tensor], Tensor], center: Any = 0.0) -> None:
        self._distance = Coefficient("domain", distance, ["x"])
        self.center = self._vector(center, "center")
        self._wall_slope: float | None = None
        """The usual slope of the function on the wall, if it is no distance."""

    def check(self, dim: int) -> None:
        super().check(dim)
        around = regions.Gaussian(self.center, 1.0)
        self._distance.probe_number(x := around.sample(5 if dim == 3 else 3, dim))
        self._distance.probe_gradient(["x"], x)
        self._measure_slope(around, dim)

    def seen_from(self, region: regions.Region, dim: int) -> "SignedDistance":
        """A copy whose slope is that of the wall near `region`. Far from there, it may differ by many decades."""
        twin = copy.copy(self)
        twin._measure_slope(region, dim)
        return twin

    def _measure_slope(self, around: regions.Region, dim: int) -> None:
        slopes = self._slopes_on_wall(around.sample(max(2, min(64, 2**14 // dim)), dim, dtype=torch.float64))
        if len(slopes):
            self._wall_slope = None if slopes.log().abs().median() < SLOPE_TOLERANCE else float(slopes.median())

    @property
    def is_distance(self) -> bool:
        return self._wall_slope is None

    def take_as_distance(self) -> None:
        """Whatever its slope, as formats 1 to 3 did."""
        self._wall_slope = None

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _with_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value = self._distance.per_row(leaf := x.detach().clone().requires_grad_())
        return value.detach(), torch.autograd.grad(value.sum(), leaf)[0].nan_to_num(0, 0, 0)

    def _slopes_on_wall(self, x: Tensor) -> Tensor:
        """Where Newton's method leads from `x`. Its steps fall short, since a kink on the wall has no true slope."""
        with quietly():
            first = x.norm(dim=-1)
            for _ in range(NEWTON_STEPS):
                value, gradient = self._with_gradient(x)
                slope = gradient.norm(dim=-1)
                arrived = value.abs() <= NEAR_WALL * slope * (first + x.norm(dim=-1))
                if arrived.all():
                    break
                x = x.where(
                    arrived[:, None], x - (0.9 * value / slope.square()).nan_to_num(0, 0, 0)[:, None] * gradient
                )
        return slope[arrived & (slope > 0)]

    def distance(self, x: Tensor) -> Tensor:
        """A function that is no distance is divided by its slope, which is right to first order near the wall."""
        value = self._distance.per_row(x)
        if self._wall_slope is None:
            return value
        return value / self._with_gradient(x)[1].norm(dim=-1).clamp(min=LEAST_SLOPE * self._wall_slope)

    def depths(self, x: Tensor) -> Tensor:
        """More faces than a box has lie nearly side by side, and would count the same layer many times."""
        graph = self._distance.graphs.get(x.dtype)
        faces = None if graph is None else face_distances(graph, x)
        if faces is None or faces.shape[1] > 2 * x.shape[1]:
            faces = self._distance.per_row(x)[:, None]
        return faces / -(self._wall_slope or 1.0)

    def project(self, x: Tensor) -> Tensor:
        for _ in range(3):  # one step is exact for a true distance; more serve an approximate one
            x = super().project(x)
        return x

    def draw(self, blank: Tensor, generator: Generator | None) -> Tensor:
        center = like(self.center, blank).expand_as(blank)
        direction = torch.nn.functional.normalize(normal(blank, generator))
        reach = blank.new_zeros(len(blank), 1)
        for _ in range(24):  # a ray can always advance by its distance to the boundary
            step = -self.distance(center + reach * direction)[:, None]
            reach = reach + step
        reach = reach.where(4 * step < reach, torch.inf)  # a ray whose steps still grow meets no wall
        share, coin = uniform(blank, 2, generator).split(1, -1)
        return center + reach * share.where(coin < 0.5, share ** (1 / blank.shape[1])) * direction


class Torus(Domain):
    """[0, period)^d with opposite faces joined. Every function of the problem must have that period."""

    vectors = ("period",)

    def __init__(self, period: Any) -> None:
        self.period = self._vector(period, "period")
        if (self.period <= 0).any():
            raise ProblemError("Torus needs a positive `period`.")

    def draw(self, blank: Tensor, generator: Generator | None) -> Tensor:
        return like(self.period, blank) * uniform(blank, blank.shape[1], generator)
