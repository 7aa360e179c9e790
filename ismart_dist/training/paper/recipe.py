"""The paper's recipe: its network, Beta law of times and Adam, with one of its three methods."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import groupby

import torch
from torch import Tensor, nn

from ...errors import InputError
from ...networks.paper import PaperNetwork
from ...paths.euler import Node
from ...paths.streams import MirroredStreams, Purpose, Streams
from ...problem import Problem
from ...problem.functions import watch_values
from ...problem.modes import default_dtype
from ...runtime import Block, Samples, copy_all
from ...targets.method1 import MethodI
from ...targets.method2 import MethodII
from ...targets.method3 import MethodIII
from ..memory import trial_paths
from ..options import Options
from ..pilot import Pilot
from ..recipe import Recipe
from ..settings import Settings
from ..state import Plan
from ..step_choice import choose_stepping
from .effort import batch_after, nodes_after
from .scales import choose_lookahead, likely_values
from .starts import STOPS, Starts, along_characteristics, by_turns, draw_beta_starts

Method = MethodI | MethodII | MethodIII
Paths = tuple[Starts, Iterable[Node]]
"""One row of `Starts` for each path."""


def choose_method(problem: Problem, settings: Settings, plan: Plan, steps: int = 0) -> Method:
    """The method that `settings` name, as it is after so many `steps`; or the reason why it does not fit."""
    scheme, name = settings.scheme, settings.method
    if settings.is_fitted:
        lookahead = scheme.lookahead or max(plan.lookahead, scheme.time_step or 0.0)
        nodes = scheme.nodes or nodes_after(name, steps) * math.ceil(lookahead / plan.lookahead)
    elif name == "II":
        lookahead, nodes = scheme.lookahead or problem.horizon or plan.stepping.span, scheme.nodes or 50
    else:
        lookahead, nodes = scheme.lookahead or (problem.horizon or 4 * plan.stepping.span) / 4, scheme.nodes or 20
    divided = lookahead if settings.is_fitted else problem.horizon or plan.stepping.span
    difference = scheme.gradient == "difference"
    methods: dict[str, Method] = {
        "I": MethodI(problem, lookahead, nodes, difference),
        "II": MethodII(problem, lookahead, scheme.time_step or divided / nodes),
        "III": MethodIII(problem, lookahead, nodes, scheme.alpha, difference, settings.batch.reuse == 1),
    }
    if (reason := methods[name].objection()) is not None:
        raise InputError(f"Method {name} does not fit this problem: {reason}. Method II or auto does.")
    if scheme.sampler in ("shells", "diagonal") and problem.walls is not None:
        raise InputError(f"scheme.sampler = {scheme.sampler!r} would draw points outside the domain. Use 'region'.")
    return methods[name]


def make_network(problem: Problem, settings: Settings) -> PaperNetwork:
    shape = settings.network
    gamma = shape.gamma or 5.0 / (problem.horizon or 1.0)
    network = PaperNetwork(problem, shape.width or 256, shape.depth or 4, shape.layer_norm, gamma, settings.is_fitted)
    if shape.time_scale is not None:
        network.spread_time(shape.time_scale)
    return network


def falling_rate(settings: Settings, progress: float) -> float:
    """Constant for the share `optimizer.hold` of the run, then falling to a hundredth."""
    hold = settings.optimizer.hold
    return (settings.optimizer.rate or 1e-3) * 0.01 ** max(0.0, (progress - hold) / (1 - hold))


@torch.no_grad()
def _measure(pilot: Pilot, network: PaperNetwork, plan: Plan) -> None:
    """Set the plan's lookahead and, for a scaled network, the units of u, from the region and where its paths go."""
    problem, span, streams = pilot.problem, plan.stepping.span, pilot.streams.fork(20)

    def guess(t: Tensor, x: Tensor) -> Tensor:
        return pilot.guess(t, x)

    guess.scale = network.scale  # type: ignore[attr-defined]
    with watch_values(False):  # g is only a stand-in, and may lead where training never goes
        step = choose_lookahead(problem, guess, pilot.t, pilot.x, network.scale, span, streams)
        stops = along_characteristics(problem, guess, pilot.t, pilot.x, span, step, streams)
        fresh = pilot.t[:, None].expand_as(stops.t), pilot.x[:, None].expand_as(stops.x)
        t, x, _ = by_turns(*fresh, stops, streams).column(0)
        plan.lookahead = choose_lookahead(problem, guess, t, x, network.scale, span, streams)
        if network.scaled:
            plan.unit = network.fit_values(likely_values(problem, guess, t, x, span), plan.stepping.value_scale)


