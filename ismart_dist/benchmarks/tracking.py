"""A reference feedback: the best path without noise, tracked by time-varying LQR with clipped controls."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.func import hessian, jacrev, vmap

from .case import seeded, squared

STEPS = 50
"""The control is held over each of this many steps."""
MOST_ITERATIONS = 400


@dataclass(frozen=True)
class Plant:
    """dX = drift(X, a) dt + diag(noise) dB with |a| ≤ limit, at the cost ∫(½‖a‖² + running(X)) dt + terminal(X)."""

    horizon: float
    start: Tensor
    drift: Callable[[Tensor, Tensor], Tensor]
    noise: Tensor
    limit: Tensor
    terminal: Callable[[Tensor], Tensor]
    running: Callable[[Tensor], Tensor] | None = None
    guess: Callable[[Tensor], Tensor] | None = None
    """Controls (n, size) at times (n,), from which the search begins. They choose among local minima."""

    def step(self, x: Tensor, a: Tensor, kick: Tensor | float = 0.0) -> Tensor:
        """One step of Heun's rule, where `kick` is σΔB."""
        h, slope = self.horizon / STEPS, self.drift(x, a)
        return x + kick + h * (slope + self.drift(x + kick + h * slope, a)) / 2


def run(plant: Plant, feedback: Callable[[int, Tensor], Tensor], paths: int = 0) -> tuple[Tensor, Tensor]:
    """The states (STEPS + 1, B, d) and costs (B,) under feedback(step, x). With no `paths`, one without noise."""
    h, generator = plant.horizon / STEPS, seeded(0)
    states, effort = [plant.start.expand(max(paths, 1), -1)], plant.start.new_zeros(())
    for step in range(STEPS):
        x = states[-1]
        a = feedback(step, x).expand(len(x), -1)
        kick = h**0.5 * plant.noise * torch.randn(x.shape, generator=generator) if paths else 0.0
        states.append(plant.step(x, a, kick))
        effort = effort + h * squared(a) / 2
    path = torch.stack(states)
    cost = effort + plant.terminal(path[-1])
    if plant.running is not None:
        cost = cost + torch.trapezoid(plant.running(path), dx=h, dim=0)
    return path, cost


def best_path(plant: Plant) -> tuple[Tensor, Tensor, float]:
    """The states, the controls and the cost of a locally optimal path without noise, by L-BFGS-B."""
    times = (torch.arange(STEPS, dtype=torch.float64) + 0.5) * plant.horizon / STEPS
    guess = plant.guess(times) if plant.guess else times.new_zeros(STEPS, len(plant.limit))

    def cost_and_slope(flat: np.ndarray) -> tuple[float, np.ndarray]:
        leaf = torch.tensor(flat, requires_grad=True)
        controls = leaf.view_as(guess).unbind()
        _, cost = run(plant, lambda step, x: controls[step])
        return float(cost.detach()), torch.autograd.grad(cost, leaf)[0].numpy()

    limit = plant.limit.repeat(STEPS).numpy()
    search = {"bounds": scipy.optimize.Bounds(-limit, limit), "options": {"maxiter": MOST_ITERATIONS, "ftol": 1e-8}}
    found = scipy.optimize.minimize(cost_and_slope, guess.flatten().numpy(), jac=True, method="L-BFGS-B", **search)
    controls = torch.from_numpy(found.x).view_as(guess)
    return run(plant, lambda step, x: controls[step])[0][:, 0], controls, float(found.fun)


def _gains(plant: Plant, states: Tensor, controls: Tensor) -> list[Tensor]:
    """By the Riccati recursion along the path. The running cost enters by the convex part of its Hessian."""
    h, gains = plant.horizon / STEPS, []
    by_state, by_control = vmap(jacrev(plant.step, (0, 1)))(states[:-1], controls)
    weights = torch.zeros_like(by_state)
    if plant.running is not None:
        sizes, axes = torch.linalg.eigh(vmap(hessian(plant.running))(states[:-1]))
        weights = axes * sizes.clamp(min=0)[:, None] @ axes.mT
    form = hessian(plant.terminal)(states[-1])
    for a, b, q in zip(by_state.flip(0), by_control.flip(0), weights.flip(0)):
        gains.append(torch.linalg.solve(h * torch.eye(b.shape[1]) + b.T @ form @ b, b.T @ form @ a))
        form = h * q + a.T @ form @ (a - b @ gains[-1])
    return gains[::-1]


def tracked_cost(plant: Plant, paths: int = 4000) -> tuple[float, float, float]:
    """The best cost without noise, then the mean cost of tracking that path under noise, and its standard error."""
    states, controls, noiseless = best_path(plant)
    gains = _gains(plant, states, controls)

    def feedback(step: int, x: Tensor) -> Tensor:
        return (controls[step] - (x - states[step]) @ gains[step].T).clamp(-plant.limit, plant.limit)

    _, costs = run(plant, feedback, paths)
    return noiseless, float(costs.mean()), float(costs.std()) / paths**0.5
