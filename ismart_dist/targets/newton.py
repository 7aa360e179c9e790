"""Targets of the default recipe: one Newton step from the current network, at every node of a path."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..paths.field import Field, value_and_gradient
from ..paths.jet import Jet
from ..paths.stepping import NODES, Stepping
from ..paths.streams import Streams
from ..paths.walker import TakeStep, Walker
from ..problem import Problem
from ..runtime.private import tree_map_only

STIFF_GROWTH = 1.6
"""Where errors grow by more than this in a step, as in a shock, a target looks less far ahead. The product of such
factors has so heavy a tail that its noise would spoil the fit everywhere else."""
UNFOLLOWED = 0.04
"""The share of paths that need not reach an end. It takes about that share off the estimate of the error."""
BUMP = 0.1
"""The length of a central difference of the error, in units of the coordinates' sizes."""


@dataclass
class Sweep:
    """Nodes (K, B), the starts first, with the network's value and its estimated error at each."""

    t: Tensor
    x: Tensor
    u: Tensor
    error: Tensor
    alive: Tensor
    discount: Tensor
    delta: Tensor
    walker: Walker
    du: Tensor | None = None
    """(K, B, d), as is its estimated error `du_error`; only if the field is a `Jet`."""
    du_error: Tensor | None = None
    likelihood: Tensor | None = None
    """The weight of each node, if paths are tilted. `discount` includes that of each step."""


def draw_starts(problem: Problem, streams: Streams) -> tuple[Tensor, Tensor]:
    """Points of the region at random times. Early times get more: no path from elsewhere passes them."""
    x = streams.each(problem.region.draw, streams.blank(problem.dim))
    share = (1.15 * streams.uniform(1)[:, 0] - 0.15).clamp(min=0) ** 1.25
    return share * (problem.horizon or 0.0), x


def sweep(
    problem: Problem,
    field: Field,
    stepping: Stepping,
    t: Tensor,
    x: Tensor,
    streams: Streams,
    decay: float | Tensor = 1.0,
    step: TakeStep | None = None,
    power: float | Tensor = 0.0,
    continuation: Tensor | None = None,
) -> Sweep:
    """e_k = δ_k + decay·discount_k·e_{k+1} along fresh paths. The target at node k is u_θ + e_k.

    Where errors grow, `decay` is raised towards one by this `power` of the discount. If `field` is a `Jet`, the
    recursion is also differentiated in the node's position, which gives targets for ∇u.
    """
    nodes, rows, likelihoods, followed = [], [], [], isinstance(field, Jet)
    with torch.set_grad_enabled(followed):
        walker = Walker(
            problem,
            field,
            stepping,
            t,
            x.detach().requires_grad_(followed),
            streams,
            step=step,
            continuation=continuation,
        )
        points = x.new_empty(stepping.count, *x.shape)
        for point in points:
            here, alive = walker.here, walker.running
            point.copy_(here.x.detach())
            nodes += [here] * followed
            likelihoods.append(walker.state.likelihood)
            rows.append((here.t, here.u, alive, *walker.advance()))
    with torch.no_grad():
        times, values, alive, deltas, discounts = (torch.stack(column) for column in zip(*rows))
        running = alive > 0
        last = running & ~torch.cat([running[1:], torch.zeros_like(running[:1])])
        deltas = deltas + last * discounts * walker.terminal_mismatch()
        # A round carries a correction back by one lookahead, so neither knots nor finer steps shorten it in time.
        # But a choice to stop before T turns the noise of a long lookahead into value.
        stops = problem.obstacle is not None and problem.horizon is not None
        decay = decay ** ((stepping.graded if stops else NODES) / stepping.count)
        errors, decays = deltas.clone(), (decay * discounts.clamp(min=1) ** power).clamp(max=1)
        if not stepping.tilted:  # a tilted step's discount holds its weight
            decays = decays / (discounts**stepping.refinement / STIFF_GROWTH).clamp(min=1) ** 3
        for k in reversed(range(stepping.count - 1)):
            errors[k].addcmul_(decays[k] * discounts[k], errors[k + 1])
        paths = Sweep(times, points, values, errors, alive, discounts, deltas, walker)
        paths.likelihood = torch.stack(likelihoods) if stepping.tilted else None  # type: ignore[arg-type]
        if followed:
            paths.du = torch.stack([node.du for node in nodes])
            paths.du_error = _error_gradients(paths, [node.anchor for node in nodes], [row[3:] for row in rows], decays)
            walker.state = tree_map_only(Tensor, Tensor.detach, walker.state)  # frees the graph
    return paths


