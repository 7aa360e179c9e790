"""What a caller may hand to a run beside its settings. None of it can be written into a config file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..networks import MakeCore
from ..solution import Solution


@dataclass(frozen=True)
class Progress:
    """What a callback is told after each round of steps."""

    step: int
    seconds: float
    budget_used: float
    """From zero to one."""
    loss: float
    rate: float
    network: Any
    """A recent copy of the network, callable as network(t, x) on tensors. Do not change it."""


@dataclass(frozen=True)
class Options:
    start: Solution | None = None
    """The solution of a nearby problem, whose network the run begins with."""
    core: MakeCore | None = None
    callback: Callable[[Progress], Any] | None = None
    """It runs on every rank. If it returns True on one, training ends."""
    without: tuple[type, ...] = ()
    """Controllers to leave out, for an ablation."""
    spec: Mapping[str, Any] = field(default_factory=dict)
    """Arguments of the default network to override, for an ablation."""
