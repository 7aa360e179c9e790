"""How far a first guess of u is from the solution, by which trial paths choose between two of them."""

import torch

from ..targets.newton import Sweep
from .pilot import Pilot

FEWEST_STARTS, MOST_STARTS = 16, 64
"""With fewer, the five functions that `misfit` leaves out would explain anything."""


def paired(pilot: Pilot) -> Pilot | None:
    """With two paths from each start; None if it has too few."""
    return pilot.few(MOST_STARTS, FEWEST_STARTS).twice() if len(pilot.t) >= 2 * FEWEST_STARTS else None


def misfit(trial: Pilot, paths: Sweep) -> float:
    """The error at the starts, plus its doubt; but for a level and a factor in time, which a network learns at once.

    The product of the errors that two paths from one start show is free of their noise.
    """
    left, u, errors = (
        part.view(2, -1).T.double() for part in (trial.problem.time_left(trial.t), paths.u[0], paths.error[0])
    )
    left, u = left[:, 0], u[:, 0] - u.mean()
    easy = torch.linalg.qr(torch.stack([left.sqrt(), left, left * left, left * u, left * left * u], 1)).Q
    products = (errors - easy @ (easy.T @ errors)).prod(1)
    return float((products.mean().clamp(min=0) + products.std() / len(products) ** 0.5).sqrt())
