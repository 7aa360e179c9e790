"""The error of a network, estimated without a reference: one Newton step by Monte Carlo."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..paths.linearise import hamiltonian, linearise
from ..paths.staged import Staged
from ..paths.stepping import Stepping
from ..paths.streams import Key, Streams
from ..problem import Problem
from ..problem.continuity import has_pathwise_gradient
from ..problem.probing import fixed_normals
from ..runtime import Block, Grid, Stager, Threads
from ..targets.newton import newton_gradient, newton_step
from .sizing import copies, rows_at_once
from .value import stopping_gain

MOST_WORK = 2e9
"""About two minutes on two cores."""
ORDER_DOUBT = 0.7
"""Extrapolation takes the order to be two. If it is one, as at a wall, 0.67 of the bias is left; if a half, 2.1."""
FEWEST_POINTS = 16
"""Fewer say little about a region, since most of an error often lies in a small part of it."""


@dataclass(frozen=True)
class Verification:
    """Each field but `paths` has one entry per point."""

    error: Any
    """The estimate of u − u_θ."""
    stderr: Any
    """Its standard error: the Monte Carlo noise, and what may be left by the time step and by a single Newton step."""
    value: Any
    """The corrected value, u_θ + error."""
    bias: Any
    """The change from halving the time step. `error` is extrapolated by a third of it."""
    reliable: Any
    """False where the network is too poor, or the paths too short, for the estimate to hold."""
    paths: int
    gradient: Any = None
    """The corrected ∇u as (B, d), if it was asked for."""
    gradient_stderr: Any = None


def _moments(count: Tensor, total: Tensor, square: Tensor) -> tuple[Tensor, Tensor]:
    return total / count, ((square - total.square() / count).clamp(min=0) / (count * (count - 1))).sqrt()


def folded(vectors: Tensor, width: int) -> Tensor:
    """Rows of `width` signed sums of the entries, which have about the lengths of the rows of `vectors`."""
    rows, dim = vectors.shape
    if dim <= width:
        return vectors
    signed = vectors * fixed_normals(0, dim).sign().to(vectors)
    return nn.functional.pad(signed, (0, -dim % width)).view(rows, -1, width).sum(1)


class Tally:
    """Running sums at fixed points, over pairs of paths: one of the training's steps and one of half those."""

    def __init__(
        self,
        problem: Problem,
        network: nn.Module,
        stepping: Stepping,
        t: Tensor,
        x: Tensor,
        stager: Stager | Staged,
        columns: int = 0,
        jitter: bool = True,
    ) -> None:
        """With `columns`, it also sums the error of ∇u: whole if that is d, and else `folded`.

        A tally that is to measure the bias of training's own time steps has no `jitter`.
        """
        if columns and stepping.pathwise is None:
            stepping = replace(stepping, pathwise=_pathwise_near(problem, network))
        self.jitter = jitter
        self.problem, self.network, self.stepping, self.t, self.x = problem, network, stepping, t, x
        self._staged = stager if isinstance(stager, Staged) else Staged(problem, network, lambda: stepping, stager)
        self.sums = torch.zeros(7, len(t), dtype=torch.float64)
        self.slopes = torch.zeros(2, len(t), columns, dtype=torch.float64)

    def add(self, block: Block, key: Key, gradient: bool = True) -> None:
        """Without `gradient`, the paths add to the sums for u alone, at a third of the cost."""
        points = slice(block.first_start, block.first_start + block.starts)
        t, x = (whole[points].repeat_interleave(block.paths, 0) for whole in (self.t, self.x))
        problem, field, step, stepping = self.problem, self._staged.field, self._staged.step, self.stepping
        streams = Streams(key, [(block.index, block.rows)], x)
        if width := gradient * self.slopes.shape[2]:
            fine, left, slope = newton_gradient(problem, field, stepping.refined(2), t, x, streams, self._scale, step)
            slope = folded(slope[:, : problem.moving], width).double().view(block.starts, block.paths, width)
            self.slopes[:, points] += torch.stack([slope.sum(1), slope.square().sum(1)]).cpu()
        else:
            fine, left = newton_step(problem, field, stepping.refined(2), t, x, streams, 1, self.jitter, step)
        bias = fine - newton_step(problem, field, stepping, t, x, streams, 2, self.jitter, step)[0]
        error, bias, one = (fine + bias / 3).double(), bias.double(), torch.ones_like(left).double()
        columns = torch.stack([one, error, error.square(), bias, bias.square(), left.double(), one * bool(width)])
        self.sums[:, points] += columns.view(7, block.starts, block.paths).sum(2).cpu()

    @property
    def _scale(self) -> Tensor:
        return self.network.get_buffer("normalisation.scale")

    @property
    def paths(self) -> int:
        return int(self.sums[0].min())

    def error(self) -> tuple[Tensor, Tensor]:
        """The mean and its standard error."""
        mean, stderr = _moments(*self.sums[:3])
        if self.problem.obstacle is None:
            return mean, stderr
        # The paths correct the value of going on, and u is the better of that and the payoff.
        sign, gain = self.problem.obstacle.sign, self._stopping_gain()
        return sign * (gain.maximum(sign * mean) - gain.clamp(min=0)), stderr * (sign * mean + 2 * stderr > gain)

    @torch.no_grad()
    def _stopping_gain(self) -> Tensor:
        return stopping_gain(self.problem, self.t, self.x, self.network(self.t, self.x)).cpu().double()

    def bias(self) -> tuple[Tensor, Tensor]:
        mean, stderr = _moments(self.sums[0], *self.sums[3:5])
        return mean * self._goes_on(), stderr * self._goes_on()

    def step_doubt(self) -> Tensor:
        """What extrapolation may leave of the time step's bias, as a standard error."""
        mean, stderr = self.bias()
        return ORDER_DOUBT * (mean.square() - stderr.square()).clamp(min=0).sqrt()

    def _goes_on(self) -> Tensor:
        return torch.ones(len(self.t)) if self.problem.obstacle is None else self._stopping_gain() <= 0

    def gradient_error(self) -> tuple[Tensor, Tensor]:
        mean, stderr = _moments(self.sums[6, :, None], *self.slopes)
        return mean * self._goes_on()[:, None], stderr * self._goes_on()[:, None]

    def reliable(self) -> Tensor:
        """Whether the terms that a Newton step drops are small beside the error that it finds."""
        error = self.error()[0]
        size = error.abs().maximum(error.nan_to_num(0.0).square().mean().sqrt())
        small = self.remainder() <= 0.5 * size + 2e-3 * self.stepping.value_scale
        return small & (self.sums[5] / self.sums[0] < 0.6)

    @torch.no_grad()
    def remainder(self) -> Tensor:
        """About the size of the terms that a Newton step drops."""
        error, stderr = self.error()
        rows, pieces = rows_at_once(self.problem, self.network), []
        # The noise of the time step shows in the bias. What is left comes from the error of ∇u.
        spread = ((stderr.square() - 10 / 9 * self.bias()[1].square()).clamp(min=0) * self.sums[0]).sqrt()
        for parts in zip(*(whole.split(rows) for whole in (self.t, self.x, error, spread))):
            pieces.append(self._remainder(*(part.to(self.x) for part in parts)).cpu())
        return torch.cat(pieces).double()

    def _remainder(self, t: Tensor, x: Tensor, error: Tensor, spread: Tensor) -> Tensor:
        """A second difference of H over errors of the size found. The spread of paths gives that of ∇u."""
        problem, here = self.problem, linearise(self.problem, self.network, t, x)
        span = self.stepping.span / 3 + 0 * t if problem.horizon is None else (problem.horizon - t).clamp(min=1e-9)
        direction = Streams((0,), [(0, len(t))], x).normal(problem.dim)
        variance = problem.diffusion.variance_along(problem.diffusion.at(t, x, here.u), direction)
        nudge = direction * (spread / (variance * span).sqrt()).nan_to_num(0, 0, 0)[:, None]
        up, down = (hamiltonian(problem, t, x, here.u + s * error, here.du + s * nudge) for s in (1, -1))
        remainder = span * (up + down - 2 * here.hamiltonian).abs() / 2
        if problem.diffusion.uses("u"):
            remainder = remainder + error.square() / self.stepping.value_scale
        return remainder


