"""Targets of the default recipe: one Newton step from the current network, at every node of a path."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..paths.field import Field, value_and_gradient
from ..paths.jet import Jet
from ..paths.mixing import FORGOTTEN
from ..paths.stencil import stencil_size
from ..paths.stepping import NODES, Stepping
from ..paths.streams import Streams
from ..paths.walker import TakeStep, Walker
from ..problem import Problem
from ..runtime import devices
from ..runtime.staging.nests import mapped

STIFF_GROWTH = 1.6
"""Where errors grow by more than this in a step, as in a shock, a target looks less far ahead, and counts less. The
product of such factors has so heavy a tail that its noise would spoil the fit everywhere else, and so feed itself."""
LEAST_WEIGHT = 1 / 8
"""A path whose weight falls below this ends at random, and else keeps this weight (Russian roulette). So every path
comes to an end, with no bias, and with a few percent more variance."""
LEAST_FADING = 0.01
"""However much it is discounted, a node keeps this weight, so that the network is never free where paths go."""
LEAST_LOSS = 0.05
"""The share of their weight that paths must have lost for a walk to be extrapolated by its own rate."""
USUAL_LENGTHS = 2
"""Short steps near a wall make a path about so many times as long as planned. No lack of time cuts those short."""
THINNING, FEWEST_ROWS = 8, 32
"""On a CPU, a batch is cut by this factor once the paths that still run fit in, down to so many rows."""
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
    fading: Tensor
    """The share of an error at each node that reaches the start, if the path is not stopped and errors do not grow."""
    du: Tensor | None = None
    """(K, B, d), as is its estimated error `du_error`; only if the field is a `Jet`."""
    du_error: Tensor | None = None
    likelihood: Tensor | None = None
    """The weight of each node, if paths are tilted. `discount` includes that of each step."""
    precision: Tensor | float = 1.0
    """Of each target, which is below one where errors grow stiffly. It does not depend on the path beyond the node."""


def _calm(factor: Tensor) -> Tensor:
    """One, unless errors grow by more than `STIFF_GROWTH`."""
    return (factor / STIFF_GROWTH).clamp(min=1) ** -3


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
    steps: int | None = None,
    average: Tensor | None = None,
    trusted: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Sweep:
    """e_k = δ_k + decay·discount_k·e_{k+1} along fresh paths, or their first `steps`. The target at k is u_θ + e_k.

    Where errors grow, `decay` is raised towards one by this `power` of the discount. If `field` is a `Jet`, the
    recursion is also differentiated in the node's position, which gives targets for ∇u. A path counts only up to its
    last node (t, x) that is `trusted`.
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
            average=average,
            explores=True,
        )
        points = x.new_empty(steps or stepping.count, *x.shape)
        for point in points:
            here, alive = walker.here, walker.running
            point.copy_(here.x.detach())
            nodes += [here] * followed
            likelihoods.append(walker.state.likelihood)
            rows.append((here.t, here.u, here.growth, alive, *walker.advance()))
    with torch.no_grad():
        times, values, growths, alive, deltas, discounts = (torch.stack(column) for column in zip(*rows))
        running = alive > 0
        last = running & ~torch.cat([running[1:], torch.zeros_like(running[:1])])
        if trusted is not None:
            stays = trusted(times[1:].flatten(), points[1:].flatten(0, 1)).view_as(times[1:])
            stays = torch.cat([torch.ones_like(stays[:1]), stays]).to(alive.dtype).cumprod(0) > 0
            alive, values, deltas, discounts = (part.where(stays, 0.0) for part in (alive, values, deltas, discounts))
            points = points.where(stays[..., None], points[0])
        deltas = deltas + (discounts * walker.terminal_mismatch()).where(last & (alive > 0), 0.0)
        # A round carries a correction back by one lookahead, so neither knots nor finer steps shorten it in time.
        decay = decay ** (NODES / stepping.count)
        errors, decays = deltas.clone(), (decay * discounts.clamp(min=1) ** power).clamp(max=1)
        if not stepping.tilted:  # a tilted step's discount holds its weight
            decays = decays * _calm(discounts**stepping.refinement)
        for k in reversed(range(len(points) - 1)):
            errors[k].addcmul_(decays[k] * discounts[k], errors[k + 1])
        ends = torch.cat([times[1:], walker.here.t[None]])
        growths = (growths * (ends - times)).nan_to_num(0, 0, 0)
        fading = (growths.cumsum(0) - growths).exp().clamp(LEAST_FADING, 1)
        paths = Sweep(times, points, values, errors, alive, discounts, deltas, walker, fading)
        paths.precision = _calm((growths * stepping.refinement).exp()).square()
        paths.likelihood = torch.stack(likelihoods) if stepping.tilted else None  # type: ignore[arg-type]
        if isinstance(field, Jet):
            paths.du = torch.stack([node.du for node in nodes]).where(alive[..., None] > 0, 0.0)
            counted = alive > 0
            if stepping.pathwise is False and field.jumps_in("terminal"):  # the step to T would miss that
                counted &= ends < (problem.horizon or math.inf)
            paths.du_error = _error_gradients(
                paths, [node.anchor for node in nodes], [row[-2:] for row in rows], decays, counted
            )
            walker.state = mapped(Tensor, walker.state, Tensor.detach)  # frees the graph
    return paths


