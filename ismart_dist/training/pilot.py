"""A few trial paths, and what they show of the problem's structure."""

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..networks.geometry import corner_mismatch
from ..networks.normalisation import Normalisation
from ..paths.field import Field, value_and_gradient
from ..paths.stepping import NODES, Stepping
from ..paths.streams import Purpose, Streams
from ..problem import Problem
from ..problem.domains import Bounded, Torus
from ..problem.functions import watch_values
from ..problem.symmetry import is_exchangeable
from ..problem.timeline import scan_time
from ..targets.newton import Sweep, draw_starts, sweep

FEWEST_POOLED = 8
MOST_STEPS, MOST_NUMBERS = 96, 2**23
"""Of a trial path whose steps are shortened; and of the nodes of all of them, which are held at once."""
FEWEST_PATHS, MOST_WORK = 8, 2**24
"""The work of a sweep is in substeps of one coordinate. So much takes about a second."""
FEW_NUMBERS = 2**15
STEERED_TIMES = 6.0
"""In time scales of the feedback, after which it would have removed all that the start shows."""
RUNAWAY, FEWEST_STEPS = 2.0, 3
"""A factor on the width that the region and the noise alone give the cloud; and the steps that measuring needs."""


def typical(values: Tensor, share: float = 0.8) -> float:
    """A high quantile of the finite sizes, which a few wild paths cannot move."""
    sizes = values[values.isfinite()].abs()
    return float(sizes.quantile(share)) if len(sizes) else 0.0


@dataclass
class Guess:
    """What is known of u before any training."""

    problem: Problem
    level: Tensor
    scale: Tensor | None = None
    """The size of each coordinate, if steps must be watched for throwing a path further than that."""

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        problem, known = self.problem, self.problem.g(x) + self.level
        if problem.horizon is None and problem.obstacle is not None:
            return problem.obstacle.better.per_row(x, t=t, u=known)
        return known


