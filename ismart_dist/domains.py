"""Where the equation holds."""

from .problem.domains import Ball, Box, Domain, Shell, SignedDistance, Torus

__all__ = ["Ball", "Box", "Domain", "Shell", "SignedDistance", "Torus"]
