"""Control problems with hard dynamics: stiff wells, reflection in many coordinates, no noise, and an exit to find."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..problem import Control, Problem, Reflecting, domains
from ..problem.constants import like
from ..problem.regions import Box, Mixture, Point
from .case import Case, Survey, seeded, squared
from .grids import GridEquation

QUEUE_DISCOUNT = 0.1


def _slopes(reference: Callable[[float, Tensor], Tensor], t: float, x: Tensor) -> Tensor:
    with torch.enable_grad():
        return torch.autograd.grad(reference(t, leaf := x.detach().requires_grad_()).sum(), leaf)[0]


def ten_wells() -> Case:
    """Steering ten particles from the tops of their barriers into double wells, three of which are deep."""
    kinds = [(5.0, 3.0)] * 3 + [(1.0, 1.0)] * 7
    depth, cost = torch.tensor(kinds, dtype=torch.float64).T

    def well(depth: float, cost: float) -> GridEquation:
        """For exp(−u), which is even, and whose equation is linear."""
        return GridEquation(
            np.linspace(0, 2.5, 1001),
            1.0,
            lambda y: torch.exp(-cost * (y.square() - 1).square()),
            lambda t, y, u, du, d2u: 4 * depth * y * (1 - y.square()) * du + d2u / 2,
        )

    wells = {kind: well(*kind) for kind in set(kinds)}

    def terms(t: float, x: Tensor) -> Tensor:
        return -torch.stack([wells[kind](t, y) for kind, y in zip(kinds, x.abs().T)], 1).log()

    def reference(t: float, x: Tensor) -> Tensor:
        return terms(t, x).sum(1)

    @cache
    def halfway() -> Survey:
        """∇u is zero at the origin. Optimal paths have the law of free ones, weighted by exp(−u) in each coordinate."""
        generator, steps, x = seeded(0), 250, torch.zeros(5000, 10, dtype=torch.float64)
        for _ in range(steps):
            noise = torch.randn(x.shape, generator=generator, dtype=x.dtype)
            x = x + 4 * depth * x * (1 - x.square()) * (0.5 / steps) + noise * (0.5 / steps) ** 0.5
        chosen = torch.multinomial((-terms(0.5, x)).exp().T, 1000, replacement=True, generator=generator)
        return Survey(0.5, x.gather(0, chosen.T))

    problem = Problem(
        10,
        1.0,
        lambda x: (x.square() - 1).square() @ like(cost, x),
        drift=lambda x, a: like(depth, x) * x * (4 - 4 * x.square()) + a,
        diffusion=1.0,
        control=Control(10, lambda a: squared(a) / 2),
        region=Point(0.0),
    )
    return Case(problem, reference, policy=lambda t, x: -_slopes(reference, t, x), survey=halfway)


def queues(dim: int = 100) -> Case:
    """Parallel queues in heavy traffic, each with a rate of service to choose, at a discounted cost."""
    one = GridEquation(
        np.sinh(np.linspace(0, 6, 6001)),
        None,
        None,
        lambda t, y, u, du, d2u: 2 * y - du - du.square() / 4 + d2u / 2 - QUEUE_DISCOUNT * u,
    )

    def reference(t: float, x: Tensor) -> Tensor:
        return one(t, x).sum(-1)

    problem = Problem(
        dim,
        None,
        drift=lambda a: -a,
        diffusion=1.0,
        source=lambda u: QUEUE_DISCOUNT * u,
        control=Control(dim, lambda x, a: (2 * x + (a - 1).square()).sum(-1)),
        domain=domains.Box(0.0, math.inf),
        boundary=Reflecting(),
        region=Box(0.0, 2.0),
    )
    return Case(problem, reference, policy=lambda t, x: 1 + _slopes(reference, t, x) / 2)


def free_queues(dim: int = 10) -> Case:
    """The discounted length of parallel queues that are served at a fixed rate."""
    decay = 1 - math.sqrt(1 + 2 * QUEUE_DISCOUNT)
    problem = Problem(
        dim,
        None,
        drift=-1.0,
        diffusion=1.0,
        source=lambda x, u: QUEUE_DISCOUNT * u - x.sum(-1),
        domain=domains.Box(0.0, math.inf),
        boundary=Reflecting(),
        region=Box(0.0, 2.0),
    )
    return Case(problem, lambda t, x: (x - 1 / QUEUE_DISCOUNT - torch.exp(decay * x) / decay).sum(-1) / QUEUE_DISCOUNT)


def _clearance(span: Tensor, x: Tensor, angle: Tensor) -> Tensor:
    """The least n·(position, speed) that any control reaches after `span`, for the unit vector n at `angle`.

    The best control is −sign(n₁s + n₂) when the time s is left.
    """
    last, first = angle.sin(), angle.cos() * span + angle.sin()
    switched = (first.square() + last.square()) / (first.abs() + last.abs()).clamp(min=1e-300)
    return angle.cos() * x[:, :1] + first * x[:, 1:] - span / 2 * switched.where(first * last < 0, (first + last).abs())


def _widest(span: Tensor, x: Tensor) -> Tensor:
    """The angle of the largest clearance, which is the distance from the origin to the convex set of all ends."""
    angle, shares = torch.zeros_like(span), torch.linspace(-1, 1, 65, dtype=x.dtype)
    for zoom in range(5):
        angles = angle + math.pi / 32**zoom * shares
        angle = angles.gather(1, _clearance(span, x, angles).argmax(1, keepdim=True))
    return angle


def minimum_time() -> Case:
    """The least time in which a bounded force brings a mass near rest at the origin, without noise."""
    radius, side = 0.2, 2.0

    def reference(t: float, x: Tensor) -> Tensor:
        """A mass that has reached the disc can stay in it, so bisection finds the first time. The slope is implicit."""
        fixed = x.detach()
        span, width = fixed.new_zeros(len(x), 1), 4 + 4 * float(fixed.abs().max())
        for _ in range(40):
            later = span + (width := width / 2)
            span = later.where(_clearance(later, fixed, _widest(later, fixed)) > radius, span)
        angle = _widest(span, fixed)
        gap, closing = _clearance(span, x, angle), (angle.cos() * span + angle.sin()).abs() - angle.cos() * fixed[:, 1:]
        return (span + (gap - gap.detach()) / closing.clamp(min=1e-12))[:, 0]

    # The square without the small one that holds the disc, as four boxes that turn about it.
    corners = [torch.tensor([[radius, -radius], [side, side]], dtype=torch.float64)]
    for _ in range(3):
        corners.append(corners[-1] @ corners[-1].new_tensor([[0, 1], [-1, 0]]))
    problem = Problem(
        2,
        None,
        drift=lambda x, a: torch.cat([x[:, 1:], a], 1),
        diffusion=0.0,
        control=Control(1, 1.0, low=-1.0, high=1.0),
        domain=lambda x: radius - x.norm(dim=-1),
        boundary=0.0,
        region=Mixture([Box(ends.amin(0), ends.amax(0)) for ends in corners]),
    )
    return Case(problem, reference, policy=lambda t, x: -_slopes(reference, t, x)[:, 1:].sign())


def growth() -> Case:
    """Ramsey's model of growth, without noise. The control is the share of the output that is consumed.

    Utility has the curvature of production, so the best consumption is in proportion to the capital.
    """
    power, wear, impatience = 0.4, 0.05, 0.05
    proportion = (impatience + wear * (1 - power)) / power

    def output(x: Tensor) -> Tensor:
        return x.clamp(min=1e-6) ** power

    problem = Problem(
        1,
        None,
        drift=lambda x, a: (1 - a) * output(x) - wear * x,
        diffusion=0.0,
        source=lambda u: impatience * u,
        control=Control(1, lambda x, a: (a * output(x)) ** (1 - power) / (1 - power), 0.01, 1.0, maximise=True),
        region=Box(1.0, 14.0),
    )
    return Case(
        problem,
        lambda t, x: (x[:, 0] ** (1 - power) / (1 - power) + 1 / impatience) / proportion**power,
        policy=lambda t, x: proportion * x / output(x),
    )


CASES: dict[str, Callable[..., Case]] = {
    make.__name__.replace("_", "-"): make for make in (ten_wells, queues, free_queues, minimum_time, growth)
}
