"""Evaluating, verifying and storing a trained network."""

from .bounds import Bounds
from .simulation import Simulation
from .solution import Solution
from .verify import Verification

__all__ = ["Bounds", "Simulation", "Solution", "Verification"]
