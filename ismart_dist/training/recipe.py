"""What the loop asks of a recipe, and the memory budget that all recipes keep to."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor, nn

from ..errors import InputError
from ..parallel import Block, Compiler, Grid, Samples, World
from ..problem import Problem
from ..schemes.stepping import Stepping
from ..schemes.streams import Purpose, Streams
from ..solution.sizing import copies, row_bytes
from .memory import memory_budget
from .settings import Settings

T = TypeVar("T")


@dataclass
class Plan:
    """What was measured or has adapted. It is the same on every rank, and is saved in checkpoints."""

    grid: Grid
    stepping: Stepping
    unit: float = 1.0
    """The size of error that counts as a loss of one."""
    error_limit: float = 1e30
    noise: float = 0.0
    """The recent size of the targets' errors."""
    least_noise: float = 1e30
    brake: float = 1.0
    """A factor on the learning rate, lowered when `noise` grows."""
    easing: float = 1.0
    """Rises to one early in training, if it starts lower. See `Pilot.fit`."""
    correlation: float = 0.0
    """Of δ from one step to the next. Noise has none, and the network's error has much."""
    slope_noise: float = 0.0
    """The recent size of the errors of the targets for ∇u, in the frame's units; zero if there are no such targets."""


class Recipe(ABC, Generic[T]):
    """Training goes in rounds. A round draws paths with a frozen network, then takes `period` steps on them."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        plan: Plan,
        world: World,
        frozen: nn.Module,
        compiler: Compiler | None,
    ) -> None:
        self.problem, self.settings, self.plan, self.world, self.frozen = (problem, settings, plan, world, frozen)
        self.compiler = compiler
        self.template = next(frozen.parameters()).new_empty(0)
        self.budget = memory_budget(settings, world)
        self.chunks: list[list[Block]] = []
        self.keeps_paths = True
        self._kept: dict[int, T] = {}
        self._first_step, self._progress = 0, 0.0

    @property
    @abstractmethod
    def period(self) -> int: ...

    @property
    @abstractmethod
    def kept_vectors(self) -> int:
        """How many vectors of length d one path takes when it is kept."""

    @abstractmethod
    def rate(self, progress: float) -> float: ...

    @abstractmethod
    def _draw(self, blocks: list[Block]) -> T: ...

    @abstractmethod
    def _regress(self, paths: T, blocks: list[Block], offset: int) -> Samples: ...

    def refresh(self, weights: Callable[[], dict[str, Tensor]]) -> None:
        """Called before each step, for a recipe whose targets follow the network within a round."""

    def review(self) -> None:
        """Called at the end of each round."""

    def row_bytes(self) -> tuple[int, int]:
        """Bytes per path: to work on it, and to keep it."""
        work = row_bytes(self.problem, self.frozen) * copies(self.problem, self.plan.stepping)
        return work, self.kept_vectors * self.problem.dim * self.template.itemsize

    def begin(self, first_step: int, progress: float) -> None:
        """Start a round. Paths that do not fit the budget are drawn again at each step, from the same streams."""
        grid, world = self.plan.grid, self.world
        self._first_step, self._progress, self._kept = first_step, progress, {}
        work, kept = self.row_bytes()
        if (least := (work + kept) * grid.blocks[0].rows) > self.budget:
            raise InputError(
                f"One block of paths needs about {least / 2**30:.3g} GiB, and the budget is "
                f"{self.budget / 2**30:.3g} GiB. Raise `memory_gb`, or lower the dimension."
            )
        stored = kept * -(-len(grid.blocks) // world.size) * grid.block_rows
        self.keeps_paths = stored <= 0.6 * self.budget
        rows = (self.budget - stored) // work if self.keeps_paths else self.budget // (work + kept)
        if world.device.type == "cpu":  # beyond this a chunk falls out of the processor's cache
            rows = min(rows, max(min(2**19 // self.problem.dim, 4096) // copies(self.problem, self.plan.stepping), 1))
        self.chunks = grid.chunks(world.rank, world.size, self._chunk_rows(rows))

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
                if self.keeps_paths:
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


def make_grid(dim: int, starts: int, paths: int, device: torch.device) -> Grid:
    """Sixteen blocks or more, so that ranks can share them, and none too large to work on at once."""
    most = (2**18 if device.type == "cpu" else 2**22) // dim
    return Grid(starts, paths, max(1, min(starts * paths // 16, most, 256)))