def _error_gradients(paths: Sweep, anchors: list[Any], steps: list[Any], decays: Tensor, counted: Tensor) -> Tensor:
    """∇e_k = ∇δ_k + decay·(e_{k+1}·∇discount_k + discount_k·(∂X_{k+1}/∂X_k)ᵀ∇e_{k+1}), from the last node back."""
    gradients, rows = torch.zeros_like(paths.x), paths.x.shape[1]
    for k in reversed(range(len(anchors))):
        delta, discount = steps[k]
        pairs = [(delta, torch.ones_like(delta))]
        if k + 1 < len(anchors):
            ahead = (decays[k] * paths.discount[k])[:, None] * gradients[k + 1]
            if further := len(anchors[k + 1]) - rows:
                ahead = torch.nn.functional.pad(ahead, (0, 0, 0, further))
            pairs += [(discount, decays[k] * paths.error[k + 1]), (anchors[k + 1], ahead)]
        outputs, weights = zip(*(pair for pair in pairs if pair[0].requires_grad))
        (gradient,) = torch.autograd.grad(outputs, anchors[k], weights, retain_graph=True)
        # A function may have no slope at a kink, or at the edge of its range.
        torch.mul(gradient[:rows].nan_to_num(0, 0, 0), counted[k, :, None], out=gradients[k])
    return gradients


@dataclass
class Patience:
    """How long a walk goes on after its planned steps, for paths that have not ended."""

    lengths: float = 16
    """The most steps, in units of the planned ones."""
    seconds: float = math.inf
    """The most time, for each planned step."""
    work: int = 0
    """The steps that all walks have taken so far, times their rows; three times that where they are differentiated."""
    steps: int = 0

    def spend(self, rows: int) -> None:
        self.work, self.steps = self.work + rows, self.steps + 1

    def for_walk(self, stepping: Stepping) -> Callable[[int], bool]:
        """Tells from its steps whether a walk that begins now must give up."""
        deadline = time.perf_counter() + self.seconds * stepping.count if self.seconds < math.inf else None

        def is_over(steps: int) -> bool:
            late = deadline is not None and steps >= USUAL_LENGTHS * stepping.count and time.perf_counter() > deadline
            return late or steps >= self.lengths * stepping.count

        return is_over


class _Mark(NamedTuple):
    """Where a walk stood."""

    total: Tensor
    weight: Tensor
    """That was left, of all paths together."""
    time: Tensor


