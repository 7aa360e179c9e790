"""Running sums of Newton samples at fixed points: what `verify` and a run's own estimate stand on."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor, nn

from ..paths.staged import Staged
from ..paths.stepping import Stepping
from ..paths.streams import Key, Streams
from ..problem import Problem
from ..problem.continuity import has_pathwise_gradient
from ..problem.probing import fixed_normals
from ..runtime import Block, Stager
from ..targets.newton import Patience, newton_gradient, newton_step
from .remainder import further_paths, needs_gradient, probe
from .sizing import rows_at_once
from .value import Sizes, sizes_of, stopping_gain

STENCIL_AXES = 2
"""With so few sources of noise, a stencil takes far more off the variance than it adds to the work."""
ORDER_DOUBT, ROUGH_DOUBT = 0.7, 1.1
"""Extrapolation takes the order to be two. If it is one, 0.67 of the bias is left. At a wall, an obstacle or a jump of
the data it may be a half, and then 2.1 is left, which two standard errors must hold."""
PROBE_LENGTHS = 6
"""The `Patience` of probes, and of paths for ∇u alone. Both are wanted to one digit."""
ERROR, BIAS, LEFT, REMAINDER = range(4)
"""What is summed at each point: samples of u − u_θ; of the change from halving the step; of the weight that reached no
end; and of what the Newton step drops."""


def moments(sums: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and its standard error, from the count, the sum and the sum of squares along the first axis."""
    count, total, square = sums
    count = count.clamp(min=1)
    return total / count, ((square - total.square() / count).clamp(min=0) / (count * (count - 1).clamp(min=1))).sqrt()


def beyond_noise(mean: Tensor, stderr: Tensor) -> Tensor:
    return (mean.square() - stderr.square()).clamp(min=0).sqrt()


def folded(vectors: Tensor, width: int) -> Tensor:
    """Rows of `width` signed sums of the entries, which have about the lengths of the rows of `vectors`."""
    rows, dim = vectors.shape
    if dim <= width:
        return vectors
    signed = vectors * fixed_normals(0, dim).sign().to(vectors)
    return nn.functional.pad(signed, (0, -dim % width)).view(rows, -1, width).sum(1)


def _trimmed(samples: Tensor) -> Tensor:
    """Of n rows, none is left more than √n times as long as nine in ten are. A derivative may have no variance."""
    sizes = samples.norm(dim=1, keepdim=True)
    limit = len(samples) ** 0.5 * sizes.quantile(0.9)
    return samples * (limit / sizes).where((sizes > limit) & (limit > 0), 1.0)


def quietest(problem: Problem, network: nn.Module, stepping: Stepping, stencil: bool = True) -> Stepping:
    """`stepping` for paths that are to have little noise, and may have to be differentiated."""
    if stepping.pathwise is None:
        stepping = replace(stepping, pathwise=_pathwise_near(problem, network))
    few = problem.diffusion.noise_dim <= STENCIL_AXES and problem.jumps is None
    return replace(stepping, stencil=True) if few and stencil else stepping


