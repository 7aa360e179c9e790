"""The mathematics of an equation. Nothing here knows a network or a rank."""

from .admissible import Control
from .constraint import Constrained
from .diffusion import Operator
from .events import Action, Decision, Event
from .jumps import Jumps
from .population import Population
from .problem import Origin, Problem
from .reflection import Reflecting
from .regimes import Regimes
from .stopping import Stopping

__all__ = [
    "Action",
    "Constrained",
    "Control",
    "Decision",
    "Event",
    "Jumps",
    "Operator",
    "Origin",
    "Population",
    "Problem",
    "Reflecting",
    "Regimes",
    "Stopping",
]
