"""Steer a noisy chain to a target, then check the value function by simulating its own feedback.

Minimise E[∫ ½‖a‖² dt + g(X_T)] for dX = (μ(X) + a) dt + σ dB. The best control is a = −∇u, and
u solves ∂t u + μ·∇u + ½σ²Δu = ½‖∇u‖².
"""

import argparse
from collections.abc import Callable

import torch
from torch import Tensor

from ismart_dist import Problem, regions, solve

SIGMA = 0.5


def drift(x: Tensor) -> Tensor:
    return 0.5 * torch.sin(x.roll(1, -1)) - 0.2 * x


def final_cost(x: Tensor) -> Tensor:
    return (x - torch.linspace(0, 1, x.shape[1])).square().sum(-1) / 2


def problem(dim: int = 10) -> Problem:
    return Problem(
        dim=dim,
        horizon=1.0,
        terminal=final_cost,
        drift=drift,
        diffusion=SIGMA,
        source=lambda du: du.square().sum(-1) / 2,
        region=regions.Gaussian(0.0, 0.5),
    )


def simulated_cost(
    feedback: Callable[[float, Tensor], Tensor], dim: int, paths: int = 4000, steps: int = 100
) -> Tensor:
    generator, h = torch.Generator().manual_seed(0), 1 / steps
    x, cost = torch.zeros(paths, dim), torch.zeros(paths)
    for k in range(steps):
        control = feedback(k * h, x)
        cost += h * control.square().sum(-1) / 2
        x = x + h * (drift(x) + control) + SIGMA * h**0.5 * torch.randn(x.shape, generator=generator)
    return cost + final_cost(x)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--steps", type=int, default=3000)
    arguments = parser.parse_args()
    solution = solve(problem(arguments.dim), steps=arguments.steps)

    steered = simulated_cost(lambda t, x: -solution.gradient(t, x), arguments.dim)
    idle = simulated_cost(lambda t, x: torch.zeros_like(x), arguments.dim)
    print(f"value at the origin {solution(0.0, torch.zeros(1, arguments.dim))[0]:.3f}")
    print(f"closed-loop cost    {steered.mean():.3f} ± {steered.std() / len(steered) ** 0.5:.3f}")
    print(f"cost of no control  {idle.mean():.3f}")
