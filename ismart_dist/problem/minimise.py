"""The minimum over a box of one function for each point of a batch, with a fixed amount of work."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .constants import like

Objective = Callable[[Tensor], Tensor]
"""Maps K trials for each of B points, as (K·B, m), to (K·B,)."""
LENGTHS = (1.0, 3.0, 1 / 3, 1 / 9, 1 / 27, 1 / 81, 0.0)
"""The multiples of a step that a line search tries at once. Of equally good ones it takes the first."""
MEMORY, LONG_MEMORY = 4, 16
"""The secant pairs that L-BFGS keeps."""
MOST_CANDIDATES = 64
SOBOL_DIMENSIONS = 16
"""In more dimensions so few candidates find nothing."""


class Effort(NamedTuple):
    candidates: int
    """Fixed points of the box, the best of which is the start. They find the deepest of several valleys."""
    iterations: int
    """Of projected L-BFGS. With none, one Newton step is taken, which is exact for a sum of quadratics in one variable
    each, the linear and the concave ones included."""


class Minimiser:
    """For low ≤ a ≤ high, each (m,). A bound may be infinite."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high
        closed = (high - low).isfinite()
        open_centre = torch.where(low >= 0, low + 1, torch.where(high <= 0, high - 1, 0.0))
        self.centre = ((low + high) / 2).where(closed, open_centre)
        """The control of a path that is not steered."""
        room = torch.minimum(self.centre - low, high - self.centre)
        self.width = room.where(closed, room.clamp(max=1)).clamp(min=1e-12)
        # Alternating signs, so that a coupling through the sum of all entries does not show as curvature of each.
        self.secant = self.width / 2 * (1 - 2 * (torch.arange(len(low)) % 2))
        self.candidates = self.centre[None]
        if len(low) <= SOBOL_DIMENSIONS:
            spread = 2 * torch.quasirandom.SobolEngine(len(low)).draw(MOST_CANDIDATES, dtype=torch.float64) - 1
            reach = self.width.where(closed, 4.0)
            points = self.centre + reach * torch.cat([spread[1:2], spread[:1], -spread[:1], spread[2:-1]])
            self.candidates = points.clamp(low, high)

    def __call__(self, objective: Objective, x: Tensor, effort: Effort, followed: bool = False) -> Tensor:
        """The minimisers (B, m) for the points `x`. With `followed`, autograd can follow a Newton step back."""
        low, high, centre, secant = (like(part, x) for part in (self.low, self.high, self.centre, self.secant))
        start = centre.expand(len(x), -1)
        if effort.candidates:
            trials = like(self.candidates, x)[: effort.candidates, None].expand(-1, len(x), -1)
            start = _best(objective, trials)[0]
            secant = secant.where((start + secant >= low) & (start + secant <= high), -secant)
        slope = _slope(objective, start, followed and not effort.iterations)
        curvature = (_slope(objective, start + secant) - slope.detach()) / secant
        if effort.iterations:
            # Where the curvature is slight, a step is as long as the box is wide.
            scale = torch.maximum(curvature.abs(), slope.abs() / like(self.width, x).clamp(min=1) / 100)
            return _descend(objective, start, slope, scale.clamp(min=_tiny(x)), low, high, effort.iterations)
        best = (start - slope / curvature.clamp(min=_tiny(x))).clamp(low, high)
        return best.where((curvature > 0) | (best == low) | (best == high), start)  # else there is no minimum


def descend_from(objective: Objective, start: Tensor, low: Tensor, high: Tensor, iterations: int) -> Tensor:
    """A local minimiser near each row of `start`, for many coupled variables."""
    slope = _slope(objective, start)
    return _descend(
        objective, start, slope, slope.norm(dim=1, keepdim=True) + _tiny(start), low, high, iterations, True
    )


def _tiny(x: Tensor) -> float:
    return torch.finfo(x.dtype).tiny ** 0.5


def _slope(objective: Objective, a: Tensor, graph: bool = False) -> Tensor:
    with torch.enable_grad():
        value = objective(leaf := a.detach().clone().requires_grad_())
        if not value.requires_grad:
            return torch.zeros_like(a)
        (slope,) = torch.autograd.grad(value.sum(), leaf, create_graph=graph, materialize_grads=True)
    return slope.nan_to_num(0, 0, 0)


@torch.no_grad()
def _best(objective: Objective, trials: Tensor) -> tuple[Tensor, Tensor]:
    """Of `trials` (K, B, m), the best for each point, and its number."""
    values = objective(trials.flatten(0, 1)).nan_to_num(torch.inf, torch.inf, torch.inf)
    index = values.view(trials.shape[:2]).argmin(0)
    return trials.take_along_dim(index[None, :, None], 0)[0], index


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)


@torch.no_grad()
def _descend(
    objective: Objective,
    a: Tensor,
    slope: Tensor,
    scale: Tensor,
    low: Tensor,
    high: Tensor,
    iterations: int,
    coupled: bool = False,
) -> Tensor:
    """Projected L-BFGS from the diagonal Hessian `scale`. No step makes the objective worse.

    If the variables are strongly `coupled`, a diagonal tells little: it follows the last step, and more are kept.
    """
    lengths = torch.stack([a.new_full((1, 1), length) for length in LENGTHS])
    pairs: list[tuple[Tensor, Tensor, Tensor]] = []
    trust = torch.ones_like(a[:, :1])
    for iteration in range(iterations):
        free = ~(((a <= low) & (slope > 0)) | ((a >= high) & (slope < 0)))
        direction, shares = slope * free, []
        for move, change, inverse in reversed(pairs):
            shares.append(inverse * _dot(move, direction))
            direction = direction - shares[-1] * change * free
        direction = direction / scale
        for (move, change, inverse), share in zip(pairs, reversed(shares)):
            direction = direction + (share - inverse * _dot(change, direction)) * move * free
        moved, index = _best(objective, (a - lengths * (trust * direction)).clamp(low, high))
        if iteration + 1 < iterations:
            trust = (trust * LENGTHS[-2] / 3).where(index[:, None] == len(LENGTHS) - 1, 1.0)
            new_slope = _slope(objective, moved)
            move, change = moved - a, new_slope - slope
            bend = _dot(move, change)
            pairs = [*pairs, (move, change, (1 / bend).where(bend > _tiny(a), 0.0))]
            pairs = pairs[-(LONG_MEMORY if coupled else MEMORY) :]
            if coupled:
                scale = (_dot(change * free, change) / bend).where(bend > _tiny(a), scale).clamp(min=_tiny(a))
            slope = new_slope
        a = moved
    return a
