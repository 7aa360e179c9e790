"""The committor of Müller's potential with ripples, after Khoo, Lu and Ying; its reference is by finite volumes."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import scipy
import torch
from torch import Tensor

from ..errors import InputError
from ..problem import Problem
from ..problem.constants import like
from ..problem.regions import Points
from .case import Case, Survey, seeded

MULLER = torch.tensor(
    [
        [-200, -100, -170, 15],
        [-1, -1, -6.5, 0.7],
        [0, 0, 11, 0.6],
        [-10, -10, -6.5, 0.7],
        [1, 0, -0.5, -1],
        [0, 0.5, 1.5, 1],
    ],
    dtype=torch.float64,
)
"""For each of four Gaussians: its height, the factors on Δx², ΔxΔy and Δy², and its centre."""
RIPPLE, WAVE_NUMBER = 9.0, 10 * math.pi
DISCS, RADIUS = torch.tensor([[-0.558, 1.441], [0.623, 0.028]], dtype=torch.float64), 0.1
"""u is 0 on the first and 1 on the second."""
STIFF, STIFFNESS = 8, 400.0
"""So many further coordinates have the potential ½·STIFFNESS·x²."""
PLANE = ((-3.0, 1.5), (-1.0, 3.0))
COLDEST, HOTTEST = 5.0, 50.0
"""Between these, the plane holds the Gibbs law and the cells resolve it."""
HEADROOM = 14.0
"""Cells are left out whose potential is this many kT above the highest pass, which is near −40."""
SPACING = 0.004


def _gaussians(x: Tensor) -> tuple[Tensor, Tensor]:
    """The four terms, (B, 4), and the gradients of their exponents, (B, 2, 4)."""
    height, xx, xy, yy, across, up = like(MULLER, x)
    dx, dy = x[:, :1] - across, x[:, 1:2] - up
    slopes = torch.stack([2 * xx * dx + xy * dy, xy * dx + 2 * yy * dy], 1)
    return height * torch.exp(xx * dx**2 + xy * dx * dy + yy * dy**2), slopes


def potential(x: Tensor) -> Tensor:
    """Of the first two coordinates."""
    return _gaussians(x)[0].sum(1) + RIPPLE * torch.sin(WAVE_NUMBER * x[:, :2]).prod(1)


def force(x: Tensor) -> Tensor:
    (terms, slopes), angle = _gaussians(x), WAVE_NUMBER * x[:, :2]
    plane = (terms[:, None] * slopes).sum(2) + RIPPLE * WAVE_NUMBER * angle.cos() * angle.sin().flip(1)
    return -torch.cat([plane, STIFFNESS * x[:, 2:]], 1)


def _gaps(x: Tensor) -> Tensor:
    """(B, 2): the distance from each disc, negative inside it."""
    return (x[:, None, :2] - like(DISCS, x)).norm(dim=-1) - RADIUS


def _nodes(spacing: float) -> tuple[list[np.ndarray], Tensor]:
    lines = [np.arange(low, high, spacing) for low, high in PLANE]
    return lines, torch.cartesian_prod(*map(torch.from_numpy, lines))


@cache
def committor(temperature: float, spacing: float = SPACING) -> Callable[[Tensor], Tensor]:
    """∇·(exp(−V/kT)∇u) = 0. A link that ends in a disc is cut short at its rim, which keeps second order."""
    lines, nodes = _nodes(spacing)
    gap, disc = (part.numpy() for part in _gaps(nodes).min(1))
    free = (potential(nodes).numpy() < HEADROOM * temperature - 40) & (gap > 1e-9)
    own, shape = np.flatnonzero(free), tuple(map(len, lines))
    number, links, right, total = np.cumsum(free) - 1, [], np.zeros(len(own)), np.zeros(len(own))
    for step in (1, -1, shape[1], -shape[1]):
        other = (own + step) % len(free)
        is_near = (nodes[own] - nodes[other]).norm(dim=1).numpy() < 2 * spacing
        is_free, is_rim = free[other] & is_near, gap[other] <= 1e-9
        reach = np.divide(gap[own], gap[own] - gap[other], out=np.ones(len(own)), where=is_rim)
        middle = nodes[own].lerp(nodes[other], torch.from_numpy(reach * is_near)[:, None] / 2)
        weight = torch.exp((potential(nodes[own]) - potential(middle)) / temperature).numpy() / reach
        total += weight * (is_free | is_rim)
        right += weight * is_rim * disc[other]
        links.append((-weight[is_free], np.flatnonzero(is_free), number[other[is_free]]))
    weights, rows, columns = map(np.concatenate, zip(*links))
    matrix = scipy.sparse.csc_matrix((weights, (rows, columns)), (len(own),) * 2) + scipy.sparse.diags(total + 1e-300)
    u = np.zeros(len(free))
    u[own] = scipy.sparse.linalg.spsolve(matrix.tocsc(), right, permc_spec="MMD_AT_PLUS_A")

    # The spline needs values everywhere. In a disc, u goes on with the slope that it has just outside.
    lacking = ~(free & (gap > spacing / 4)).reshape(shape)
    nearest = scipy.ndimage.distance_transform_edt(lacking, return_distances=False, return_indices=True)
    nearest = np.ravel_multi_index(tuple(nearest), shape).ravel()
    u = np.where(gap > spacing / 4, u[nearest], disc + (u[nearest] - disc) * gap / gap[nearest])
    surface = scipy.interpolate.RectBivariateSpline(*lines, u.reshape(shape))

    def values(x: Tensor) -> Tensor:
        across, up = x[:, :2].detach().numpy().T
        value, *slopes = (torch.from_numpy(surface.ev(across, up, *order)) for order in ((0, 0), (1, 0), (0, 1)))
        return value + (torch.stack(slopes, 1) * (x - x.detach())[:, :2]).sum(1)  # so that autograd finds ∇u

    return values


def _gibbs(count: int, temperature: float, stiff_temperature: float) -> Tensor:
    """Up to `count` points of the Gibbs law outside the discs, where the stiff coordinates have their own kT."""
    generator, spacing = seeded(0), 0.01
    nodes = _nodes(spacing)[1]
    chosen = torch.multinomial((-potential(nodes) / temperature).softmax(0), count, True, generator=generator)
    plane = nodes[chosen] + spacing * (torch.rand(count, 2, generator=generator, dtype=nodes.dtype) - 0.5)
    stiff = torch.randn(count, STIFF, generator=generator, dtype=nodes.dtype) * (stiff_temperature / STIFFNESS) ** 0.5
    return torch.cat([plane, stiff], 1)[_gaps(plane).amin(1) > 0]


def committor_rugged(kT: float = 40.0) -> Case:
    """The chance of reaching one well of a rugged landscape before another, over the Gibbs law."""
    if not COLDEST <= kT <= HOTTEST:
        raise InputError(f"committor-rugged has a reference for `problem.kT` from {COLDEST:g} to {HOTTEST:g} only.")

    def passes() -> Survey:
        """In the cold, ∇u lies on the passes, which a plain sample of the region hardly sees."""
        x = _gibbs(20_000, warm := max(kT, 25.0), kT)
        return Survey(0.0, x, (potential(x) * (1 / warm - 1 / kT)).softmax(0))

    problem = Problem(
        2 + STIFF,
        None,
        drift=force,
        diffusion=(2 * kT) ** 0.5,
        domain=lambda x: -_gaps(x).amin(1),
        boundary=lambda x: (x[:, 0] > 0).to(x.dtype),
        region=Points(_gibbs(100_000, kT, kT)),
    )
    return Case(problem, lambda t, x: committor(kT)(x), survey=passes)
