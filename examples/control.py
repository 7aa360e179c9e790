"""Steer a noisy chain to a target, then check the value function by simulating its own feedback.

Minimise E[∫ ½‖a‖² dt + g(X_T)] for dX = (μ(X) + a) dt + σ dB, with each entry of a between −1 and 1.
"""

import argparse

import torch
from torch import Tensor

from ismart_dist import Control, Problem, regions, solve


def drift(x: Tensor, a: Tensor) -> Tensor:
    return 0.5 * torch.sin(x.roll(1, -1)) - 0.2 * x + a


def final_cost(x: Tensor) -> Tensor:
    return (x - torch.linspace(0, 1, x.shape[1])).square().sum(-1) / 2


def problem(dim: int = 10) -> Problem:
    return Problem(
        dim=dim,
        horizon=1.0,
        terminal=final_cost,
        drift=drift,
        diffusion=0.5,
        control=Control(dim, cost=lambda a: a.square().sum(-1) / 2, low=-1.0, high=1.0),
        region=regions.Gaussian(0.0, 0.5),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--steps", type=int, default=3000)
    arguments = parser.parse_args()
    solution = solve(problem(arguments.dim), steps=arguments.steps)

    origin = torch.zeros(1, arguments.dim)
    loop = solution.simulate(0.0, origin)
    print(f"value at the origin {solution(0.0, origin)[0]:.3f}")
    print(f"closed-loop cost    {loop.value[0]:.3f} ± {loop.stderr[0]:.3f}")
    print(f"last control there  {solution.control(0.0, origin)[0, -1]:.3f}")
