"""A control variate for the curvature along the direction in which the noise moves u.

A payoff on one index, such as a basket, bends along that direction and hardly at all across it. A mean curvature for
all directions then cancels almost nothing. With n the unit vector along σᵀ∇u, ξ = n·Z and A = h·σᵀ∇²uσ, the terms

    ½·(ξ·(An)·(2Z − ξn) − n·An)   and   (third derivative along n)·(ξ³ − 3ξ)/6

have mean zero for any n and A that do not depend on Z. They are all of the second-order term but Z's part across n.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem
from ..problem.diffusion import Action
from .field import Field, dot, value_and_gradient
from .linearise import Local

ARM = 0.5
"""The length of the differences of ∇u, as a share of the step's own noise."""


class Bend(NamedTuple):
    control_variate: Tensor
    quadratic: Tensor
    """The part of Z·AZ that it covers."""
    square: Tensor
    """ξ², the part of |Z|² that it covers."""


def bend_along_slope(problem: Problem, field: Field, start: Local, sigma: Action, h: Tensor, noise: Tensor) -> Bend:
    """For a step of length `h` with ΔB = √h·`noise`. It costs one more gradient of the network, on twice the rows."""
    pull = problem.diffusion.transposed(sigma, start.du.detach()).detach().nan_to_num(0, 0, 0)
    unit = torch.nn.functional.normalize(pull + torch.finfo(h.dtype).tiny ** 0.25, dim=1, eps=0.0)
    root, xi = h.sqrt()[:, None], dot(unit, noise)
    move = sigma(unit) * root
    points = torch.cat([start.x + ARM * move, start.x - ARM * move])
    up, down = value_and_gradient(field, start.t.repeat(2), points)[1].chunk(2)
    second, third = (up - down) / (2 * ARM), dot(up + down - 2 * start.du, move) / ARM**2
    quadratic = xi * dot(second, 2 * sigma(noise) * root - xi[:, None] * move)
    variate = (quadratic - dot(second, move)) / 2 + third * xi * (xi * xi - 3) / 6
    return Bend(variate.nan_to_num(0, 0, 0), quadratic.detach().nan_to_num(0, 0, 0), xi * xi)
