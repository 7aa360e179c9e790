"""The time step of `bounds` and `simulate`: its bias is measured, and it is shortened until that is small."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .tally import beyond_noise, moments
from .verify import MOST_DOUBT

LEVELS = 4, 2, 1
"""Each path is followed three times on one Brownian motion, with steps of so many times the finest."""
SMALL_BIAS = 5e-4
"""A bias below this share of u is left as it is, however small the noise."""
MOST_FACTOR = 8
"""On the steps from one try to the next. The order is only known once they are short enough."""
MOST_STEPS = 2**14
"""Of one path, at all levels together. Each takes a millisecond or two, however few the paths."""
TRIAL_SHARE, FEWEST_TRIAL_PATHS = 1 / 8, 64
"""Of the paths, for the tries. They take at least so many from all points together."""
Follow = Callable[[int, int], tuple[Tensor, Tensor]]
"""From the paths at each point and a factor on the steps, the `sums_of` the samples, and the weight left."""


class Measured(NamedTuple):
    """Each tensor is (…, points)."""

    mean: Tensor
    noise: Tensor
    bias: Tensor
    """The change from the last halving of the step."""
    doubt: Tensor
    """What the time step may have left, as a standard error."""
    left: Tensor
    """(points,): the weight of the paths that reached no end."""

    def with_errors(self, typical: float, largest: float) -> tuple[Tensor, Tensor]:
        """The standard error, and where it can be relied on. The arguments are `Sizes`."""
        size = self.mean.abs().clamp(min=typical)
        doubt = self.doubt.hypot(self.left * size.clamp(min=largest))
        return self.noise.hypot(doubt), doubt <= MOST_DOUBT * size


def sums_of(samples: list[Tensor], points: Tensor, count: int) -> Tensor:
    """(3, 3, …, count) from the samples (…, B) of each of the LEVELS, which belong to `points`.

    The first axis is that of `moments`. The second has the finest level, and the changes from the last two halvings.
    """
    coarse, middle, fine = (part.double() for part in samples)
    found = torch.stack([fine, fine - middle, middle - coarse])
    powers = torch.stack([torch.ones_like(found), found, found.square()])
    return powers.new_zeros(*powers.shape[:-1], count).index_add_(-1, points, powers)


def _measured(sums: Tensor, left: Tensor) -> Measured:
    """If the changes fall by a ratio r at each halving, 1/(r − 1) of the last is left.

    The order is taken to lie between a half and one. The earlier change guards against a last that is zero by chance.
    """
    mean, stderr = moments(sums)
    last, earlier = beyond_noise(mean[1:], stderr[1:])
    ratio = ((mean[2].abs() + stderr[2]) / last).nan_to_num(2.0).clamp(2**0.5, 2)
    return Measured(mean[0], stderr[0], mean[1], (last / (ratio - 1)).maximum(earlier / 4), left)


def most_factor(affordable: float, steps: int) -> int:
    """A power of two, for paths that take `steps` at all levels together."""
    return 2 ** int(math.log2(max(1.0, min(affordable, MOST_STEPS / steps))))


def refined(
    follow: Follow, paths: Callable[[int], int], points: int, typical: float, most: int
) -> tuple[Measured, int]:
    """With the least factor on the steps, up to `most`, at which the bias is below the noise; and that factor.

    `paths` gives the paths from each point for a factor.
    """
    factor = 1
    while factor < most:
        wanted = paths(factor)
        few = min(wanted, max(8, int(TRIAL_SHARE * wanted), FEWEST_TRIAL_PATHS // points))
        trial = _measured(*(sums := follow(few, factor)))
        bearable = (trial.noise * (few / wanted) ** 0.5).maximum(SMALL_BIAS * trial.mean.abs().clamp(min=typical))
        excess = float(((trial.doubt - moments(sums[0])[1][1]).clamp(min=0).norm() / bearable.norm()).nan_to_num(1e9))
        if excess <= 1:
            if few == wanted:
                return trial, factor
            break
        factor = min(most, factor * min(MOST_FACTOR, 2 ** math.ceil(math.log2(excess))))
    return _measured(*follow(paths(factor), factor)), factor
