"""Periodicity and boundary data, built into a network."""

import math

import torch
from torch import Tensor, nn

from ..problem import Problem
from ..problem.constants import like
from ..problem.domains import Bounded, Faces, Torus


def on_circles(torus: Torus, x: Tensor) -> Tensor:
    """(B, 2d) periodic coordinates of variance one."""
    angle = x * (2 * math.pi / like(torus.period, x))
    return math.sqrt(2) * torch.cat([angle.sin(), angle.cos()], 1)


def boundary_lift(problem: Problem, faces: Faces, t: Tensor, level: Tensor, layer: Tensor | None) -> Tensor:
    """What to add to g (or to `level`, if there is no g) so that the sum equals the boundary data on `faces`.

    The part by which the data differ from g at T is confined to `layer`, so that the lift vanishes at T.
    """
    terms = []
    for weight, x in faces:
        base = level if problem.horizon is None else problem.g(x)
        if layer is not None:
            base = torch.lerp(problem.b(torch.full_like(t, problem.horizon or 0.0), x), base, layer)
        terms.append(weight * (problem.b(t, x) - base))
    return torch.stack(terms).sum(0)


class Corner(nn.Module):
    """The layer along a wall in which u goes from g to boundary data that differ from g at T.

    For the heat equation on a half-line it is erfc(distance / √(2σ²τ)): one on the wall, and zero inside at T.
    """

    width: Tensor
    """Of the layer at t = 0: in each coordinate, or in units of the bubble for a domain with faces."""
    mismatch: Tensor
    """b − g on the wall at T is about mismatch[0] + mismatch[1]·(g − level), and its size is mismatch[2]."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.register_buffer("width", torch.ones(dim))
        self.register_buffer("mismatch", torch.zeros(3))

    def forward(self, walls: Bounded, left: Tensor, x: Tensor, exact: bool) -> Tensor:
        width = self.width * (left[:, None] + 1e-14).sqrt()
        if exact:
            return torch.special.erfc(walls.bubble(x, width) / width[:, 0])
        return 1 - walls.bubble(x, width / 1.2)  # tanh(1.2z) is within 0.04 of erf(z)

    def change(self, layer: Tensor, carried: Tensor, learned: Tensor, exact: bool) -> Tensor:
        """What the layer adds to u. With `exact` faces the lift holds the mismatch, and only the shape is learned."""
        offset, slope, size = self.mismatch.unbind()
        return layer * (size * learned * (1 - layer) if exact else offset + slope * carried + 0.3 * size * learned)

    @torch.no_grad()
    def fit(self, problem: Problem, walls: Bounded, x: Tensor, kicks: Tensor, scale: Tensor, level: Tensor) -> None:
        """From points `x` of the wall, samples of σ·dB/√dt there, and the size of each coordinate."""
        assert problem.horizon is not None
        exact = bool(problem.exact_faces(x[:1]))
        if exact or walls.sides(problem.dim) is None:  # what counts is the noise across the wall
            with torch.enable_grad():
                leaf = x.clone().requires_grad_()
                depth = walls.bubble(leaf, scale) if exact else walls.depths(leaf).amin(1)
                kicks = (torch.autograd.grad(depth.sum(), leaf)[0] * kicks).sum(1, keepdim=True)
            scale = torch.ones_like(scale) if exact else scale
        self.width.copy_((2 * problem.horizon * kicks.square().nanmean(0)).sqrt().maximum(0.02 * scale))
        carried, gap = (problem.g(x) - level).nan_to_num(0, 0, 0), corner_mismatch(problem, x)
        centred = carried - carried.mean()
        # Where g is constant along the wall, the layer fades it out: that is right for constant data.
        prior = 1e-6 * (carried.square().mean() + gap.square().mean()) + 1e-30
        slope = (((centred * gap).mean() - prior) / (centred.square().mean() + prior)).clamp(-1, 0)
        self.mismatch.copy_(torch.stack([gap.mean() - slope * carried.mean(), slope, gap.square().mean().sqrt()]))


def corner_mismatch(problem: Problem, x: Tensor) -> Tensor:
    """b − g at T, at points `x` of the wall."""
    return (problem.b(x.new_full((len(x),), problem.horizon or 0.0), x) - problem.g(x)).nan_to_num(0, 0, 0)
