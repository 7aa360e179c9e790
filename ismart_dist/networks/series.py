"""A function of time and of its own for each coordinate, and for each coupled pair of coordinates.

These layers are linear in their weights, and their bases are orthonormal on the trial paths, so Adam alone fits them
quickly. Their weights are kept as flat vectors, which SOAP leaves to Adam.

With `first_order`, a layer computes its slope in z by a formula and gives autograd only that. The value, the gradient
and their derivatives in the weights are exact, at about a third of the cost; second derivatives in z are not.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from .relevance import OWN_PACE, gain_of

HALF_WIDTH = 3.0
"""Half of the Chebyshev points lie within this many standard deviations of a coordinate's mean."""
DAMPING = 0.005
"""Of the Gram matrix, so that a mode which lives only in the tails is not magnified."""
FEW = 48
"""Up to this many coordinates, the number of operations matters more than their size."""


def orthonormalising(features: Tensor) -> Tensor:
    """M such that the columns of features·M are about orthonormal, each a combination of those before it."""
    gram = features.double().T @ features.double() / len(features)
    gram = gram + (DAMPING * gram.diagonal() + 1e-30).diag()
    return torch.linalg.inv(torch.linalg.cholesky(gram)).T.to(features.dtype)


class Times(nn.Module):
    """Orthonormal polynomials in √τ, followed by any further features of time."""

    mix: Tensor

    def __init__(self, degrees: int, further: int) -> None:
        super().__init__()
        self.degrees, self.outputs = degrees, degrees + further
        self.register_buffer("mix", torch.eye(self.outputs))

    def forward(self, root: Tensor, further: Tensor) -> Tensor:
        s = 2 * root - 1
        modes = [torch.ones_like(s), s]
        while len(modes) < self.degrees:
            modes.append(2 * s * modes[-1] - modes[-2])
        return torch.cat([torch.stack(modes[: self.degrees], 1), further], 1) @ self.mix

    @torch.no_grad()
    def fit(self, root: Tensor, further: Tensor, weight: Tensor) -> None:
        """`weight` is what the ansatz multiplies them by. Higher degrees learn more slowly, and so jitter less."""
        self.mix.copy_(torch.eye(self.outputs))
        order = torch.arange(self.outputs, device=root.device)
        mix = orthonormalising(self(root, further) * (weight / weight.square().mean().sqrt())[:, None])
        self.mix.copy_(mix / (1 + order * (order < self.degrees)))


