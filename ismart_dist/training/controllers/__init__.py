"""The rules by which the default recipe adapts. A new one is a file in this folder, and an entry in `CONTROLLERS`."""

from .batch import Doubling, Stencil
from .clipping import Clipping
from .continuation import Continuation
from .controller import Controller, Round, Setting, Statistics
from .lookahead import FullLookahead, Lookahead
from .noise import Noise
from .rate import BackOff, Boost
from .seeking import Seeking
from .time_step import TimeStep

__all__ = ["CONTROLLERS", "Controller", "Round", "Setting", "Statistics"]

CONTROLLERS: tuple[type[Controller], ...] = (
    Noise,
    BackOff,
    Boost,
    Clipping,
    Continuation,
    Lookahead,
    FullLookahead,
    Stencil,
    Doubling,
    TimeStep,
    Seeking,
)
"""In the order in which they act."""
