"""Regions: where the answer is wanted. A number stands for that value in each coordinate."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from ..errors import ProblemError
from .capture import detached_copy
from .constants import check_vector, constant, like

ROUNDING = 1e-5
"""In a matrix of correlations that was computed in float32."""


def uniform(blank: Tensor, columns: int, generator: Generator | None) -> Tensor:
    return blank.new_empty(len(blank), columns).uniform_(generator=generator)


def normal(blank: Tensor, generator: Generator | None) -> Tensor:
    return torch.empty_like(blank).normal_(generator=generator)


def _choose(weights: Tensor, blank: Tensor, generator: Generator | None) -> Tensor:
    """(B, 1) indices, each drawn with the probability in `weights`."""
    return (uniform(blank, 1, generator) > like(weights, blank).cumsum(0)[:-1]).sum(-1, keepdim=True)


def _weights(given: Sequence[float] | None, count: int, owner: str) -> Tensor:
    weights = constant([1.0] * count if given is None else given, f"{owner}.weights")
    if count == 0 or weights.shape != (count,) or (weights < 0).any() or weights.sum() <= 0:
        raise ProblemError(f"{owner} needs one or more parts, and a weight of zero or more for each.")
    return weights / weights.sum()


class Shape:
    """Something described by named vectors, each a number or one number per coordinate."""

    vectors: tuple[str, ...] = ()
    is_known_by_law = False
    """Whether a run tells it from another by its samples, and not by its arguments."""

    def _vector(self, value: Any, name: str) -> Tensor:
        return constant(value, f"{type(self).__name__}.{name}")

    def check(self, dim: int) -> None:
        """Raise if it does not fit a problem with `dim` coordinates."""
        for name in self.vectors:
            check_vector(getattr(self, name), f"{type(self).__name__}.{name}", dim)

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if isinstance(value, Tensor):
                return f"{float(value):g}" if value.numel() == 1 else f"array{tuple(value.shape)}"
            return repr(value)

        fields = (f"{name}={show(value)}" for name, value in vars(self).items() if name[0] != "_" and value is not None)
        return f"{type(self).__name__}({', '.join(fields)})"


class Region(Shape, ABC):
    """A law on R^d. Subclass it and write `draw` for a region of your own."""

    @abstractmethod
    def draw(self, blank: Tensor, generator: Generator | None) -> Tensor:
        """Random points with the shape (B, d), dtype and device of `blank`."""

    def sample(self, count: int, dim: int, seed: int = 0, dtype: torch.dtype = torch.float32) -> Tensor:
        """(count, dim) points on the CPU, the same for the same seed."""
        return self.draw(torch.empty(count, dim, dtype=dtype, device="cpu"), Generator().manual_seed(seed))


class Point(Region):
    """One point."""

    vectors = ("x",)

    def __init__(self, x: Any) -> None:
        self.x = self._vector(x, "x")

    def draw(self, blank: Tensor, generator: Generator | None) -> Tensor:
        return torch.zeros_like(blank) + like(self.x, blank)


class Line(Region):
    """The segment from `start` to `end`."""

    vectors = ("start", "end")

    def __init__(self, start: Any, end: Any) -> None:
        self.start, self.end = self._vector(start, "start"), self._vector(end, "end")

    def draw(self, blank: Tensor, generator: Generator | None) -> Tensor:
        start, end = like(self.start, blank), like(self.end, blank)
        return start + uniform(blank, 1, generator).expand_as(blank) * (end - start)


class Box(Region):
    """The uniform law between `low` and `high`."""

    vectors = ("low", "high")

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = self._vector(low, "low"), self._vector(high, "high")

    def check(self, dim: int) -> None:
        super().check(dim)
        if (self.low > self.high).any():
            raise ProblemError("Box has `low` above `high` in some coordinate. Swap them.")

    def draw(self, blank: Tensor, generator: Generator | None) -> Tensor:
        low, high = like(self.low, blank), like(self.high, blank)
        return low + uniform(blank, blank.shape[1], generator) * (high - low)


class Gaussian(Region):
    """Independent normal coordinates; or correlated ones, with a `covariance` (d, d) in place of `std`."""

    vectors = ("mean", "std")

    def __init__(self, mean: Any = 0.0, std: Any = 1.0, covariance: Any = None) -> None:
        self.mean, self.std = self._vector(mean, "mean"), self._vector(std, "std")
        if (self.std < 0).any():
            raise ProblemError("Gaussian has a negative `std`. Give zero or more.")
        if covariance is not None and (self.std != 1).any():
            raise ProblemError("Gaussian has both `std` and `covariance`. Give one of them.")
        self.covariance = None if covariance is None else self._vector(covariance, "covariance")
        self._root = None if self.covariance is None else _root_of(self.covariance)

    def check(self, dim: int) -> None:
        super().check(dim)
        if self.covariance is not None and len(self.covariance) != dim:
            raise ProblemError(f"Gaussian.covariance has shape {tuple(self.covariance.shape)}. Give ({dim}, {dim}).")

    def draw(self, blank: Tensor, generator: Generator | None) -> Tensor:
        noise = normal(blank, generator)
        spread = like(self.std, blank) * noise if self._root is None else noise @ like(self._root, blank)
        return like(self.mean, blank) + spread


def _root_of(covariance: Tensor) -> Tensor:
    """R with RᵀR = covariance, from the symmetric root of the correlations: that is unique, and free of units."""
    if covariance.ndim != 2 or len(covariance) != covariance.shape[1] or not len(covariance):
        raise ProblemError(f"Gaussian.covariance has shape {tuple(covariance.shape)}. Give a square matrix.")
    std = covariance.diagonal().abs().sqrt()
    correlation = covariance / torch.outer(*[std.where(std > 0, 1.0)] * 2)
    sizes, axes = torch.linalg.eigh(correlation)
    if (correlation - correlation.T).abs().max() > ROUNDING or sizes[0] < -ROUNDING * sizes[-1].abs():
        raise ProblemError(
            "Gaussian.covariance must be symmetric, with no negative eigenvalue. For a factor L, give L @ L.T."
        )
    return axes * sizes.clamp(min=0).sqrt() @ axes.T * std


class Sampled(Region):
    """A torch distribution of whole points, or of one number that each coordinate draws anew."""

    is_known_by_law = True

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = detached_copy(distribution)
        self._shape = tuple(distribution.batch_shape + distribution.event_shape)

    def check(self, dim: int) -> None:
        if self._shape not in ((), (dim,)):
            raise ProblemError(
                f"`region` is a distribution whose samples have shape {self._shape}. It must be ({dim},)."
            )

    def draw(self, blank: Tensor, generator: Generator | None) -> Tensor:
        """A distribution takes no generator, so the global ones are seeded from this one, and then put back."""
        seed = int(torch.randint(2**62, (), generator=generator, device=blank.device))
        devices = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
        with torch.random.fork_rng(devices):
            for own in (torch.default_generator, *(torch.cuda.default_generators[index] for index in devices)):
                own.manual_seed(seed)
            return self.distribution.sample(blank.shape[: 2 - len(self._shape)]).to(blank)


def as_region(given: Any) -> Any:
    return Sampled(given) if isinstance(given, Distribution) else given


class Points(Region):
    """The rows of an (n, d) array, each as likely as the others."""

    def __init__(self, points: Any) -> None:
        self.points = self._vector(points, "points")

    def check(self, dim: int) -> None:
        if self.points.ndim != 2 or self.points.shape[1] != dim or not len(self.points):
            raise ProblemError(f"Points has shape {tuple(self.points.shape)}. Give one row a point: (n, {dim}).")

    def draw(self, blank: Tensor, generator: Generator | None) -> Tensor:
        rows = torch.randint(len(self.points), (len(blank),), generator=generator, device=blank.device)
        return like(self.points, blank)[rows]


class Shells(Region):
    """The paper's sampler: centred Gaussians of each of `stds`, and the box [−radius, radius]^d.

    `weights` has one entry per Gaussian, then one for the box.
    """

    def __init__(
        self,
        stds: Sequence[float] = (0.01, 0.05, 0.1, 0.5, 1.5, 2.5),
        radius: float = 3.0,
        weights: Sequence[float] | None = None,
    ) -> None:
        self._scales = self._vector([*stds, radius], "stds")
        self._weights = _weights(weights, len(stds) + 1, "Shells")
        self.stds, self.radius = tuple(stds), radius

    def draw(self, blank: Tensor, generator: Generator | None) -> Tensor:
        part = _choose(self._weights, blank, generator)
        box = 2 * uniform(blank, blank.shape[1], generator) - 1
        return like(self._scales, blank)[part] * box.where(part == len(self.stds), normal(blank, generator))


class Mixture(Region):
    """Each point comes from one of `parts`, chosen by `weights` (equal if absent)."""

    def __init__(self, parts: Sequence[Region], weights: Sequence[float] | None = None) -> None:
        if not isinstance(parts, Sequence) or not all(isinstance(part, Region | Distribution) for part in parts):
            raise ProblemError("Mixture takes a list of regions, as in Mixture([Point(0), Line(-1, 1)]).")
        self.parts = [as_region(part) for part in parts]
        self._weights = _weights(weights, len(parts), "Mixture")

    def check(self, dim: int) -> None:
        for part in self.parts:
            part.check(dim)

    def draw(self, blank: Tensor, generator: Generator | None) -> Tensor:
        chosen = _choose(self._weights, blank, generator)
        points = torch.zeros_like(blank)
        for index, part in enumerate(self.parts):
            points = part.draw(blank, generator).where(chosen == index, points)
        return points
