"""What the loop asks of a recipe, and the memory budget that all recipes keep to."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Generic, TypeVar

import torch
from torch import Tensor, nn

from ..errors import InputError
from ..paths.streams import Purpose, Streams
from ..problem import Problem
from ..runtime import Block, Samples, Stager, World, devices
from ..solution.sizing import copies, row_bytes
from .carried import Carried
from .controllers import Round
from .estimate import Survey
from .memory import KEPT_SHARE, memory_budget
from .options import Options
from .settings import Settings
from .state import Plan

T = TypeVar("T")


class Recipe(ABC, Generic[T]):
    """Training goes in rounds. A round draws paths with a frozen network, then takes `period` steps on them."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        plan: Plan,
        world: World,
        frozen: nn.Module,
        stager: Stager,
        options: Options,
    ) -> None:
        self.problem, self.settings, self.plan, self.world, self.frozen = (problem, settings, plan, world, frozen)
        self.stager, self.options = stager, options
        self.template = next(frozen.parameters()).new_empty(0)
        self.budget = memory_budget(settings, world)
        self.chunks: list[list[Block]] = []
        self.keeps_paths, self.carried = True, Carried()
        self._kept: dict[int, T] = {}
        self._first_step, self._progress = 0, 0.0
        self._shapes = plan.grid, plan.stepping

    @staticmethod
    @abstractmethod
    def prepare(
        problem: Problem, settings: Settings, template: Tensor, budget: int, ranks: int, options: Options
    ) -> tuple[nn.Module, Plan]:
        """The first network and plan, from trial paths that take at most `budget` bytes."""

    @abstractmethod
    def remarks(self) -> list[str]:
        """What the user should know about how this run differs from what the settings suggest."""

    @property
    @abstractmethod
    def period(self) -> int: ...

    @property
    @abstractmethod
    def kept_vectors(self) -> int:
        """How many vectors of length d one path takes when it is kept."""

    @abstractmethod
    def rate(self, progress: float, warm_steps: int) -> float:
        """`warm_steps` counts the steps since the optimiser began, or began a new cycle."""

    @abstractmethod
    def _draw(self, blocks: list[Block]) -> T: ...

    @abstractmethod
    def _regress(self, paths: T, blocks: list[Block], offset: int) -> Samples: ...

    def refresh(self, weights: Callable[[], dict[str, Tensor]]) -> None:
        """Called before each step, for a recipe whose targets follow the network within a round."""

    @abstractmethod
    def review(self, is_finite: bool) -> Round | None:
        """Called at the end of each round, and told whether its loss was finite. None asks for nothing."""

    @property
    def wants_survey(self) -> bool:
        """Whether an estimate of the error would change anything now."""
        return False

    def inspect(self, progress: float, survey: Survey) -> None:
        """Called a few times in a cycle, if `wants_survey`."""

    def row_bytes(self) -> tuple[int, int]:
        """Bytes per path: to work on it, and to keep it."""
        work = row_bytes(self.problem, self.frozen) * copies(self.problem, self.plan.stepping)
        return work, self.kept_vectors * self.problem.dim * self.template.itemsize

    def begin(self, first_step: int, progress: float) -> None:
        """Start a round. Paths that do not fit the budget are drawn again at each step, from the same streams."""
        grid, world = self.plan.grid, self.world
        self._first_step, self._progress, self._kept = first_step, progress, {}
        work, kept = self.row_bytes()
        if devices.is_gpu(world.device) and self.stager.enabled:
            work = 2 * (work + kept)  # the pool keeps a chunk's peak, and the check of a graph needs as much beside it
        if (least := (work + kept) * grid.blocks[0].rows) > self.budget:
            raise InputError(
                f"One block of paths needs about {least / 2**30:.3g} GiB, and the budget is "
                f"{self.budget / 2**30:.3g} GiB. Raise `memory_gb`, or lower the dimension."
            )
        stored = kept * -(-len(grid.blocks) // world.size) * grid.block_rows
        self.keeps_paths = stored <= KEPT_SHARE * self.budget
        rows = (self.budget - stored) // work if self.keeps_paths else self.budget // (work + kept)
        if not devices.is_gpu(world.device):  # beyond this a chunk falls out of the processor's cache
            rows = min(rows, max(min(2**19 // self.problem.dim, 4096) // copies(self.problem, self.plan.stepping), 1))
        self.chunks = grid.chunks(world.rank, world.size, self._chunk_rows(rows))
        if self._shapes != (shapes := (grid, replace(self.plan.stepping, average=0.0))):
            self._shapes = shapes
            self.stager.release()  # the graphs of the old shapes would keep their memory

    def anticipate(self, steps: int) -> None:
        """Make the batch as large as it will be after so many steps."""

    def forget_paths(self) -> None:
        """Free the round's paths. If they are needed again, they are drawn again."""
        self._kept = {}

    def _chunk_rows(self, most: int) -> int:
        return most

    def samples(self, offset: int) -> Iterator[Samples]:
        """This rank's chunks for step `offset` of the round."""
        for index, blocks in enumerate(self.chunks):
            if not blocks:
                yield self.blank()
                continue
            with torch.no_grad():
                paths = self._kept[index] if index in self._kept else self._draw(blocks)
                if self.keeps_paths and self.period > 1:  # paths that serve one step may be used up by it
                    self._kept[index] = paths
                samples = self._regress(paths, blocks, offset)
            del paths
            yield samples

    def blank(self) -> Samples:
        """A sample of no weight, by which a rank without paths still takes part in the step."""
        x = self.problem.region.sample(1, self.problem.dim).to(self.template)
        zero = self.template.new_zeros(1)
        return Samples(zero, x, zero, zero)

    def _streams(self, purpose: Purpose, blocks: Iterable[tuple[int, int]]) -> Streams:
        return Streams((self.settings.seed, purpose, self._first_step), list(blocks), self.template)

    def _path_streams(self, blocks: list[Block]) -> Streams:
        return self._streams(Purpose.PATHS, ((block.index, block.rows) for block in blocks))

    def _starts(self, blocks: list[Block], draw: Callable[[Streams], tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        """One row per path. Blocks that share a start draw it from the same stream."""
        streams = self._streams(Purpose.STARTS, ((block.first_start, block.starts) for block in blocks))
        t, x = draw(streams)
        if self.plan.grid.paths == 1:
            return t, x
        t, x = (
            torch.cat([part.repeat_interleave(b.paths, 0) for part, b in zip(whole.split(streams.sizes), blocks)])
            for whole in (t, x)
        )
        return t, x