def _extrapolated(earlier: _Mark, now: _Mark, left: Tensor, discount: Tensor) -> tuple[Tensor, Tensor]:
    """The sums of a stationary walk, if it went on as it has since `earlier`; and the weight for which that is a guess.

    The rest is then a geometric series. A path that must find a wall may be caught in a well for far longer than the
    others took. But one whose own rate of `discount` is at least half of that at which weight was lost cannot be.
    """
    lost = (earlier.weight - now.weight).clamp(min=LEAST_LOSS * earlier.weight)
    is_certain = 2 * discount * (now.time - earlier.time) >= (lost / now.weight).log1p()
    return now.total + (now.total - earlier.total) * (now.weight / lost), left * ~is_certain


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
    patience: Patience | None = None,
) -> tuple[Tensor, Tensor]:
    """Samples of u − u_θ at the starts, along paths followed to their end; and the weight that never got there.

    If `field` is a `Jet`, autograd can follow the samples back to `x`. Without `jitter`, the paths keep the times
    that those of training have.
    """
    patience = patience or Patience()
    if problem.ergodic:
        return _relative_step(problem, field, stepping, t, x, streams, merge, step, patience)
    is_over = patience.for_walk(stepping)
    with torch.set_grad_enabled(isinstance(field, Jet)):
        walker = Walker(
            problem, field, stepping, t, x, streams, merge, step, jitter and bool(problem.timed_coefficients)
        )
        width = (stencil_size(problem.diffusion.noise_dim) if stepping.stencil else 1) * (
            1 + 2 * isinstance(field, Jet)
        )
        # One number decides a path's roulette, so that walks with the same noise end alike.
        luck, rows = streams.fork(4).uniform(1)[:, 0], torch.arange(len(t), device=t.device)
        total, weight, chance = torch.zeros_like(t), torch.ones_like(t), torch.ones_like(t)
        marks: list[_Mark] = []  # of a stationary walk: after 1, 2, 4, … steps, and at its end
        while True:
            delta, discount = walker.advance()
            patience.spend(len(rows) * width)
            plays = (luck < chance) & (weight != 0)
            total, weight = total.index_add(0, rows, (weight * delta / chance).where(plays, 0.0)), weight * discount
            if problem.horizon is None or walker.steps >= stepping.count:
                size = walker.state.alive if stepping.tilted else weight.detach().abs()
                chance = chance.minimum(size / LEAST_WEIGHT).where(plays & (size > 0), chance)
            share = (weight / chance).where(plays & (luck < chance), 0.0)
            left = share.detach().abs() * (walker.running > 0)
            running = int((left > 0).sum())
            ends, fewer = not running or is_over(walker.steps), len(rows) // THINNING
            if problem.horizon is None and (ends or walker.steps & (walker.steps - 1) == 0):
                marks.append(_Mark(total, left.sum(), (left * walker.here.t).sum() / left.sum()))
            if ends and running and len(marks) > 2:
                total, left = _extrapolated(marks[-3], marks[-1], left, -walker.here.growth.detach())
            if ends or (max(running, FEWEST_ROWS) <= fewer and not devices.is_gpu(t.device)):
                total = total.index_add(0, rows, (share * walker.terminal_mismatch()).where(share != 0, 0.0))
                if ends:
                    return total, torch.zeros_like(t).index_add(0, rows, left)
                kept = left.topk(fewer).indices
                walker.keep(kept)
                rows, luck, chance, weight = (part[kept] for part in (rows, luck, chance, weight * (left > 0)))


def _relative_step(
    problem: Problem,
    field: Field,
    stepping: Stepping,
    t: Tensor,
    x: Tensor,
    streams: Streams,
    merge: int,
    step: TakeStep | None,
    patience: Patience,
) -> tuple[Tensor, Tensor]:
    """`newton_step` for an ergodic problem, whose u is taken to have the network's mean over the region.

    Each path is paired with one from a random point of the region, with the same noise. Once both have forgotten their
    starts, the errors where they stand have one mean, and cancel. What a lack of time leaves unforgotten is returned.
    """
    steps, done = math.ceil(stepping.mixing * stepping.count), 0
    is_over, total = replace(patience, lengths=stepping.mixing).for_walk(stepping), torch.zeros_like(t)
    with torch.set_grad_enabled(isinstance(field, Jet)):
        others = streams.fork(8).each(problem.region.draw, streams.blank(problem.dim))
        own, other = (Walker(problem, field, stepping, t, start, streams, merge, step) for start in (x, others))
        while not is_over(done):
            total, done = total + own.advance()[0] - other.advance()[0], done + 1
            patience.spend(2 * len(t))
    return total, torch.full_like(t, max(0.0, FORGOTTEN ** (done / steps) - FORGOTTEN))


def newton_gradient(
    problem: Problem,
    field: Field,
    stepping: Stepping,
    t: Tensor,
    x: Tensor,
    streams: Streams,
    scale: Tensor,
    step: TakeStep | None = None,
    patience: Patience | None = None,
    merge: int = 1,
    followed: TakeStep | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """`newton_step`, and samples of ∇u − ∇u_θ. `scale` is the size of each coordinate, and
    `followed` a step that can be differentiated.

    Where differentiating a path would be biased, two paths with the same noise start a little apart, in a random
    direction. That is about √d times as noisy.
    """
    if stepping.pathwise:
        jet, leaf = Jet(partial(value_and_gradient, field), scale), x.detach().requires_grad_()
        error, left = newton_step(problem, jet, stepping, t, leaf, streams, merge, step=followed, patience=patience)
        return error.detach(), left, torch.autograd.grad(error, leaf, torch.ones_like(error))[0].nan_to_num(0, 0, 0)
    move = streams.fork(5).normal(problem.dim).sign() * scale * (BUMP / problem.dim**0.5)
    (error, left), (up, _), (down, _) = (
        newton_step(problem, field, stepping, t, x + side * move, streams, merge, step=step, patience=patience)
        for side in (0, 1, -1)
    )
    return error, left, (up - down)[:, None] / (2 * move)
