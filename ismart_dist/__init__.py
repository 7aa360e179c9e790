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
from .problem import Jumps, Operator, Problem
from .solution import Solution, Verification

__version__ = "0.1.0"

__all__ = [
    "DivergenceError",
    "InputError",
    "Interrupted",
    "IsmartError",
    "IsmartWarning",
    "Jumps",
    "Operator",
    "Problem",
    "ProblemError",
    "RankLost",
    "Solution",
    "StorageError",
    "Verification",
    "domains",
    "load",
    "regions",
    "solve",
]
