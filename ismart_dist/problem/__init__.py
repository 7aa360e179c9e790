"""The mathematics of an equation. Nothing here knows a network or a rank."""

from .diffusion import Operator
from .jumps import Jumps
from .problem import Origin, Problem

__all__ = ["Jumps", "Operator", "Origin", "Problem"]
