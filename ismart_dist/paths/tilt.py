"""Importance sampling for a rare event, which needs to know its direction but not its distance.

Let n be a unit vector in the space of the noise, and W = ∫n·dB, which is a Brownian motion. Each path gives W a drift
of its own, drawn from N(0, SPREAD²) in units of the path's length. That mixture is again Gaussian from step to step.
Its likelihood ratio never exceeds √(1 + SPREAD²), so little is lost where the direction is wrong.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .field import dot

SPREAD = 2.5
"""An event four standard deviations away then befalls about one path in seven."""


class Tilt(NamedTuple):
    """The law of each path's drift, given its W so far."""

    mean: Tensor
    variance: Tensor

    @staticmethod
    def first(length: Tensor) -> "Tilt":
        return Tilt(torch.zeros_like(length), SPREAD**2 / length.clamp(min=torch.finfo(length.dtype).tiny ** 0.25))


@torch.no_grad()
def tilted(noises: list[Tensor], towards: Tensor, h: Tensor, tilt: Tilt) -> tuple[list[Tensor], Tensor, Tilt]:
    """The substeps' noises with their part along `towards` spread out; the step's likelihood ratio; the next tilt."""
    unit = torch.nn.functional.normalize(towards.nan_to_num(0, 0, 0) + torch.finfo(h.dtype).tiny ** 0.25, eps=0.0)
    root, widening = len(noises) ** 0.5, 1 + tilt.variance * h
    plain = dot(sum(noises[1:], noises[0]), unit) / root
    spread = tilt.mean * h.sqrt() + widening.sqrt() * plain
    ratio = widening.sqrt() * torch.exp((plain.square() - spread.square()) / 2)
    after = Tilt((tilt.mean + tilt.variance * h.sqrt() * spread) / widening, tilt.variance / widening)
    shift = unit * ((spread - plain) / root)[:, None]
    return [noise + shift for noise in noises], ratio, after
