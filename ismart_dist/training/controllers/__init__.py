"""The rules by which the default recipe adapts. A new one is a file in this folder, and an entry in `CONTROLLERS`."""

from .batch import Doubling, Growth
from .clipping import Clipping
from .continuation import Continuation
from .controller import Context, Controller, Round, Statistics
from .damping import Damping
from .exploration import Exploration
from .level import Level
from .lookahead import Causality, FullLookahead, Lookahead
from .noise import Noise
from .population import Population
from .rate import Boost
from .starts import StartsByResidual
from .time_step import TimeStep
from .variance import VarianceReduction

__all__ = ["CONTROLLERS", "Controller", "Round", "Context", "Statistics"]

CONTROLLERS: tuple[type[Controller], ...] = (
    Damping,
    Noise,
    Level,
    Population,
    Boost,
    Clipping,
    Continuation,
    Causality,
    Lookahead,
    FullLookahead,
    VarianceReduction,
    TimeStep,
    Doubling,
    Growth,
    StartsByResidual,
    Exploration,
)
"""In the order in which they act. Once a round has been given up, the later ones do not see it."""
