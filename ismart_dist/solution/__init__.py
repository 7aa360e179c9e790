"""Evaluating, verifying and storing a trained network."""

from .solution import Solution
from .verify import Verification

__all__ = ["Solution", "Verification"]