def follow_until_clear(tally: Tally, key: Key, paths: int | None) -> None:
    """Follow `paths` from each point; or add paths until the noise is a third of the error.

    Past a tenth of MOST_WORK, a noise of 0.6 times the error will do.
    """
    problem, points, stepping = tally.problem, len(tally.t), tally.stepping
    cost = (problem.dim + 100) * stepping.count * (3 + stepping.substeps) * (1 if problem.walls is None else 2)
    gradient = bool(tally.slopes.numel())
    cost *= 1 + gradient
    most = paths or int(MOST_WORK / (cost * points * copies(problem, stepping)))
    more = paths or max(16, min(256, 4096 // points, most))
    bar = tqdm(desc="verify", unit=" paths", unit_scale=True, delay=5, leave=False, disable=None)
    with Threads(tally.x.device) as threads, bar:
        while more > 0:
            batch_key = (*key, tally.paths)
            for block in Grid(points, more, rows_at_once(problem, tally.network, stepping, gradient)).blocks:
                threads.review()
                tally.add(block, batch_key)
                bar.update(block.rows)
            sizes = [[part.nan_to_num(0.0).norm() for part in pair] for pair in (tally.error(), tally.gradient_error())]
            if all(stderr <= error * (1 / 3 if tally.paths < most / 10 else 0.6) for error, stderr in sizes):
                return
            more = min(tally.paths, most - tally.paths)


def _pathwise_near(problem: Problem, network: nn.Module) -> bool:
    """`Stepping.pathwise` for a solution stored without it, from the cloud that its normalisation describes."""
    x = problem.region.sample(max(2, min(256, 2**16 // problem.dim)), problem.dim, dtype=torch.float64)
    ends = x + 2 * network.get_buffer("normalisation.scale").cpu() * fixed_normals(0, *x.shape)
    return has_pathwise_gradient(problem, torch.linspace(0, problem.horizon or 0.0, len(x)), x, ends)
