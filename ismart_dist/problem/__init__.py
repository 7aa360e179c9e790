"""The mathematics of an equation. Nothing here knows a network or a rank."""

from .calendar import Event
from .control import Control
from .diffusion import Operator
from .jumps import Jumps
from .problem import Origin, Problem
from .reflection import Reflecting
from .stopping import Stopping

__all__ = ["Control", "Event", "Jumps", "Operator", "Origin", "Problem", "Reflecting", "Stopping"]