class Series(nn.Module):
    """Σ_i size_i·Σ_k c_ik(t)·φ_k(z_i), less its mean. φ is z, z²/2 or a Chebyshev polynomial T_k(z/√(z² + L²))."""

    mix: Tensor
    mean: Tensor
    size: Tensor

    def __init__(self, dim: int, modes: int, times: int, coherence: float = 1.0) -> None:
        super().__init__()
        self.pace = OWN_PACE / coherence
        self.modes, self.times = modes, times
        self.weight = nn.Parameter(torch.zeros((modes + 2) * times * dim))
        self.relevance = nn.Parameter(torch.zeros(times * (modes + 2)))
        self.register_buffer("mix", torch.eye(modes + 2))
        self.register_buffer("mean", torch.zeros(modes + 2))
        self.register_buffer("size", torch.ones(dim))

    def _basis(self, z: Tensor) -> Tensor:
        """(B, modes + 2, d)."""
        orders = torch.arange(1, self.modes + 1, dtype=z.dtype, device=z.device)[:, None]
        angle = torch.pi / 2 - (z / HALF_WIDTH).atan()
        return torch.cat([z[:, None], (z * z / 2)[:, None], (orders * angle[:, None]).cos()], 1)

    @torch.no_grad()
    def fit(self, z: Tensor, size: Tensor) -> None:
        """Make the slopes of the basis orthonormal on the values in `z`, and a little beyond them."""
        values = z.flatten()[:: z.numel() // 20_000 | 1].double()[:, None]
        self.mean.copy_(self._basis(values).mean(0)[:, 0])
        values = torch.cat([values, 1.3 * values[::8]])
        slopes = (self._basis(values + 1e-4) - self._basis(values - 1e-4))[:, :, 0] / 2e-4
        self.mix.copy_(orthonormalising(slopes) / (1 + torch.arange(self.modes + 2, device=z.device) / 2) ** 1.5)
        self.size.copy_(size)

    def forward(self, clock: Tensor, z: Tensor, first_order: bool) -> Tensor:
        gain = gain_of(self.relevance, self.pace).view(self.times, 1, -1)
        weight = ((self.mix * gain) @ self.weight.view(self.times, self.modes + 2, -1)).transpose(0, 1)
        centre = self.mean @ (weight.transpose(0, 1) @ self.size).T
        if not first_order or z.shape[1] <= FEW:
            by_time = self._basis(z).flatten(1) @ (weight * self.size).mT.flatten(0, 1)
            return ((by_time - centre) * clock).sum(1)
        by_time, slope = self._by_recurrence(clock.detach(), fixed := z.detach(), weight.unbind())
        return ((by_time - centre) * clock).sum(1) + ((z - fixed) * slope) @ self.size

    def _by_recurrence(self, clock: Tensor, z: Tensor, weights: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        """The sum over coordinates for each mode of time, and the slopes by Clenshaw's rule, as T_k' = k·U_{k−1}."""
        linear, square, *waves = weights
        inverse = (z * z + HALF_WIDTH**2).rsqrt()
        s, sized = z * inverse, z * self.size
        by_time = torch.addmm(sized @ linear.T, sized * z, square.T, alpha=0.5)
        before, mode = self.size, sized * inverse
        for k, weight in enumerate(waves, 1):  # `mode` is ±T_k, so that the recurrence is one operation
            by_time = torch.addmm(by_time, mode, weight.T, alpha=-1 if k % 4 in (2, 3) else 1)
            before, mode = mode, torch.addcmul(before, s, mode, value=-2 if k % 2 else 2)
        twice, later, total = 2 * s, z.new_zeros(()), clock @ waves[-1] * len(waves)
        for k in range(len(waves) - 1, 0, -1):
            later, total = total, torch.addmm(later, clock, waves[k - 1], beta=-1, alpha=k).addcmul_(twice, total)
        return by_time, (clock @ linear).addcmul_(clock @ square, z).addcmul_(total, inverse**3, value=HALF_WIDTH**2)


class Harmonics(nn.Module):
    """`Series` on a torus: Σ_i size_i·Σ_k (a_ik(t)·sin kθ_i + b_ik(t)·cos kθ_i). z is √2·(sin θ, cos θ)."""

    size: Tensor

    def __init__(self, inputs: int, modes: int, times: int, coherence: float = 1.0) -> None:
        super().__init__()
        self.pace, self.shape = OWN_PACE / coherence, (times, max(1, modes // 2), inputs)
        self.weight = nn.Parameter(torch.zeros(math.prod(self.shape)))
        self.relevance = nn.Parameter(torch.zeros(times * self.shape[1]))
        self.register_buffer("size", torch.ones(inputs))

    @torch.no_grad()
    def fit(self, z: Tensor, size: Tensor) -> None:
        self.size.copy_(size)

    def forward(self, clock: Tensor, z: Tensor, first_order: bool) -> Tensor:
        sine, cosine = (z / 2**0.5).chunk(2, 1)
        waves = [(sine, cosine)]
        while len(waves) < self.shape[1]:
            waves.append((waves[-1][0] * cosine + waves[-1][1] * sine, waves[-1][1] * cosine - waves[-1][0] * sine))
        orders = torch.arange(1, len(waves) + 1, dtype=z.dtype, device=z.device)
        gain = gain_of(self.relevance, self.pace).view(self.shape[:2]) / (orders * ((1 + orders) / 2) ** 1.5)
        weight = self.weight.view(self.shape) * gain[..., None] * self.size
        return (torch.cat([part for pair in waves for part in pair], 1) @ weight.flatten(1).T * clock).sum(1)


def slots_of(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each end of each of the `pairs` (2, E): that coordinate, its count so far, the other one, and the pair."""
    own, other = np.concatenate([pairs, pairs[::-1]], 1)
    order = np.argsort(own, kind="stable")
    own = own[order]
    return own, np.arange(len(own)) - np.searchsorted(own, own), other[order], order % pairs.shape[1]


class Pairs(nn.Module):
    """Σ c_ij(t)·z_i·z_j over given pairs of coordinates, or over all pairs."""

    neighbours: Tensor
    """(d, most): the coordinates that are paired with each."""
    places: Tensor
    """(d, most): the row of the weights for each of those pairs. Past a coordinate's last pair, that of zeros."""
    gain: Tensor

    def __init__(self, dim: int, times: int, count: int, most: int, coherence: float = 1.0) -> None:
        """`count` pairs, at most `most` for a coordinate; `most` = `dim` stands for all pairs."""
        super().__init__()
        self.times, self.dense, self.pace = times, most == dim, OWN_PACE / coherence
        self.weight = nn.Parameter(torch.zeros(times * (dim * dim if self.dense else count)))
        self.relevance = nn.Parameter(torch.zeros(times))
        self.register_buffer("neighbours", torch.zeros(dim, 0 if self.dense else most, dtype=torch.long))
        self.register_buffer("places", torch.full_like(self.neighbours, count))
        self.register_buffer("gain", torch.ones(()))

    @torch.no_grad()
    def fit(self, pairs: np.ndarray, size: Tensor) -> None:
        self.gain.copy_(0.5 * size.square().mean().sqrt() / (self.neighbours.shape[1] or len(size)) ** 0.5)
        if self.dense:
            return
        own, slots, other, number = slots_of(pairs)
        self.neighbours[own, slots] = torch.from_numpy(other).to(self.neighbours)
        self.places[own, slots] = torch.from_numpy(number).to(self.places)

    def forward(self, clock: Tensor, z: Tensor, first_order: bool) -> Tensor:
        clock, fixed, dim = (
            clock[:, : self.times] * (self.gain * gain_of(self.relevance, self.pace)),
            z.detach() if first_order else z,
            z.shape[1],
        )
        if self.dense:
            weight = self.weight.view(-1, dim, dim)
            if weight.requires_grad:  # its gradient is then symmetric, so it stays so, and a copy need not be made so
                weight = (weight + weight.mT) / 2
            slope = (2 * clock[:, :, None] * fixed[:, None]).flatten(1) @ weight.flatten(0, 1)
        else:
            weight = nn.functional.pad(self.weight.view(-1, self.times), (0, 0, 0, 1))
            weight = weight.index_select(0, self.places.flatten()).view(dim, -1, self.times)
            others = fixed.T.contiguous().index_select(0, self.neighbours.flatten()).view(dim, -1, len(z))
            slope = ((weight.mT @ others) * clock.T).sum(1).T
        return ((z - fixed / 2) * slope).sum(1)
