"""Where the answer is wanted."""

from .problem.regions import Box, Gaussian, Line, Mixture, Point, Points, Region, Shells

__all__ = ["Box", "Gaussian", "Line", "Mixture", "Point", "Points", "Region", "Shells"]
