"""The mean over one step's noise, by a stochastic spherical-radial rule (Genz and Monahan, 1998).

For Z ~ N(0, I) in q dimensions, a random orthonormal basis e_i and a radius with ρ² ~ χ²(q + 2),

    E φ(Z) = E[(1 − q/ρ²)·φ(0) + Σ_i (φ(ρe_i) + φ(−ρe_i)) / 2ρ²]

for every φ, and the bracket is exact for a cubic. The noise that is left in δ is of order h², not h.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .field import dot
from .streams import Streams


def stencil_size(noise_dim: int) -> int:
    """The path's own step, the centre, and two points on each axis."""
    return 2 * noise_dim + 2


def orthonormal(vectors: Sequence[Tensor]) -> Tensor:
    """k vectors (B, q) as (k, B, q), by Gram–Schmidt on all rows at once. CUDA's QR makes a call a matrix."""
    basis = torch.nn.functional.normalize(vectors[0], dim=1)[None]
    for vector in vectors[1:]:
        for _ in range(2):  # a second pass removes the rounding of the first
            vector = vector - (dot(basis, vector)[..., None] * basis).sum(0)
        basis = torch.cat([basis, torch.nn.functional.normalize(vector, dim=1)[None]])
    return basis


def spread_over_stencil(noises: list[Tensor], streams: Streams) -> tuple[list[Tensor], Tensor]:
    """Each substep's noise (B, q) as (S·B, q), the path's own first; and the weights (S, B).

    The stencil replaces the sum of the substeps' noises. The bridge between them is independent of
    that sum, and is kept.
    """
    (rows, size), root = noises[0].shape, len(noises) ** 0.5
    own = sum(noises[1:], noises[0]) / root
    basis = orthonormal(streams.normal(size * size).view(rows, size, size).unbind(2))
    square = streams.normal(size + 2).square().sum(1)
    arms, nothing = basis * square.sqrt()[:, None], torch.zeros_like(own)
    moves = (torch.cat([own[None], nothing[None], arms, -arms]) - own) / root
    weights = torch.cat([torch.stack([nothing[:, 0], 1 - size / square]), (0.5 / square).expand(2 * size, rows)])
    return [(noise + moves).flatten(0, 1) for noise in noises], weights
