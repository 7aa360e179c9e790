"""Control problems with no known solution, which are judged by the cost of the closed loop."""

import math

import torch
from torch import Tensor

from ..problem import Control, Problem
from ..problem.constants import like
from ..problem.regions import Gaussian
from .case import Case, squared
from .tracking import Plant

GRAVITY = 9.81
AGENTS, RING_RADIUS = 10, 2.0
COLLISION_COST, COLLISION_RANGE = 10.0, 0.25
"""Each pair pays the first at zero distance, falling as a Gaussian with the second as its deviation."""
TRACKED_COSTS = {"quadcopter": 2.504, "agents": 52.71}
"""From `tracking.tracked_cost` on 4,000 paths, with standard errors 0.004 and 0.02. Without noise: 2.289 and 50.90."""


def quadcopter_plant() -> Plant:
    """The state is position, yaw, pitch and roll, then their rates. The controls are extra thrust and three torques."""

    def drift(x: Tensor, a: Tensor) -> Tensor:
        sin_yaw, sin_pitch, sin_roll = x[..., 3:6].sin().unbind(-1)
        cos_yaw, cos_pitch, cos_roll = x[..., 3:6].cos().unbind(-1)
        thrust = GRAVITY + a[..., 0]
        acceleration = [
            thrust * (cos_yaw * sin_pitch * cos_roll + sin_yaw * sin_roll),
            thrust * (sin_yaw * sin_pitch * cos_roll - cos_yaw * sin_roll),
            thrust * cos_pitch * cos_roll - GRAVITY,
        ]
        return torch.cat([x[..., 6:], torch.stack(acceleration, -1), a[..., 1:]], -1)

    start = torch.tensor([-1.5, -1.5, -1.0] + [0.0] * 9, dtype=torch.float64)
    noise, limit = start.new_tensor([0.0] * 6 + [0.1] * 6), start.new_tensor([5.0, 3.0, 3.0, 3.0])
    return Plant(2.0, start, drift, noise, limit, lambda x: 5 * squared(x[..., :3]) + squared(x[..., 3:]))


def agents_plant() -> Plant:
    """Each agent crosses a ring to the opposite place. The controls are the velocities, in pairs like the positions."""
    angle = torch.arange(AGENTS, dtype=torch.float64) * math.tau / AGENTS
    start = RING_RADIUS * torch.stack([angle.cos(), angle.sin()], -1).flatten()
    sideways = torch.stack([-angle.sin(), angle.cos()], -1).flatten()
    first, second = torch.triu_indices(AGENTS, AGENTS, 1)

    def collisions(x: Tensor) -> Tensor:
        places = x.unflatten(-1, (AGENTS, 2))
        gaps = places.index_select(-2, like(first, x)) - places.index_select(-2, like(second, x))
        return COLLISION_COST * torch.exp(-squared(gaps) / (2 * COLLISION_RANGE**2)).sum(-1)

    return Plant(
        2.0,
        start,
        drift=lambda x, a: a,
        noise=torch.full_like(start, 0.1),
        limit=torch.full_like(start, 2.0),
        terminal=lambda x: 5 * squared(x + like(start, x)),
        running=collisions,
        guess=lambda t: torch.cos(math.pi * t / 2)[:, None] * sideways - 0.9 * start,  # a roundabout
    )


def _case(plant: Plant, spread: list[float] | float, tracked: float) -> Case:
    def cost(x: Tensor, a: Tensor) -> Tensor:
        return squared(a) / 2 + (plant.running(x) if plant.running else 0.0)

    problem = Problem(
        len(plant.start),
        plant.horizon,
        plant.terminal,
        drift=plant.drift,
        diffusion=plant.noise,
        control=Control(len(plant.limit), cost, low=-plant.limit, high=plant.limit),
        region=Gaussian(plant.start, spread),
    )
    return Case(problem, closed_loop=(plant.start[None], tracked))


def quadcopter() -> Case:
    """Fly a quadcopter to the origin, with bounded thrust and torques."""
    return _case(quadcopter_plant(), [0.3] * 3 + [0.1] * 9, TRACKED_COSTS["quadcopter"])


def agents() -> Case:
    """Ten agents swap places in the plane, with bounded velocities and a cost for collisions."""
    return _case(agents_plant(), 0.1, TRACKED_COSTS["agents"])
