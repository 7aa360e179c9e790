"""The units and the shape of the cloud of paths, measured before training."""

import torch
from torch import Tensor, nn

AXES = 4
START_WEIGHT = 0.35
"""Of the paths' starts, in the units and in the loss. They lie in the region, where the answer is wanted."""
TEMPERED_BEYOND, NORMAL_REACH = 1.5, 4.0
"""`tempered` departs from z so many times further out than any measured path went, or than a normal law would."""
TAIL = 16
"""The fewest paths whose spacing tells how far a law goes on beyond them."""


def pool_if_alike(halves: list[Tensor], size: Tensor) -> Tensor:
    """The mean of two independent (d,) estimates, or one value for all if the coordinates differ by noise alone.

    Each is judged in units of its own `size`, or else those of large units would speak for all.
    """
    first, second = halves
    mean, noise, size = (first + second) / 2, (first - second) / 2, size.clamp(min=torch.finfo(size.dtype).tiny)
    weights = (size.min() / size).square()
    common = (weights * mean).sum() / weights.sum()
    apart, by_chance = (weights @ part.square() for part in (mean - common, noise))
    alike = len(mean) >= 8 and apart <= (1 + 8 / len(mean) ** 0.5) * by_chance + 1e-12 * common**2 * weights.sum()
    return common.expand_as(mean) if alike else mean


