"""Second derivatives of a network in x."""

import torch
from torch import Tensor, nn

from ..errors import InputError
from ..paths.field import slopes, value_and_gradient
from ..problem import Problem
from .sizing import rows_at_once
from .value import Value

MOST_ENTRIES = 2**28
HISTOGRAM_STEP = 0.15
"""In units of a coordinate's size: several bins of a `Histogram`, which is linear within each."""


def hessian(problem: Problem, network: nn.Module, t: Tensor, x: Tensor, diagonal: bool) -> Tensor:
    """Column k is a derivative of ∇u along coordinate k. All pairs of a point and a coordinate are batched."""
    (count, width), dim = x.shape, problem.moving
    if not diagonal and count * dim * dim > MOST_ENTRIES:
        raise InputError(
            f"The Hessians at {count:,} points in d = {dim:,} have more than {MOST_ENTRIES:,} entries. "
            "Ask for fewer points, or for diagonal=True."
        )
    columns = [x.new_empty(0) if diagonal else x.new_empty(0, dim)]
    for pairs in torch.arange(count * dim, device=x.device).split(max(1, rows_at_once(problem, network) // 2)):
        point, unit = pairs // dim, nn.functional.one_hot(pairs % dim, width).to(x)
        column = _along(Value(problem, network), t.detach()[point], x.detach()[point], unit)
        columns.append((column * unit).sum(1) if diagonal else column[:, :dim])
    if diagonal:
        return torch.cat(columns).view(count, dim)
    whole = torch.cat(columns).view(count, dim, dim)
    return (whole + whole.mT) / 2


@torch.enable_grad()
def _along(value: Value, t: Tensor, x: Tensor, unit: Tensor) -> Tensor:
    if getattr(value.network, "histogram", None) is not None:
        step = (HISTOGRAM_STEP * value.network.scale * unit).sum(1, keepdim=True)
        up, down = (value_and_gradient(value, t, x + side * step * unit)[1] for side in (1, -1))
        return (up - down) / (2 * step)
    (gradient,) = slopes(value(t, x.requires_grad_()), x, graph=True)
    return slopes((gradient * unit).sum(1), x)[0]
