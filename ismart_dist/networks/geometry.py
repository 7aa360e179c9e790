"""Periodicity and boundary data, built into a network."""

import math

import torch
from torch import Tensor

from ..problem import Problem
from ..problem.constants import like
from ..problem.domains import Faces, Torus


def on_circles(torus: Torus, x: Tensor) -> Tensor:
    """(B, 2d) periodic coordinates of variance one."""
    angle = x * (2 * math.pi / like(torus.period, x))
    return math.sqrt(2) * torch.cat([angle.sin(), angle.cos()], 1)


def boundary_lift(problem: Problem, faces: Faces, t: Tensor, level: Tensor) -> Tensor:
    """What to add to g (or to `level`, if there is no g) so that the sum equals the boundary data on `faces`."""
    terms = [w * (problem.b(t, x) - (level if problem.horizon is None else problem.g(x))) for w, x in faces]
    return torch.stack(terms).sum(0)