def principal_axes(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Up to `count` directions (d, count) along which `rows` (n, d) are largest, and their sizes there."""
    basis = rows[:: max(1, len(rows) // (2 * count))][: min(rows.shape[1], 2 * count)].T
    for _ in range(5):  # subspace iteration
        basis = torch.linalg.qr(rows.T @ (rows @ basis)).Q
    _, values, turn = torch.linalg.svd(rows @ basis / len(rows) ** 0.5, full_matrices=False)
    return basis @ turn[:count].T, values[:count]


class Normalisation(nn.Module):
    """z = (x + τ·shift − center) / scale, with τ the share of the horizon left, has coordinates of size one.

    `axes` holds the few directions, if any, along which z spreads far more than along the rest: a Line
    region, or a common factor. `spread` is the size of z along each.
    """

    center: Tensor
    scale: Tensor
    shift: Tensor
    axes: Tensor
    spread: Tensor
    limits: Tensor
    bounds: Tensor
    """(2, d): values of each coordinate that no path comes near."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        shapes = {"center": (dim,), "shift": (dim,), "axes": (dim, AXES), "limits": (3,)}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape))
        self.register_buffer("scale", torch.ones(dim))
        self.register_buffer("spread", torch.ones(AXES))
        self.register_buffer("bounds", torch.tensor([[-1e38], [1e38]]).repeat(1, dim))

    def forward(self, left: Tensor, x: Tensor) -> Tensor:
        return torch.addcmul(x - self.center, left[:, None], self.shift).div_(self.scale)

    def tempered(self, z: Tensor, is_scouted: bool) -> Tensor:
        """z itself within the bulk of the paths, and beyond that growing as its root, so that a square grows linearly.

        A stationary problem has further solutions, which grow faster than the discount can hold. A network that can
        grow as fast beyond its data, or in a heavy tail of them, may drift into one. Scouts look in that tail, though.
        """
        bulk = self.limits[0] if is_scouted else self.limits[0].clamp(max=NORMAL_REACH)
        fourth = (z / (TEMPERED_BEYOND * bulk)).square().square()
        return z * (fourth.square() + 1) ** (-1 / 16)

    @torch.no_grad()
    def fit(self, left: Tensor, x: Tensor, ends: Tensor, weight: Tensor) -> None:
        """Measure from path nodes `x` (K, B, d), their times left and weights (K, B), and the paths' ends (B, d)."""
        halves = [(left[:, i::2], x[:, i::2], ends[i::2]) for i in range(2)]
        shifts = [(end - x[0]).sum(0) / left[0].sum().clamp(min=1e-9) * left.any() for left, x, end in halves]
        self.shift.copy_(pool_if_alike(shifts, size := ends.std(0) + x[0].std(0)))
        moved = [torch.addcmul(x, left[..., None], self.shift) for left, x, _ in halves]
        shares = [(own := weight[:, i::2].flatten()) / own.sum() for i in range(2)]
        self.center.copy_(pool_if_alike([own @ part.flatten(0, 1) for own, part in zip(shares, moved)], size))
        squares = [(part - self.center).square() for part in moved]
        squares = [
            (mean := own @ part.flatten(0, 1)).lerp(mean.maximum(part[0].mean(0)), START_WEIGHT)
            for own, part in zip(shares, squares)
        ]
        scale = pool_if_alike(squares, torch.ones_like(size)).sqrt()
        del moved
        fixed = scale <= 100 * torch.finfo(x.dtype).eps * self.center.abs()  # a coordinate that never moves
        self.scale.copy_(scale.where(~fixed, self.center.abs().where(self.center != 0, 1.0)))
        z = self(left.flatten(), x.flatten(0, 1))
        self._fit_axes(z, x.shape[1])
        if len(ends) >= 8 * TAIL:
            self._fit_bounds(torch.maximum(x.amax(0), ends), torch.minimum(x.amin(0), ends))
        self.limits.copy_(self._extent(z).amax(0))

    @torch.no_grad()
    def pool(self, left: Tensor, x: Tensor, count: int) -> None:
        """Give the first `count` coordinates the same units, and keep their diagonal as the only axis."""
        center, shift, scale = self.center[:count], self.shift[:count], self.scale[:count]
        spread = (scale.square().mean() + center.var()).sqrt()
        for part, value in ((center, center.mean()), (shift, shift.mean()), (scale, spread)):
            part.fill_(value)
        z = self(left, x)
        self.axes.zero_()[:count, 0] = count**-0.5
        self.spread.fill_(1.0)[0] = (z @ self.axes[:, 0]).square().mean().sqrt().clamp(min=1.0)
        self.limits.copy_(self._extent(z).amax(0))

    def _fit_axes(self, z: Tensor, paths: int) -> None:
        dim = z.shape[1]
        directions, values = principal_axes(z, AXES)
        # Twice the largest value that independent coordinates would show with this many paths.
        for k in range(len(values)):
            if values[k] > min(2 * (1 + (dim / paths) ** 0.5), max(2.0, 0.7 * dim**0.5)):
                self.axes[:, k], self.spread[k] = directions[:, k], values[k]

    def _fit_bounds(self, highest: Tensor, lowest: Tensor) -> None:
        """From each path's extremes (B, d). The largest few lie close together where a law ends, and apart in a tail.

        So a coordinate without noise gets a narrow margin, and one with noise a wide one.
        """
        for row, sign, extremes in ((0, -1, lowest), (1, 1, highest)):
            tail = (sign * extremes).topk(max(TAIL, len(extremes) // 16), dim=0).values
            self.bounds[row] = sign * (tail[0] + 3 * (tail[0] - tail[-1]) + 0.1 * self.scale)

    def _extent(self, z: Tensor) -> Tensor:
        along = z @ self.axes
        across = (z.square().sum(1) - along.square().sum(1)).clamp(min=0) / z.shape[1]
        return torch.stack([z.abs().amax(1), (along / self.spread).abs().amax(1), across.sqrt()], 1)

    def strays(self, left: Tensor, x: Tensor, factor: Tensor) -> Tensor:
        """The cheapest part of `far`: which points have a coordinate `factor` times as far out as any measured path."""
        return self(left, x).abs_().amax(1) > factor * self.limits[0].clamp(min=1)

    def far(self, left: Tensor, x: Tensor) -> Tensor:
        """Which points lie well beyond every measured path: in a coordinate, along an axis, or across them."""
        beyond = ((x < self.bounds[0]) | (x > self.bounds[1])).any(1)
        return beyond | (self._extent(self(left, x)) > 1.5 * self.limits + 0.05).any(1)