def _error_gradients(paths: Sweep, anchors: list[Any], steps: list[Any], decays: Tensor) -> Tensor:
    """∇e_k = ∇δ_k + decay·(e_{k+1}·∇discount_k + discount_k·(∂X_{k+1}/∂X_k)ᵀ∇e_{k+1}), from the last node back."""
    gradients = torch.zeros_like(paths.x)
    for k in reversed(range(len(anchors))):
        delta, discount = steps[k]
        pairs = [(delta, torch.ones_like(delta))]
        if k + 1 < len(anchors):
            ahead = (decays[k] * paths.discount[k])[:, None] * gradients[k + 1]
            pairs += [(discount, decays[k] * paths.error[k + 1]), (anchors[k + 1], ahead)]
        outputs, weights = zip(*(pair for pair in pairs if pair[0].requires_grad))
        (gradient,) = torch.autograd.grad(outputs, anchors[k], weights, retain_graph=True)
        # A function may have no slope at a kink, or at the edge of its range.
        torch.mul(gradient.nan_to_num(0, 0, 0), paths.alive[k, :, None] > 0, out=gradients[k])
    return gradients


def newton_step(
    problem: Problem,
    field: Field,
    stepping: Stepping,
    t: Tensor,
    x: Tensor,
    streams: Streams,
    merge: int = 1,
    jitter: bool = True,
    step: TakeStep | None = None,
) -> tuple[Tensor, Tensor]:
    """Samples of u − u_θ at the starts, along paths followed to their end; and the weight left unfollowed.

    If `field` is a `Jet`, autograd can follow the samples back to `x`. Without `jitter`, the paths keep the times
    that those of training have.
    """
    with torch.set_grad_enabled(isinstance(field, Jet)):
        walker = Walker(
            problem, field, stepping, t, x, streams, merge, step, jitter and bool(problem.timed_coefficients)
        )
        total, weight = torch.zeros_like(t), torch.ones_like(t)
        left, most = weight, stepping.count * (4 if problem.horizon is None else 16)
        while walker.steps < most and (walker.running if stepping.tilted else left).mean() > UNFOLLOWED:
            if walker.steps == most // 2:
                midway = total, left.mean()
            delta, discount = walker.advance()
            total, weight = total + weight * delta, weight * discount
            left = weight.detach().abs() * (walker.running > 0)
        if walker.steps == most:  # the rest goes on as the second half did, a geometric series
            total = total + (total - midway[0]) * (left.mean() / (midway[1] - left.mean()).clamp(min=0.05 * midway[1]))
        return total + weight * walker.terminal_mismatch(), left


def newton_gradient(
    problem: Problem,
    field: Field,
    stepping: Stepping,
    t: Tensor,
    x: Tensor,
    streams: Streams,
    scale: Tensor,
    step: TakeStep | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """`newton_step`, and samples of ∇u − ∇u_θ. `scale` is the size of each coordinate.

    Where differentiating a path would be biased, two paths with the same noise start a little apart, in a random
    direction. That is about √d times as noisy.
    """
    if stepping.pathwise:
        jet, leaf = Jet(partial(value_and_gradient, field), scale), x.detach().requires_grad_()
        error, left = newton_step(problem, jet, stepping, t, leaf, streams)
        return error.detach(), left, torch.autograd.grad(error, leaf, torch.ones_like(error))[0].nan_to_num(0, 0, 0)
    move = streams.fork(5).normal(problem.dim).sign() * scale * (BUMP / problem.dim**0.5)
    (up, left), (down, _) = (
        newton_step(problem, field, stepping, t, x + side * move, streams, step=step) for side in (1, -1)
    )
    return newton_step(problem, field, stepping, t, x, streams, step=step)[0], left, (up - down)[:, None] / (2 * move)