class PaperRecipe(Recipe[Paths | Starts]):
    """A round keeps its paths for `batch.reuse` steps; or, if each step draws its own, the starts of all its steps."""

    @staticmethod
    def prepare(
        problem: Problem, settings: Settings, template: Tensor, budget: int, ranks: int, options: Options
    ) -> tuple[nn.Module, Plan]:
        asked = {
            "`events`": problem.calendar and problem.calendar.events,
            "`stopping`": problem.obstacle,
            "a `control`": problem.control,
            "an ergodic problem": problem.ergodic,
            "`components`": problem.system_size,
            "a `population`": problem.population,
        }
        for name, part in (asked | {"a `network` of your own": options.core}).items():
            if part:
                raise InputError(f"Method {settings.method} of the paper cannot take {name}. Leave `method` at auto.")
        pilot = Pilot(problem, settings.seed, template, trial_paths(problem, settings, budget))
        with default_dtype(torch.float32):  # the first weights do not depend on the caller's default
            network = make_network(problem, settings).to(template)
        stepping, _ = choose_stepping(pilot, network.normalisation, None)
        plan = Plan(batch_after(problem, settings, template.device, ranks, 0), stepping)
        if settings.is_fitted or settings.scheme.sampler == "characteristics":
            _measure(pilot, network, plan)
        choose_method(problem, settings, plan)
        return network, plan

    def remarks(self) -> list[str]:
        return []

    @property
    def method(self) -> Method:
        return choose_method(self.problem, self.settings, self.plan, self._first_step)

    @property
    def _follows(self) -> bool:
        return self.settings.scheme.sampler == "characteristics"

    @property
    def _reuses_paths(self) -> bool:
        return self.settings.method != "II" and self.settings.batch.reuse > 1

    @cached_property
    def current(self) -> nn.Module:
        """The network in the targets. Characteristics and Method III's kept paths need an older one beside it."""
        if self.period > 1 and (self._follows or self.settings.method == "III"):
            return copy.deepcopy(self.frozen, {id(self.problem): self.problem})
        return self.frozen

    @property
    def period(self) -> int:
        return self.settings.batch.reuse if self._reuses_paths else 2 * STOPS if self._follows else 1

    @property
    def kept_vectors(self) -> int:
        per_node = {"I": 1, "II": int(self.settings.scheme.regressed > 1), "III": 2}[self.settings.method]
        starts = math.ceil(2 * STOPS / self.plan.grid.paths) if self._follows else 0
        return per_node * (self.method.intervals + 1) + 1 + starts

    def rate(self, progress: float, warm_steps: int) -> float:
        return falling_rate(self.settings, progress)

    def refresh(self, weights: Callable[[], dict[str, Tensor]]) -> None:
        if self.period > 1:
            own, latest = self.current.state_dict(), weights()
            copy_all(list(own.values()), [latest[name] for name in own])

    def review(self, is_finite: bool) -> None:
        self.anticipate(self._first_step + self.period)

    def anticipate(self, steps: int) -> None:
        if self.settings.is_fitted and self.settings.batch.starts is None:
            grid = batch_after(self.problem, self.settings, self.world.device, self.world.size, steps)
            self.plan.grid = max(self.plan.grid, grid, key=lambda grid: grid.starts)

    def _start_streams(self, blocks: list[Block]) -> Streams:
        """Blocks that share a start draw it from the same stream."""
        return self._streams(Purpose.STARTS, ((block.first_start, block.starts) for block in blocks))

    def _draw(self, blocks: list[Block]) -> Paths | Starts:
        problem, scheme, streams = self.problem, self.settings.scheme, self._start_streams(blocks)
        t, x = draw_beta_starts(problem, scheme, streams, self._progress)
        starts = Starts(t, x, torch.ones_like(t))
        if self._follows:
            span, step = self.plan.stepping.span, self.plan.lookahead
            stops = along_characteristics(problem, self.frozen, t, x, span, step, streams)
            t, x = draw_beta_starts(problem, scheme, streams.widened(STOPS), self._progress)
            starts = by_turns(t.view_as(stops.t), x.view_as(stops.x), stops, streams)
            if not self._reuses_paths:
                return starts
            starts = starts.column(0)
        starts, nodes = self._set_out(self.frozen, starts, blocks, self._path_streams(blocks))
        return starts, list(nodes) if self.keeps_paths and self.period > 1 else nodes

    def _set_out(self, network: nn.Module, starts: Starts, blocks: list[Block], streams: Streams) -> Paths:
        if self.plan.grid.paths > 1:
            starts = Starts(*(_for_each_path(part, blocks) for part in starts))
        if self.settings.batch.antithetic:
            streams = MirroredStreams(streams, [block.paths for block in blocks])
        return starts, self.method.paths(network, starts.t, starts.x, streams)

    def _regress(self, paths: Paths | Starts, blocks: list[Block], offset: int) -> Samples:
        """Averaging ξ over a start's paths first gives the same gradient for less backward work."""
        method, grid, streams = self.method, self.plan.grid, self._path_streams(blocks)
        if isinstance(paths, Starts):
            streams = streams.fork(offset)
            paths = self._set_out(self.current, paths.column(offset), blocks, streams)
        starts, nodes = paths
        weight = starts.weight / self.plan.unit**2
        if isinstance(method, MethodII) and self.settings.scheme.regressed > 1:
            return self._regress_nodes(method, list(nodes), weight, streams.fork(1))
        columns, parts = (starts.t, starts.x, method.targets(self.current, nodes), weight), []
        for rows, paths_each in _alike(blocks):
            t, x, xi, weight = (column[rows].unflatten(0, (-1, paths_each)) for column in columns)
            parts.append((t[:, 0], x[:, 0], xi.mean(1), weight[:, 0] * paths_each))
        t, x, target, weight = (torch.cat(column) for column in zip(*parts))
        return Samples(t, x, target, weight / (grid.starts * grid.paths))

    def _regress_nodes(self, method: MethodII, nodes: list[Node], weights: Tensor, streams: Streams) -> Samples:
        """The start of each path and random nodes of it, so that the network is fitted wherever targets read it."""
        (targets, running), count, grid = method.targets_at_nodes(nodes), self.settings.scheme.regressed, self.plan.grid
        length = torch.stack([node.h > 0 for node in nodes]).sum(0)
        chosen = (streams.uniform(count).T * length).long().clamp(max=len(targets) - 1)
        chosen[0].zero_()
        t, target, weight = (
            part.gather(0, chosen).flatten()
            for part in (torch.stack([node.t for node in nodes]), targets, running * weights)
        )
        x = torch.stack([node.x for node in nodes]).take_along_dim(chosen[:, :, None], 0).flatten(0, 1)
        return Samples(t, x, target, weight / (count * grid.starts * grid.paths))


def _alike(blocks: list[Block]) -> Iterator[tuple[slice, int]]:
    """The rows of each run of blocks that have as many paths from a start, and that number. Mostly there is one."""
    first = 0
    for paths, run in groupby(blocks, lambda block: block.paths):
        rows = sum(block.rows for block in run)
        yield slice(first, first + rows), paths
        first += rows


def _for_each_path(values: Tensor, blocks: list[Block]) -> Tensor:
    """From one row for each start to one for each path."""
    runs = [((rows.stop - rows.start) // paths, paths) for rows, paths in _alike(blocks)]
    parts = values.split([starts for starts, _ in runs])
    return torch.cat([part.repeat_interleave(paths, 0) for part, (_, paths) in zip(parts, runs)])
