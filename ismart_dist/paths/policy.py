"""The feedback of a control problem: the best control for the present guess of the solution."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem
from ..problem.constants import like
from ..problem.control import ControlLaw, Stakes
from ..problem.domains import Bounded
from .field import Field, evened, scale_of, value_and_gradient
from .jumps import value_after_jumps
from .stencil import orthonormal

REACH = 0.1
"""The length of a difference of ∇u, in units of a coordinate's size. It spans the ripples of a network."""
MOST_COLUMNS = 16
"""With more controlled coordinates and a diagonal σ, the diagonal of ∇²u is estimated from a few products."""
RUNAWAY_REACH = 1 / 16
"""Where ∇u has the wrong sign there may be no best control, as for consumption. A short move then flattens u, which
mends that sign. A long one would copy a distant value, and spread the fault."""
SKETCH = 2
"""The rank of ∇²u that such an estimate takes exactly."""


class Choice(NamedTuple):
    action: Tensor
    hessian: Tensor | None
    gains: Tensor | None
    """Both as in `Stakes`."""
    pull: Tensor
    """What the action adds to the drift, (B, d)."""
    speed: Tensor
    spread: Tensor
    """The `evened` norm of that, and about that of what it adds to σ, (B,)."""
    reach: Tensor
    """The share of the longest move that it is trusted with, (B,)."""


def choose(problem: Problem, field: Field, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Choice:
    assert problem.control is not None
    stakes = stakes_at(problem, field, t, x, u, du)
    return choice_of(problem, field, t, x, problem.control.best(t, x, stakes), stakes)


def stakes_at(problem: Problem, field: Field, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Stakes:
    law = problem.control
    assert law is not None
    hessian = controlled_hessian(law, field, t, x.detach(), problem.walls) if len(law.rows) else None
    gains = [value_after_jumps(problem, field, t, x, kind.representatives(t, x)).mean(0) - u for kind in law.jumps]
    return Stakes(du, hessian, u, torch.stack(gains, 1) if gains else None)


def choice_of(problem: Problem, field: Field, t: Tensor, x: Tensor, action: Tensor, stakes: Stakes) -> Choice:
    assert problem.control is not None
    spread = torch.zeros_like(t)
    with torch.no_grad():
        pull = problem.mu(t, x, a=action) - problem.mu(t, x)
        if stakes.hessian is not None:
            noise = x.new_ones(len(x), problem.diffusion.noise_dim)
            steered, free = (problem.diffusion.at(t, x, None, a)(noise) for a in (action, None))
            spread = evened(field, steered - free).norm(dim=1)
        reach = torch.where(problem.control.ran_away(action), RUNAWAY_REACH, 1.0).to(t)
    return Choice(action, stakes.hessian, stakes.gains, pull, evened(field, pull).norm(dim=1), spread, reach)


def trusted_share(choice: Choice, h: Tensor, longest_move: float) -> Tensor:
    """The share of the action, counted from the centre of its bounds, that moves a path by `longest_move` at most."""
    move = choice.speed * h + choice.spread * h.sqrt()
    return (longest_move * choice.reach / (move + torch.finfo(h.dtype).tiny ** 0.5)).clamp(max=1.0).nan_to_num(0.0)


@torch.no_grad()
def controlled_hessian(law: ControlLaw, field: Field, t: Tensor, x: Tensor, walls: Bounded | None = None) -> Tensor:
    """What the best control needs of ∇²u, from differences of ∇u. Nothing trains u beyond the `walls`."""
    scale = scale_of(field, x)

    def times(directions: Tensor) -> Tensor:
        """S∇²uS·v for directions v (B, k, d), where S = diag(scale)."""
        step = REACH / directions.abs().amax(2, keepdim=True).clamp(min=1e-12)
        step = torch.minimum(step, 5 * REACH / directions.norm(dim=2, keepdim=True).clamp(min=1e-12))
        move = directions * step * scale
        points = torch.cat([x[:, None] + move, x[:, None] - move], 1)
        if walls is not None:  # both ends move in by as much as either lies outside
            flat = points.flatten(0, 1)
            inward = ((walls.project(flat) - flat) * (walls.distance(flat) > 0)[:, None]).view_as(points)
            points = points + inward + inward.roll(move.shape[1], 1)
        slopes = value_and_gradient(field, t.repeat_interleave(points.shape[1]), points.flatten(0, 1))[1].detach()
        up, down = slopes.view_as(points).chunk(2, 1)
        return (up - down) * scale / (2 * step)

    rows, dim = like(law.rows, x), x.shape[1]
    if law.diffusion.is_diagonal and len(rows) > MOST_COLUMNS:
        return _diagonal(times, x) / scale.square()
    units = (rows[:, None] == torch.arange(dim, device=x.device)).to(x)
    found = times(units.expand(len(x), -1, -1)) / (scale * scale[rows, None])
    return (found * units).sum(1) if law.diffusion.is_diagonal else found


def _diagonal(times: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The diagonal of a symmetric matrix from its products, by Diag++ (Baston and Nakatsukasa, 2022).

    The part in its leading directions is taken exactly, and the rest from vectors of signs. In high dimension u
    mostly is a function of a few directions plus a sum of functions of one coordinate, and for those this is exact.
    """
    index = torch.arange(1, x.shape[1] + 1, dtype=x.dtype, device=x.device)
    ones = torch.ones_like(index)
    signs = torch.stack([ones, *((index.square() * k).sin().sign() for k in range(1, SKETCH))]).expand(len(x), -1, -1)
    sketch = times(signs)
    basis = orthonormal(sketch.unbind(1)).transpose(0, 1)
    images = times(basis)
    rest = sketch - (signs @ basis.mT) @ images  # the matrix times the part of each probe outside the basis
    return (basis * images).sum(1) + (signs * rest)[:, 1:].mean(1)
