"""Layers that read all d coordinates. Each costs O(d) a point."""

import math

import torch
from torch import Tensor, nn

from .frame import Frame


class Ridges(nn.Module):
    """Learned projections w·z and their squares: rotations, couplings and quadratic forms."""

    def __init__(self, inputs: int, count: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(inputs, count) * (0.5 / inputs**0.5))
        # In high dimension a step of the optimiser in every weight at once is mostly noise.
        self.gain = min(1.0, (64 / inputs) ** 0.5)
        self.outputs = 2 * count

    def forward(self, z: Tensor, frame: Frame | None) -> list[Tensor]:
        weight = self.gain * self.weight
        if frame is not None:  # shrink the frame's long axes to size one
            weight = weight - (frame.axes * (1 - 1 / frame.spread)) @ (frame.axes.T @ weight)
        ridge = z @ weight
        return [ridge, ridge.square() / 2]


class Profiles(nn.Module):
    """Σ_i Σ_j w_ij·φ_j(z_i): a function of its own for each coordinate, on a few cosines."""

    frequency: Tensor

    def __init__(self, dim: int, modes: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(modes, dim, outputs))
        self.register_buffer("frequency", torch.arange(1.0, modes + 1), persistent=False)
        self.gain, self.outputs = min(1.0, (8 / dim) ** 0.5), outputs

    def forward(self, z: Tensor) -> Tensor:
        angle = torch.atan(z / 2.5) + math.pi / 2
        modes = torch.cos(angle[:, None, :] * self.frequency[:, None]).flatten(1)
        weight = self.weight * (self.gain / (1 + self.frequency / 3))[:, None, None]
        return modes @ weight.flatten(0, 1)


class Histogram(nn.Module):
    """Means over the coordinates of smooth bumps: what can be said without telling coordinates apart."""

    BINS = 384
    grid: Tensor
    basis: Tensor
    mean: Tensor

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.outputs = outputs
        self.register_buffer("grid", torch.tensor([1.0, 0.0]))
        self.register_buffer("basis", torch.zeros(self.BINS + 1, outputs))
        self.register_buffer("mean", torch.zeros(outputs))

    @torch.no_grad()
    def fit(self, z: Tensor) -> None:
        """Spread the bumps over the values in `z`, closer where there are more, and standardise the output."""
        values = z.flatten()[:: max(1, z.numel() // 100_003)].sort().values
        low, high = values[0] - 0.5, values[-1] + 0.5
        self.grid.copy_(torch.stack([self.BINS / (high - low), -low * self.BINS / (high - low)]))
        even = torch.linspace(0, 1, self.BINS + 1, dtype=z.dtype, device=z.device)
        knots = low + even * (high - low)
        rank = torch.sigmoid((knots[:, None] - values[:: max(1, len(values) // 500)]) / 0.2).mean(1)
        centers = torch.linspace(0, 1, self.outputs - 2, dtype=z.dtype, device=z.device)
        bumps = torch.exp(-0.5 * (((even + rank)[:, None] / 2 - centers) * len(centers)).square())
        self.basis.copy_(torch.cat([knots[:, None], knots[:, None].square(), bumps], 1))
        self.mean.zero_()
        features = self(z)
        size = features.std(0).clamp(min=1e-6)
        size[2:] = 2 * size[2:].square().mean().sqrt()
        self.basis.div_(size)
        self.mean.copy_(features.mean(0) / size)

    def forward(self, z: Tensor) -> Tensor:
        # Each coordinate interpolates `basis` linearly; summing the weights first makes that O(d + BINS).
        position = torch.addcmul(self.grid[1], z, self.grid[0])
        index = position.detach().long().clamp_(0, self.BINS - 1)
        empty = z.new_zeros(len(z), self.BINS)
        counts = empty.scatter_add(1, index, z.new_ones(()).expand_as(z))
        offsets = empty.scatter_add(1, index, position - index.to(z.dtype))
        return (counts @ self.basis[:-1] + offsets @ self.basis.diff(dim=0)) / z.shape[1] - self.mean