class Pilot:
    def __init__(self, problem: Problem, seed: int, template: Tensor, rows: int) -> None:
        self.problem, self._seed, self.timeline = problem, seed, scan_time(problem)
        rows = max(min(rows, FEWEST_PATHS), rows * NODES // (NODES + len(self.timeline.knots) // 4))  # for knots
        self.streams = Streams((seed, Purpose.PILOT), [(0, rows)], template)
        self.t, self.x = draw_starts(problem, self.streams)
        self.guess = Guess(problem, torch.zeros_like(self.t[0]))
        self.rate = 0.0
        """How fast the drift and the feedback turn the state along the trial paths, once that is measured."""
        self.steps: int | None = None
        """Of a trial path, if not the planned ones; see `run_through` and `stop_before_runaway`."""
        if problem.horizon is None and problem.absorbing is not None:
            self.guess.level = problem.b(self.t, problem.absorbing.project(self.x)).mean()

    def run(self, stepping: Stepping, field: Field | None = None) -> Sweep:
        problem = self.problem
        paths = sweep(problem, field or self.guess, stepping, self.t, self.x, self.streams, steps=self.steps)
        is_perpetual = problem.horizon is None and problem.obstacle is not None
        return self._with_hindsight(paths) if is_perpetual and field is None and problem.control is None else paths

    def _with_hindsight(self, paths: Sweep) -> Sweep:
        """`paths` of the guess, which never stops, each stopped where its own future shows that to be best.

        Never to stop may cost thousands of times u, and lead far beyond where any holder goes. Hindsight gives a bound
        on u that is of its size, unless a control would have sent the paths elsewhere.
        """
        obstacle = self.problem.obstacle
        assert obstacle is not None
        gains = obstacle.sign * (obstacle.payoff(paths.t.flatten(), paths.x.flatten(0, 1)).view_as(paths.u) - paths.u)
        error, goes_on = paths.delta.clone(), torch.ones_like(paths.t)
        for k in reversed(range(1, len(error))):
            goes_on[k] = ~(gains[k] > obstacle.sign * error[k])
            error[k - 1] += paths.discount[k - 1] * error[k].where(goes_on[k] > 0, obstacle.sign * gains[k])
        reached = torch.cat([goes_on[:1], goes_on[:-1]]).cumprod(0)
        return replace(paths, error=error, alive=paths.alive * reached, fading=paths.fading * reached)

    def run_through(self, stepping: Stepping) -> Sweep:
        """`run`, with more steps from now on if jumps, walls or growth shorten them so that most paths miss T."""
        paths, horizon = self.run(stepping), self.problem.horizon
        if self.guess.scale is None and not (sound := paths.walker.here.x.isfinite().all(1)).all() and sound.any():
            nodes = paths.x[:, sound].flatten(0, 1)  # the drift was too stiff where the others went
            self.guess.scale = nodes.std(0).clamp(min=torch.finfo(nodes.dtype).tiny ** 0.25)
            paths = self.run(stepping)
        if horizon is None or not (paths.walker.running > 0.5).float().mean() > 0.5:
            return paths
        needed = typical((horizon - self.t) / (paths.walker.here.t - self.t))
        self.steps = max(
            len(paths.t), min(MOST_STEPS, MOST_NUMBERS // self.x.numel(), math.ceil(len(paths.t) * needed))
        )
        return self.run(stepping)

    def stop_before_runaway(self, paths: Sweep, steered: float) -> bool:
        """Follow trial paths only while they resemble those under a feedback, which pulls at the rate `steered`.

        That ends once it would have acted, or the drift has widened their cloud RUNAWAY times. Else the units would be
        those of the unsteered system, and leave the network no digits for the steered one.
        """
        problem = self.problem
        if not problem.has_feedback:
            return False
        sigma = problem.diffusion.at(self.t, self.x, paths.u[0])
        noise = sigma(self.streams.fork(11).normal(problem.diffusion.noise_dim)).square().mean()
        widths, lasted = paths.x.var(1).mean(1), (paths.t - paths.t[0]).mean(1)
        is_wide = ~(widths <= RUNAWAY**2 * (widths[0] + noise * lasted)) | (steered * lasted > STEERED_TIMES)
        if is_wide.any():
            self.steps = max(FEWEST_STEPS, int(is_wide.byte().argmax()))
        return bool(is_wide.any())

    def few(self, most: int = 128, least: int = FEWEST_PATHS) -> "Pilot":
        """For a choice that needs several sweeps: with its first paths alone, as many as hold FEW_NUMBERS."""
        return self._first(max(least, min(most, FEW_NUMBERS // self.problem.dim)))

    def _first(self, rows: int) -> "Pilot":
        return self if rows >= len(self.t) else self._from(self.t[:rows], self.x[:rows], 10)

    def _from(self, t: Tensor, x: Tensor, *key: int) -> "Pilot":
        """With these starts, and the noise of that `key`."""
        twin = copy.copy(self)
        twin.t, twin.x, twin.streams = t, x, Streams((self._seed, Purpose.PILOT, *key), [(0, len(t))], x)
        return twin

    def narrow(self, stepping: Stepping) -> None:
        """Keep as many paths as are affordable with so many substeps."""
        few = self._first(max(FEWEST_PATHS, MOST_WORK // (self.problem.dim * stepping.count * stepping.substeps)))
        self.t, self.x, self.streams = few.t, few.x, few.streams

    def again(self, number: int) -> "Pilot":
        """With the same starts, and other noise."""
        return self._from(self.t, self.x, 11, number)

    def twice(self) -> "Pilot":
        """With two paths from each start, the first ones and then the second."""
        return self._from(self.t.repeat(2), self.x.repeat(2, 1), 13)

    def can_pool(self, paths: Sweep) -> bool:
        """Whether the network may treat all coordinates alike."""
        if self.problem.moving < FEWEST_POOLED or isinstance(self.problem.domain, Torus):
            return False
        nodes = [part.flatten(0, 1) for part in (paths.t, paths.x, paths.u + paths.error)]
        stride = min(nodes[1].numel() // 2**20, len(nodes[1]) // 4) | 1  # symmetry shows only among several rows
        coarse = max(stride, len(nodes[1]) // 16 | 1)  # most problems fail on a few rows, at little cost
        return all(
            is_exchangeable(self.problem, *(part[::k] for part in nodes)) for k in sorted({coarse, stride})[::-1]
        )

    def on_wall(self, walls: Bounded, paths: Sweep) -> Tensor:
        return walls.project(torch.cat([self.x, paths.walker.here.x]))

    @torch.no_grad()
    def has_corner(self, paths: Sweep) -> bool:
        """Whether the network needs a layer where the wall meets T. An exact lift always does, to vanish at T."""
        problem, walls = self.problem, self.problem.absorbing
        if walls is None or problem.horizon is None:
            return False
        gap = corner_mismatch(problem, self.on_wall(walls, paths))
        return bool(problem.exact_faces(self.x[:1])) or float(gap.abs().max()) > 1e-3 * typical(paths.u + paths.error)

    def slopes(self, normalisation: Normalisation) -> list[Tensor]:
        """The gradients of g and of f at independent points near the region, in the normalisation's units."""
        problem, rows = self.problem, max(len(self.t), min(256, 2**22 // self.problem.dim))
        streams = Streams((self._seed, Purpose.PILOT, 5), [(0, rows)], self.x)
        t, x = draw_starts(problem, streams)
        x = x + 0.3 * normalisation.scale * streams.normal(problem.dim)
        with watch_values(False):
            u, du = value_and_gradient(self.guess, t, x)
            source = value_and_gradient(lambda t, x: problem.net_source(t, x, u, du), t, x)[1]
        return [du * normalisation.scale, source * normalisation.scale]
