"""A solver for very high-dimensional PDEs, from one CPU to a cluster."""

from . import domains, regions
from .api import load, solve
from .errors import (
    DivergenceError,
    InputError,
    Interrupted,
    IsmartError,
    IsmartWarning,
    ProblemError,
    RankLost,
    StorageError,
)
from .problem import (
    Action,
    Constrained,
    Control,
    Decision,
    Event,
    Jumps,
    Operator,
    Population,
    Problem,
    Reflecting,
    Regimes,
    Stopping,
)
from .solution import Bounds, Simulation, Solution, Trajectories, Verification
from .training import Progress

__version__ = "0.1.0"

__all__ = [
    "Action",
    "Bounds",
    "Constrained",
    "Control",
    "Decision",
    "DivergenceError",
    "Event",
    "InputError",
    "Interrupted",
    "IsmartError",
    "IsmartWarning",
    "Jumps",
    "Operator",
    "Population",
    "Problem",
    "ProblemError",
    "Progress",
    "RankLost",
    "Reflecting",
    "Regimes",
    "Simulation",
    "Solution",
    "Stopping",
    "StorageError",
    "Trajectories",
    "Verification",
    "domains",
    "load",
    "regions",
    "solve",
]
