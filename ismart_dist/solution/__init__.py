"""Evaluating, verifying and storing a trained network."""

from .bounds import Bounds
from .simulation import Simulation
from .solution import Solution
from .trajectories import Trajectories
from .verify import Verification

__all__ = ["Bounds", "Simulation", "Solution", "Trajectories", "Verification"]
