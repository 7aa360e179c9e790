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
from .problem import Control, Event, Jumps, Operator, Problem, Reflecting, Stopping
from .solution import Bounds, Simulation, Solution, Verification
from .training import Progress

__version__ = "0.1.0"

__all__ = [
    "Bounds",
    "Control",
    "DivergenceError",
    "Event",
    "InputError",
    "Interrupted",
    "IsmartError",
    "IsmartWarning",
    "Jumps",
    "Operator",
    "Problem",
    "ProblemError",
    "Progress",
    "RankLost",
    "Reflecting",
    "Simulation",
    "Solution",
    "Stopping",
    "StorageError",
    "Verification",
    "domains",
    "load",
    "regions",
    "solve",
]
