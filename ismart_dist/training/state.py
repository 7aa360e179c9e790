"""All that a run needs to go on, and how it maps to a stored checkpoint."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..paths.stepping import Stepping
from ..runtime import Grid
from ..storage.checkpoints import Record
from ..storage.formats import GRID, PLAN, POSITION, STEPPING, attributes, stored
from .schedule import Position


@dataclass
class Plan:
    """What was measured or has adapted. It is the same on every rank, and only controllers change it."""

    grid: Grid
    stepping: Stepping
    unit: float = 1.0
    """The size of error that counts as a loss of one."""
    error_limit: float = 1e30
    """A target differs from the network by this much at most."""
    noise: float = 0.0
    """The recent size of the targets' errors."""
    kept_residual: float = 1e30
    """That of the network to go back to."""
    back_off: float = 1.0
    """A factor on the learning rate, halved whenever the run goes back."""
    retreats: int = 0
    """How often it has."""
    survey_steps: float = 0.0
    """That the walks of the surveys have taken, on each rank."""
    last_trial: int = 0
    """The step at which ways to lower the noise were last compared."""
    continuation: float = 1.0
    """Rises to one early in training, if it starts lower."""
    correlation: float = 0.0
    """Of δ from one step to the next. Noise has none, and the network's error has much."""
    slope_noise: float = 0.0
    """The recent size of the errors of the targets for ∇u, normalised; zero if there are no such targets."""
    slope_along: float = 0.0
    """The share of their square that lies along ∇u: about 1/d if they favour no direction, and one on an index."""
    errors: tuple[float, ...] = ()
    """The recent mean of |target − u| in each span of time, from T back."""
    starts_by_residual: bool = False
    """Whether starts are drawn where the residual is large."""
    lookahead: float = 0.0
    """For the paper's methods, a time over which the integrands of the targets are smooth; zero if not measured."""

    def __post_init__(self) -> None:
        self.errors = tuple(self.errors)  # JSON gives a list

    def facts(self) -> dict[str, Any]:
        return {"grid": stored(self.grid, GRID), "stepping": stored(self.stepping, STEPPING)} | stored(self, PLAN)

    @classmethod
    def from_facts(cls, facts: dict[str, Any]) -> "Plan":
        grid, stepping = Grid(**attributes(facts["grid"], GRID)), Stepping(**attributes(facts["stepping"], STEPPING))
        return cls(grid, stepping, **attributes(facts, PLAN))


@dataclass
class Checkpoint:
    """The round's paths are not stored: `frozen`, `carried`, `position` and the seed draw them again."""

    spec: dict[str, Any]
    plan: Plan
    position: Position
    weights: dict[str, Tensor]
    frozen: dict[str, Tensor] = field(default_factory=dict)
    optimizer: dict[str, Tensor] = field(default_factory=dict)
    optimizer_name: str = ""
    estimate: dict[str, Any] | None = None
    kept: dict[str, Tensor] = field(default_factory=dict)
    """The weights to go back to."""
    carried: dict[str, Tensor] = field(default_factory=dict)
    """The paths that the round has taken over from the one before it."""

    def record(self) -> Record:
        facts = {"spec": self.spec, "plan": self.plan.facts(), "position": stored(self.position, POSITION)}
        groups = {"weights": self.weights, "frozen": self.frozen, "optimizer": self.optimizer}
        groups |= {"kept": self.kept, "carried": self.carried}
        return Record(groups, facts | {"optimizer_name": self.optimizer_name, "estimate": self.estimate})

    @classmethod
    def from_record(cls, record: Record) -> "Checkpoint":
        groups, facts = record
        plan, position = Plan.from_facts(facts["plan"]), Position(**attributes(facts["position"], POSITION))
        name, estimate = facts["optimizer_name"], facts["estimate"]
        return cls(facts["spec"], plan, position, optimizer_name=name, estimate=estimate, **groups)
