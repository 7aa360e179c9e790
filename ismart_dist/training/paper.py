"""The paper's recipe: Beta times, its sampler and network, and one of its three methods."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, cached_property, partial

import torch
from torch import Tensor, nn

from ..errors import InputError
from ..networks.paper import PaperNetwork
from ..paths.euler import Motion, Node, walk
from ..paths.linearise import has_free_drift
from ..paths.streams import MirroredStreams, Streams
from ..problem import Problem
from ..problem.modes import default_dtype
from ..problem.regions import Line, Region, Shells
from ..runtime import Block, Samples
from ..targets.method1 import MethodI
from ..targets.method2 import MethodII
from ..targets.method3 import MethodIII
from .controllers.batch import make_grid
from .memory import trial_paths
from .options import Options
from .pilot import Pilot
from .recipe import Recipe
from .settings import Network, Scheme, Settings
from .state import Plan
from .step_choice import choose_stepping

Method = MethodI | MethodII | MethodIII
Paths = tuple[Tensor, Tensor, Iterable[Node]]


def choose_method(problem: Problem, settings: Settings, span: float) -> Method:
    """The method that `settings` name, or the reason why it does not fit."""
    scheme, whole = settings.scheme, problem.horizon or span
    lookahead, intervals = scheme.lookahead or (problem.horizon or 4 * span) / 4, scheme.nodes or 20
    difference = scheme.gradient == "difference"
    methods: dict[str, Method] = {
        "I": MethodI(problem, lookahead, intervals, difference),
        "II": MethodII(problem, scheme.lookahead or whole, scheme.time_step or whole / (scheme.nodes or 50)),
        "III": MethodIII(problem, lookahead, intervals, scheme.alpha, difference, settings.batch.reuse == 1),
    }
    if (reason := methods[settings.method].objection()) is not None:
        raise InputError(f"Method {settings.method} does not fit this problem: {reason}. Method II or auto does.")
    if scheme.sampler in ("shells", "diagonal") and problem.walls is not None:
        raise InputError(f"scheme.sampler = {scheme.sampler!r} would draw points outside the domain. Use 'region'.")
    return methods[settings.method]


def make_network(problem: Problem, shape: Network) -> PaperNetwork:
    network = PaperNetwork(problem, shape.width or 256, shape.depth or 4, shape.layer_norm, shape.gamma)
    if shape.time_scale is not None:
        network.spread_time(shape.time_scale)
    return network


def falling_rate(settings: Settings, progress: float) -> float:
    """Constant for the share `optimizer.hold` of the run, then falling to a hundredth."""
    hold = settings.optimizer.hold
    return (settings.optimizer.rate or 1e-3) * 0.01 ** max(0.0, (progress - hold) / (1 - hold))


@cache
def _own_law(sampler: str, radius: float) -> Region | None:
    """Made once, so that its constants go to a GPU once."""
    return {"shells": Shells(radius=radius), "diagonal": Line(-radius, radius)}.get(sampler)


def draw_beta_starts(problem: Problem, scheme: Scheme, streams: Streams, progress: float) -> tuple[Tensor, Tensor]:
    """t ~ T·Beta(α, 1), which is T·U^(1/α). α falls evenly from 10, and is 1 from `scheme.uniform_from` on.

    The share `scheme.moved` of the points is drawn for an earlier time and carried to t, so that the network also
    learns u where the targets ask for it.
    """
    law = _own_law(scheme.sampler, scheme.radius) or problem.region
    x = streams.each(law.draw, streams.blank(problem.dim))
    alpha = max(1, 10 * (1 - progress * (0.9 / scheme.uniform_from)))
    t = (problem.horizon or 0.0) * streams.uniform(1)[:, 0] ** (1 / alpha)
    if scheme.sampler == "paths" and problem.horizon is not None:
        x = move_ahead(problem, torch.zeros_like(t), t, x, streams)
    elif scheme.moved and problem.horizon is not None:
        coin, share = streams.uniform(2).unbind(1)
        x = move_ahead(problem, (share * t).where(coin < scheme.moved, t), t, x, streams)
    return t, x


def move_ahead(problem: Problem, start: Tensor, end: Tensor, x: Tensor, streams: Streams) -> Tensor:
    """About where paths from x are at `end`: one Euler step that needs no network, since g stands in for u."""
    drift = problem.mu(start, x) if has_free_drift(problem) else None
    motion = Motion(drift, problem.g(x) if problem.diffusion.uses("u") else None)
    *_, last = walk(problem, torch.stack([start, end]), x, lambda t, x: motion, streams)
    return last.x


class PaperRecipe(Recipe[Paths]):
    @staticmethod
    def prepare(
        problem: Problem, settings: Settings, template: Tensor, budget: int, ranks: int, options: Options
    ) -> tuple[nn.Module, Plan]:
        asked = {
            "`events`": problem.calendar and problem.calendar.events,
            "`stopping`": problem.obstacle,
            "a `control`": problem.control,
        }
        for name, part in (asked | {"a `network` of your own": options.core}).items():
            if part:
                raise InputError(f"Method {settings.method} of the paper cannot take {name}. Leave `method` at auto.")
        pilot = Pilot(problem, settings.seed, template, trial_paths(problem, settings, budget))
        with default_dtype(torch.float32):  # the first weights do not depend on the caller's default
            network = make_network(problem, settings.network).to(template)
        stepping, _ = choose_stepping(pilot, network.normalisation, None)
        choose_method(problem, settings, stepping.span)
        grid = make_grid(problem.dim, settings.batch.starts or 20, settings.batch.paths or 64, template.device)
        if settings.batch.antithetic:  # a pair must not be split between blocks
            grid = replace(grid, block_rows=grid.block_rows + grid.block_rows % 2)
        return network, Plan(grid, stepping)

    def remarks(self) -> list[str]:
        scheme = self.settings.scheme
        return [scheme.UNUSED_DIFFERENCE] * (scheme.gradient == "difference" and self.settings.method == "II")

    @cached_property
    def method(self) -> Method:
        return choose_method(self.problem, self.settings, self.plan.stepping.span)

    @cached_property
    def current(self) -> nn.Module:
        """The network in the targets. Only Method III's paths need an older one beside it."""
        if self.settings.method != "III" or self.period == 1:
            return self.frozen
        return copy.deepcopy(self.frozen, {id(self.problem): self.problem})

    @property
    def period(self) -> int:
        return 1 if self.settings.method == "II" else self.settings.batch.reuse

    @property
    def kept_vectors(self) -> int:
        per_node = {"I": 1, "II": int(self.settings.scheme.regressed > 1), "III": 2}[self.settings.method]
        return per_node * (self.method.intervals + 1) + 1

    def rate(self, progress: float, warm_steps: int) -> float:
        return falling_rate(self.settings, progress)

    def refresh(self, weights: Callable[[], dict[str, Tensor]]) -> None:
        if self.period > 1:
            self.current.load_state_dict(weights())

    def _draw(self, blocks: list[Block]) -> Paths:
        t, x = self._starts(
            blocks, partial(draw_beta_starts, self.problem, self.settings.scheme, progress=self._progress)
        )
        streams = self._path_streams(blocks)
        if self.settings.batch.antithetic:
            streams = MirroredStreams(streams, [block.paths for block in blocks])
        nodes = self.method.paths(self.frozen, t, x, streams)
        return t, x, list(nodes) if self.keeps_paths and self.period > 1 else nodes

    def _regress(self, paths: Paths, blocks: list[Block], offset: int) -> Samples:
        """Averaging ξ over a start's paths first gives the same gradient for less backward work."""
        t, x, nodes = paths
        if isinstance(self.method, MethodII) and self.settings.scheme.regressed > 1:
            return self._regress_nodes(self.method, list(nodes), blocks)
        grid, sizes = self.plan.grid, [block.rows for block in blocks]
        targets = self.method.targets(self.current, nodes)
        parts = [
            (t[:: b.paths], x[:: b.paths], xi.view(b.starts, b.paths).mean(1), t.new_full((b.starts,), b.paths))
            for b, t, x, xi in zip(blocks, t.split(sizes), x.split(sizes), targets.split(sizes))
        ]
        t, x, target, weight = (torch.cat(column) for column in zip(*parts))
        return Samples(t, x, target, weight / (grid.starts * grid.paths))

    def _regress_nodes(self, method: MethodII, nodes: list[Node], blocks: list[Block]) -> Samples:
        """The start of each path and random nodes of it, so that the network is fitted wherever targets read it."""
        (targets, running), count, grid = method.targets_at_nodes(nodes), self.settings.scheme.regressed, self.plan.grid
        length = torch.stack([node.h > 0 for node in nodes]).sum(0)
        chosen = (self._path_streams(blocks).fork(1).uniform(count).T * length).long().clamp(max=len(targets) - 1)
        chosen[0].zero_()
        t, target, weight = (
            part.gather(0, chosen).flatten() for part in (torch.stack([node.t for node in nodes]), targets, running)
        )
        x = torch.stack([node.x for node in nodes]).take_along_dim(chosen[:, :, None], 0).flatten(0, 1)
        return Samples(t, x, target, weight / (count * grid.starts * grid.paths))