def _pathwise_near(problem: Problem, network: nn.Module) -> bool:
    """`Stepping.pathwise` for a solution stored without it, from the cloud that its normalisation describes."""
    x = problem.region.sample(max(2, min(256, 2**16 // problem.dim)), problem.dim, dtype=torch.float64)
    ends = x + 2 * network.get_buffer("normalisation.scale").cpu() * fixed_normals(0, *x.shape)
    return has_pathwise_gradient(problem, torch.linspace(0, problem.horizon or 0.0, len(x)), x, ends)


class Tally:
    """Over pairs of paths with one Brownian motion: one with the steps of `stepping`, and one with half those."""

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
        patience: Patience | None = None,
        slope_bias: bool = False,
    ) -> None:
        """With `columns`, it also sums the error of ∇u on the finer path: whole if that is d, and else `folded`.

        With `slope_bias`, both paths are differentiated. A tally that is to measure the bias of training's own time
        steps has no `jitter`.
        """
        self.problem, self.network, self.stepping, self.t, self.x = problem, network, stepping, t, x
        self.jitter, self.patience, self.slope_bias = jitter, patience or Patience(), slope_bias
        self._staged = stager if isinstance(stager, Staged) else Staged(problem, network, lambda: stepping, stager)
        self.sums = torch.zeros(4, 3, len(t), dtype=torch.float64)
        self.slopes = torch.zeros(1 + slope_bias, 3, len(t), columns, dtype=torch.float64)

    def _starts(self, block: Block, key: Key) -> tuple[Tensor, Tensor, Streams]:
        points = slice(block.first_start, block.first_start + block.starts)
        t, x = (whole[points].repeat_interleave(block.paths, 0) for whole in (self.t, self.x))
        return t, x, Streams(key, [(block.index, block.rows)], x)

    @staticmethod
    def _sum_into(sums: Tensor, block: Block, samples: Tensor) -> None:
        samples = samples.double().unflatten(0, (block.starts, block.paths))
        found = torch.stack([torch.ones_like(samples).sum(1), samples.sum(1), samples.square().sum(1)])
        sums[:, block.first_start : block.first_start + block.starts] += found.cpu()

    def add(self, block: Block, key: Key, gradient: bool = True) -> None:
        """Without `gradient`, the paths add to the sums for u alone, at less than half the cost."""
        problem, staged, width = self.problem, self._staged, gradient * self.slopes.shape[3]
        starts = self._starts(block, key)

        def follow(merge: int, differentiated: bool) -> tuple[Tensor, ...]:
            walk = problem, staged.field, self.stepping.refined(2 // merge), *starts
            if not differentiated:
                return newton_step(*walk, merge, self.jitter, staged.step, self.patience)
            error, left, slope = newton_gradient(
                *walk, staged.scale, staged.step, self.patience, merge, staged.followed
            )
            return error, left, folded(slope[:, : problem.moving], width)

        fine, coarse = follow(1, bool(width)), follow(2, bool(width) and self.slope_bias)
        bias = fine[0] - coarse[0]
        for kind, samples in ((ERROR, fine[0] + bias / 3), (BIAS, bias), (LEFT, fine[1])):
            self._sum_into(self.sums[kind], block, samples)
        if width and self.slope_bias:
            self._sum_into(self.slopes[BIAS], block, bias := fine[2] - coarse[2])
            self._sum_into(self.slopes[ERROR], block, fine[2] + bias / 3)
        elif width:
            self._sum_into(self.slopes[ERROR], block, _trimmed(fine[2]))

    def add_slopes(self, block: Block, key: Key) -> None:
        """Add to the sums for ∇u alone, from paths that are cut off early, since their graphs grow with their steps."""
        staged, patience = self._staged, Patience(PROBE_LENGTHS, self.patience.seconds)
        walk = self.problem, staged.field, self.stepping, *self._starts(block, key)
        slope = newton_gradient(*walk, staged.scale, staged.step, patience, 1, staged.followed)[2]
        self._sum_into(self.slopes[ERROR], block, folded(slope[:, : self.problem.moving], self.slopes.shape[3]))

    def add_probes(self, block: Block, key: Key) -> None:
        """Each path of `block` is a `probe` of the remainder."""
        patience = Patience(min(self.patience.lengths, PROBE_LENGTHS), self.patience.seconds)
        samples = probe(self._staged, self.stepping, *self._starts(block, (*key, REMAINDER)), patience)
        self._sum_into(self.sums[REMAINDER], block, samples)

    @property
    def probes_at_once(self) -> int:
        rows = rows_at_once(self.problem, self.network, self.stepping, needs_gradient(self.problem))
        return max(1, rows // further_paths(self.problem))

    @property
    def paths(self) -> int:
        return int(self.sums[ERROR, 0].min())

    @cached_property
    def sizes(self) -> Sizes:
        return sizes_of(self.problem, self.network, self.stepping.value_scale)

    @cached_property
    @torch.no_grad()
    def stopping_gain(self) -> Tensor:
        rows = rows_at_once(self.problem, self.network)
        if self.problem.obstacle is None:
            return torch.full((len(self.t),), -torch.inf, dtype=torch.float64)
        batches = zip(self.t.split(rows), self.x.split(rows))
        return torch.cat([stopping_gain(self.problem, t, x, self.network(t, x)) for t, x in batches]).cpu().double()

    def _matters(self) -> Tensor:
        """The paths correct the value of going on. That is no part of u where stopping is clearly better."""
        (mean, stderr), obstacle = moments(self.sums[ERROR]), self.problem.obstacle
        doubt = 2 * stderr + sum(moments(self.sums[kind])[0].abs() for kind in (BIAS, REMAINDER))
        return ~((1 if obstacle is None else obstacle.sign) * mean + doubt <= self.stopping_gain)

    def _moments(self, kind: int) -> tuple[Tensor, Tensor]:
        (mean, stderr), matters = moments(self.sums[kind]), self._matters()
        return mean * matters, stderr * matters

    def error(self) -> tuple[Tensor, Tensor]:
        """The mean and its standard error. u is the better of the corrected value of going on and the payoff."""
        mean, stderr = moments(self.sums[ERROR])
        if self.problem.obstacle is None:
            return mean, stderr
        sign, gain = self.problem.obstacle.sign, self.stopping_gain
        return sign * (gain.maximum(sign * mean) - gain.clamp(min=0)), stderr * self._matters()

    def bias(self) -> tuple[Tensor, Tensor]:
        return self._moments(BIAS)

    def remainder(self) -> tuple[Tensor, Tensor]:
        return self._moments(REMAINDER)

    def unfollowed(self) -> Tensor:
        """What paths that reached no end may hide. Where they stand, the network may be wrong by all of u's range."""
        left = self._moments(LEFT)[0]
        return left * self.sizes.largest if left.any() else left

    @property
    def is_rough(self) -> bool:
        problem = self.problem
        return (
            problem.walls is not None
            or problem.obstacle is not None
            or problem.decides
            or self.stepping.pathwise is False
        )

    @property
    def order_doubt(self) -> float:
        return ROUGH_DOUBT if self.is_rough else ORDER_DOUBT

    def step_doubt(self) -> Tensor:
        """What extrapolation may leave of the time step's bias, as a standard error.

        At a low order, even a bias that is lost in its own noise may leave more than the noise of the error.
        """
        return self.order_doubt * (torch.hypot(*self.bias()) if self.is_rough else beyond_noise(*self.bias()))

    def gradient_error(self, kind: int = ERROR) -> tuple[Tensor, Tensor]:
        (mean, stderr), goes_on = moments(self.slopes[kind]), self.stopping_gain[:, None] <= 0
        return mean * goes_on, stderr * goes_on
