"""What a controller is given, and when it acts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from ...paths.stepping import Stepping
from ...problem import Problem
from ...runtime import World
from ..estimate import Survey
from ..settings import Settings
from ..state import Plan

SPANS = 12
"""Equal parts of the horizon, counted back from T, in which errors are measured apart."""
LEAST_DECAY = 0.7
"""Of the weight that a target gives to each further step: it then looks about three steps ahead."""


class Context(NamedTuple):
    """What stays fixed throughout a run."""

    problem: Problem
    settings: Settings
    world: World
    spec: dict[str, Any]
    trial_losses: Callable[[list[Stepping]], list[float]]
    """Those of the present network with each kind of steps, on a few fresh paths with the same noise."""


@dataclass
class Round:
    """One draw of paths and the steps on it. Controllers set the fields that have defaults anew for each."""

    first_step: int
    steps: int
    progress: float
    decay: float = LEAST_DECAY
    growth_power: float = 0.0
    trust: tuple[float, ...] = (1.0,) * SPANS
    """The weight of the nodes in each span."""
    boost: float = 1.0
    """A factor on the peak rate."""
    release: float = 1.0
    """A factor on the limit at which targets for u are clipped."""
    slope_limit: float = 1e6
    """The limit for those for ∇u, in units of their noise."""
    explores: bool = False
    """Whether some of its paths are scouts."""
    outcome: Literal["keep", "go on", "go back", "give up"] = "go on"
    """What its paths have shown of the network that drew them."""
    grows: bool = False
    """Whether the network is to be extended before the next round."""
    shift: float = 0.0
    """To be added to the level of u."""
    flow_gain: float = 0.0
    """The share of the way by which a population's statistics move to what its paths show."""


class Statistics(NamedTuple):
    """Of a round's paths on all ranks."""

    noise: float
    """The root mean square of target − u."""
    slope_noise: float | None
    """Likewise for ∇u, normalised; None without such targets."""
    correlation: float
    """Of δ from one step to the next."""
    residual: float = 0.0
    """The mean of |δ|, which one wild path hardly moves. It is infinite if the round's loss was."""
    doubt: float = 0.0
    """About its standard error, which matters for a batch of a few paths."""
    slope_along: float = 0.0
    """The share of the square of `slope_noise` that lies along ∇u."""
    errors: tuple[float, ...] = ()
    """The mean of |target − u| in each span."""
    lacking_level: float = 0.0
    """The constant that would take the mean of δ to zero, less the part of it that the targets hold.

    For an ergodic problem, that which would take the mean of u over the region to zero."""
    lacking_average: float = 0.0
    """For an ergodic problem, the sum of δ for each unit of time."""


@dataclass(frozen=True)
class Controller:
    """Its state is its own fields of the `Plan`, which checkpoints keep. It must act alike on every rank."""

    context: Context

    def before_round(self, plan: Plan, round: Round) -> None: ...

    def after_round(self, plan: Plan, round: Round, statistics: Statistics) -> None: ...

    def after_survey(self, plan: Plan, progress: float, survey: Survey) -> None:
        """Called a few times in a cycle, with an estimate of the error and of the time step's bias."""
