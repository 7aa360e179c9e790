"""The rules by which the default recipe adapts. A new one is a file in this folder, and an entry in `CONTROLLERS`."""

from .batch import Doubling, Growth, Stencil
from .clipping import Clipping
from .continuation import Continuation
from .controller import Controller, Round, Setting, Statistics
from .damping import Damping
from .level import Level
from .lookahead import FullLookahead, Lookahead
from .noise import Noise
from .population import Population
from .rate import Boost
from .seeking import Seeking
from .time_step import TimeStep

__all__ = ["CONTROLLERS", "Controller", "Round", "Setting", "Statistics"]

CONTROLLERS: tuple[type[Controller], ...] = (
    Damping,
    Noise,
    Level,
    Population,
    Boost,
    Clipping,
    Continuation,
    Lookahead,
    FullLookahead,
    Stencil,
    Doubling,
    Growth,
    TimeStep,
    Seeking,
)
"""In the order in which they act. Once a round has been given up, the later ones do not see it."""
