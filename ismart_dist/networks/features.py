"""Layers that read all d coordinates. Each costs O(d) a point."""

import torch
from torch import Tensor, nn

from .normalisation import AXES, principal_axes
from .relevance import OWN_PACE, gain_of


def project(z: Tensor, weight: Tensor) -> Tensor:
    """z @ weight for a weight of few columns. BLAS is up to five times faster with its long axis contiguous."""
    return nn.functional.linear(z, weight.T.contiguous())


def on_fixed_point(values: Tensor) -> Tensor:
    """`values` in float64, rounded to multiples of 2⁻³², with a slope of one. Sums below 2²¹ are then exact."""
    shift = 1.5 * 2.0**20  # whose last bit is worth 2⁻³²
    return values.to(torch.float64, copy=True).add_(shift).sub_(shift)


class Ridges(nn.Module):
    """Learned projections w·z and their squares: rotations, couplings and quadratic forms."""

    origin: Tensor

    def __init__(self, inputs: int, count: int, damping: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(inputs, count) * (0.5 / inputs**0.5 / damping))
        # In high dimension a step of the optimiser in every weight at once is mostly noise.
        self.gain = damping * min(1.0, (64 / inputs) ** 0.5)
        self.outputs = 2 * count
        self.relevance: nn.Parameter | None = None

    def learn_gains(self, coherence: float) -> None:
        """Give a learned gain to each ridge's move away from its `origin`."""
        self.relevance, self.pace = nn.Parameter(torch.zeros(self.weight.shape[1])), OWN_PACE / coherence
        self.register_buffer("origin", self.weight.detach().clone())

    @torch.no_grad()
    def start_along(self, directions: Tensor) -> None:
        """Set the first ridges to the columns of `directions`."""
        self.weight[:, : directions.shape[1]] = directions / self.gain
        if self.relevance is not None:
            self.origin.copy_(self.weight)

    @torch.no_grad()
    def aim(self, first: int, count: int, gradients: Tensor) -> None:
        """Point `count` ridges along the principal directions of `gradients` (n, d)."""
        gradients = gradients.nan_to_num(0, 0, 0)
        sizes = gradients.norm(dim=1, keepdim=True)
        if count and sizes.any():
            directions = principal_axes(gradients / (sizes + sizes.mean()), count)[0]
            self.weight[:, first : first + directions.shape[1]] = directions * (0.7 / self.gain)

    @torch.no_grad()
    def emphasise(self, first: int, emphasis: Tensor) -> None:
        """Scale the coordinates of the random ridges, which are those from the `first` on."""
        for weight in (self.weight, self.origin):
            weight[:, first:] *= emphasis[:, None]

    def forward(self, z: Tensor, axes: Tensor, spread: Tensor, emphasis: Tensor) -> list[Tensor]:
        """z along the normalisation's long `axes`, the ridges and their squares, with those axes shrunk to size one."""
        axes = axes.T.contiguous()
        weight: Tensor = self.weight
        if self.relevance is not None:
            weight = torch.lerp(self.origin, weight, gain_of(self.relevance, self.pace) * emphasis[:, None])
        along, ridge = nn.functional.linear(z, torch.cat([axes, weight.T])).split([AXES, self.outputs // 2], 1)
        ridge = self.gain * torch.addmm(ridge, along * (1 / spread - 1), axes @ weight)
        return [along / spread, ridge, ridge * ridge / 2]


class Profiles(nn.Module):
    """Σ_i Σ_j w_ij·φ_j(z_i): a function of its own for each coordinate, on a few Chebyshev polynomials.

    One more term multiplies each coordinate by the next, as the problems on a chain or a grid do.
    """

    gain: Tensor
    order: Tensor

    def __init__(self, dim: int, modes: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(modes + 1, dim, outputs))
        gain = min(1.0, (8 / dim) ** 0.5) / (1 + torch.arange(0.0, modes + 1) / 3)
        self.register_buffer("gain", gain[:, None, None], persistent=False)
        self.register_buffer("order", torch.arange(1.0, modes + 1)[:, None], persistent=False)
        self.outputs = outputs

    def forward(self, z: Tensor) -> Tensor:
        s, weight = z * (z * z + 9).rsqrt(), self.weight * self.gain
        pairs = 2 * s * s.roll(1, 1)
        if len(self.order) > 6:  # few coordinates, so few operations matter most: ±T_k(s) = ±cos(k·acos s)
            angle = torch.pi / 2 - (z / 3).atan()
            waves = torch.addcmul(self.order // 2 * torch.pi, self.order, angle[:, None]).cos()
            return project(torch.cat([pairs, waves.flatten(1)], 1), weight.flatten(0, 1))
        modes = [z.new_ones(()), s]
        for order in range(len(self.order) - 1):  # the same by the recurrence, in one operation a mode
            modes.append(torch.addcmul(modes[-2], s, modes[-1], value=2 if order % 2 else -2))
        return torch.stack([project(*pair) for pair in zip([pairs, *modes[1:]], weight.unbind())]).sum(0)


class Quadratic(nn.Module):
    """z·Wz with a full matrix. It costs O(d²), so only a moderate d has one."""

    outputs = 1

    def __init__(self, dim: int, damping: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(dim, dim))
        self.gain = damping / dim

    def forward(self, z: Tensor) -> Tensor:
        return ((z @ self.weight) * z).sum(1, keepdim=True) * self.gain


class Steps(nn.Module):
    """Smooth steps along one direction, spaced evenly among the region's points: they resolve fronts."""

    NOISES = 2.0
    """The least distance over which a step rises, in units of the noise of a time step."""
    slope: Tensor
    offset: Tensor

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.outputs = outputs
        self.register_buffer("slope", torch.zeros(outputs))
        self.register_buffer("offset", torch.zeros(outputs))

    @torch.no_grad()
    def fit(self, along: Tensor, noise: float) -> None:
        """`noise` is that of one time step in this direction, and no step is much narrower.

        Diffusion leaves u nothing so fine, and narrower steps hold only ripples. Their third derivatives make the
        targets for ∇u noisy, which feeds the ripples: a basket of 100 names ended thirty times worse.
        """
        edges = along.quantile(torch.linspace(0.005, 0.995, self.outputs + 4).to(along))
        self.slope.copy_(4 / (edges[4:] - edges[:-4]).clamp(min=max(0.01, self.NOISES * noise)))
        self.offset.copy_(-self.slope * edges[2:-2])

    def forward(self, along: Tensor) -> Tensor:
        return 2 * torch.addcmul(2 * self.offset, along, 2 * self.slope).sigmoid() - 1  # tanh, at a third of its cost


class Histogram(nn.Module):
    """Means over the coordinates of waves: what can be said without telling coordinates apart."""

    BINS = 319
    GROUP = 8192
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
    def fit(self, z: Tensor, cutoff: float) -> None:
        """Lay the waves over the values in `z`, shorter where there are more. Orders above `cutoff` are damped."""
        values = z.flatten()[:: max(1, z.numel() // 100_003)].sort().values
        low, high = values[0] - 0.5, values[-1] + 0.5
        self.grid.copy_(torch.stack([self.BINS / (high - low), -low * self.BINS / (high - low)]))
        even = torch.linspace(0, 1, self.BINS + 1, dtype=z.dtype, device=z.device)
        knots = low + even * (high - low)
        rank = torch.sigmoid((knots[:, None] - values[:: max(1, len(values) // 500)]) / 0.2).mean(1)
        order = torch.arange(1, self.outputs - 1, dtype=z.dtype, device=z.device)
        waves = torch.cos((even + rank)[:, None] * order * (torch.pi / 2))
        self.basis.copy_(torch.cat([knots[:, None], knots[:, None].square(), waves], 1))
        self.mean.zero_()
        features = self(z)
        size = features.std(0).clamp(min=1e-6)
        size[2:] = size[2:] * 0.7 * (1 + (order / cutoff).square())
        self.basis.div_(size)
        self.mean.copy_(features.mean(0) / size)

    def forward(self, z: Tensor) -> Tensor:
        # Each coordinate interpolates `basis` linearly; summing the weights first makes that O(d + BINS).
        position = torch.addcmul(self.grid[1], z, self.grid[0])
        index = position.detach().long().clamp(0, self.BINS - 1)
        counts, upper = self._binned(index, z.new_ones(()).expand_as(z)), self._shares(index, position - index)
        weights = nn.functional.pad(counts - upper, (0, 1)) + nn.functional.pad(upper, (1, 0))
        return torch.addmm(self.mean, weights, self.basis, beta=-1, alpha=1 / z.shape[1])

    def _shares(self, index: Tensor, shares: Tensor) -> Tensor:
        """A GPU adds to a bin in an order that changes from run to run, so there the sums are made exact."""
        return self._binned(index, shares if shares.is_cpu else on_fixed_point(shares)).to(shares.dtype)

    def _binned(self, index: Tensor, values: Tensor) -> Tensor:
        """Sums by bin. Long rows go in groups: a running float32 sum of a million like terms is 1% off."""
        rows, dim = index.shape
        if dim <= 2 * self.GROUP:
            return values.new_zeros(rows, self.BINS).scatter_add_(1, index, values)
        least = -(-dim // self.GROUP)
        groups = min(range(least, 2 * least), key=lambda count: dim % count)
        if rest := dim % groups:
            return self._binned(index[:, rest:], values[:, rest:]) + self._binned(index[:, :rest], values[:, :rest])
        index, values = (part.reshape(rows * groups, -1) for part in (index, values))
        return self._binned(index, values).view(rows, groups, self.BINS).sum(1)
