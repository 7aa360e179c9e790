"""The default recipe: regress on Newton targets at the nodes of paths from the region."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from ..networks.default import DefaultNetwork, default_sizes
from ..networks.frame import Frame
from ..parallel import Block, Samples
from ..problem import Problem
from ..schemes.newton import Sweep, draw_starts, sweep
from ..schemes.stepping import Stepping
from .pilot import Pilot
from .recipe import Plan, Recipe, make_grid
from .settings import Settings

MOST_NODES = 192
DOUBLINGS = (500, 1800)
"""Steps at which the batch doubles: early on more steps help most, and later less noise does."""
START_WEIGHT = 0.35
DECAY = 0.7
"""The weight that a target gives to each further step of its path."""
EASED_SHARE = 0.55


def prepare(problem: Problem, settings: Settings, template: Tensor) -> tuple[nn.Module, Plan]:
    sizes = {"width": settings.network.width or 64, "depth": settings.network.depth or 2}
    pilot, frame = Pilot(problem, settings.seed, template), Frame(problem.dim).to(template)
    stepping, paths = pilot.measure(frame, settings.scheme.nodes)
    pooled = settings.network.symmetry and pilot.can_pool(paths)
    network = DefaultNetwork(problem, **sizes, **default_sizes(problem.dim, pooled), pooled=pooled).to(template)
    network.frame = frame
    easing = pilot.fit(network, stepping, paths)
    starts = int(384 * min(1.0, (300 / problem.dim) ** 0.55))
    starts = max(4, starts - starts % (16 if starts > 16 else 2)) * (16 if template.is_cuda else 1)
    grid = make_grid(problem.dim, settings.batch.starts or starts, settings.batch.paths or 1, template.device)
    unit = float(network.units[2])
    return network, Plan(grid, replace(stepping, stiff=easing < 1), unit, 20 * unit, easing=easing)


class TunedRecipe(Recipe[Sweep]):
    """Each step takes one later node of every path, and the starts of half the paths."""

    _totals: Tensor

    @property
    def period(self) -> int:
        return min(self.plan.stepping.count - 1, 32)

    @property
    def kept_vectors(self) -> int:
        return self.plan.stepping.count + 4

    def rate(self, progress: float) -> float:
        peak = self.settings.optimizer.rate or (4e-3 if self.settings.optimizer_name == "soap" else 3e-3)
        return peak * self.plan.brake * ((1 - progress) ** 1.2 + 1e-3)

    def begin(self, first_step: int, progress: float) -> None:
        super().begin(first_step, progress)
        self._totals = self.template.new_zeros(3)
        self.plan.easing = min(1.0, max(self.plan.easing, progress / EASED_SHARE))

    def _draw(self, blocks: list[Block]) -> Sweep:
        t, x = self._starts(blocks, lambda streams: draw_starts(self.problem, streams))
        stepping = replace(self.plan.stepping, easing=self.plan.easing)
        paths = sweep(self.problem, self.frozen, stepping, t, x, self._path_streams(blocks), DECAY)
        limit = self.plan.error_limit  # keeps one wild path from throwing the network; a NaN passes
        paths.error = paths.error.clamp(-limit, limit).where(paths.error.isfinite(), torch.nan)
        return paths

    def _regress(self, paths: Sweep, blocks: list[Block], offset: int) -> Samples:
        grid, later, first = self.plan.grid, len(paths.t) - 1, blocks[0].first_row
        own = torch.arange(paths.t.shape[1], device=paths.t.device)
        half = own[(first + offset) % 2 :: 2]
        node = 1 + (first + own + offset * later // self.period) % later
        at = torch.cat([node, torch.zeros_like(half)]), torch.cat([own, half])
        weight = paths.alive[at] * torch.where(at[0] > 0, 1 - START_WEIGHT, 2 * START_WEIGHT)
        samples = Samples(paths.t[at], paths.x[at], paths.u[at] + paths.error[at], weight)
        if offset == self.period - 1:
            unfinished = (paths.walker.running * paths.carry.prod(0).clamp(max=1)).sum()
            self._totals = self._totals + torch.stack([paths.error.square().sum(), paths.alive.sum(), unfinished])
        if self.problem.walls is not None and not self.problem.walls.faces(paths.x[0, :1]):
            t, x, chance = (part[half] for part in paths.walker.last_exit)
            samples = samples.joined(Samples(t, x, self.problem.b(t, x).where(chance > 0, 0.0), chance))
        samples.weight = samples.weight / (grid.starts * grid.paths * self.plan.unit**2)
        return samples

    def review(self) -> None:
        plan = self.plan
        square, nodes, unfinished = self.world.sum(self._totals.tolist())
        noise = (square / max(nodes, 1.0)) ** 0.5
        self._brake(noise)
        limit = min(25 * noise, 20 * plan.unit)
        plan.error_limit = 0.8 * plan.error_limit + 0.2 * limit + 1e-6 * plan.unit
        doubles = any(0 < mark - self._first_step <= self.period for mark in DOUBLINGS)
        if doubles and self.settings.batch.starts is None:
            plan.grid = make_grid(self.problem.dim, 2 * plan.grid.starts, plan.grid.paths, self.template.device)
        # Paths that run out of nodes lean on the network where it has not been trained.
        if self.problem.horizon is not None and unfinished > 0.2 * plan.grid.starts * plan.grid.paths:
            self._use(replace(plan.stepping, nodes=plan.stepping.nodes + 1))

    def _brake(self, noise: float) -> None:
        """Ripples in the network make noisy targets, which make more ripples. Slow down if that takes hold."""
        plan = self.plan
        plan.noise = 0.7 * (plan.noise or noise) + 0.3 * noise
        if plan.noise > 2 * plan.least_noise:
            plan.brake, plan.least_noise = max(plan.brake / 2, 0.05), plan.noise / 1.3
        else:
            plan.brake, plan.least_noise = min(1.0, 1.01 * plan.brake), min(1.005 * plan.least_noise, plan.noise)

    def shorten_steps(self) -> None:
        """Near a boundary the distance to it sets the step, and more nodes alone would not shorten that."""
        stepping = self.plan.stepping
        if self.problem.walls is None:
            self._use(replace(stepping, nodes=stepping.nodes * 3 // 2))
        else:
            self._use(replace(stepping, refinement=stepping.refinement + 1))

    def _use(self, stepping: Stepping) -> None:
        if self.settings.scheme.nodes is None and stepping.count <= MOST_NODES:
            self.plan.stepping = stepping
