"""A down-and-out call, beside its closed form."""

import argparse
import math

import torch
from torch import Tensor

from ismart_dist import Problem, domains, regions, solve

STRIKE, BARRIER, RATE, VOLATILITY = 100.0, 90.0, 0.05, 0.2

problem = Problem(
    dim=1,
    horizon=1.0,
    terminal=lambda x: (x[:, 0] - STRIKE).clamp(min=0),
    drift=lambda x: RATE * x,
    diffusion=lambda x: VOLATILITY * x,
    source=lambda u: RATE * u,
    domain=domains.Box(BARRIER, math.inf),
    boundary=0.0,
    region=regions.Box(BARRIER, 130.0),
)


def closed_form(spot: Tensor) -> Tensor:
    def call(spot: Tensor) -> Tensor:
        upper = (torch.log(spot / STRIKE) + RATE) / VOLATILITY + VOLATILITY / 2
        return spot * torch.special.ndtr(upper) - STRIKE * math.exp(-RATE) * torch.special.ndtr(upper - VOLATILITY)

    return call(spot) - (BARRIER / spot) ** (2 * RATE / VOLATILITY**2 - 1) * call(BARRIER**2 / spot)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=4000)
    solution = solve(problem, steps=parser.parse_args().steps)

    spots = torch.tensor([92.0, 100.0, 110.0, 125.0])
    for spot, price, exact in zip(spots, solution(0.0, spots[:, None]), closed_form(spots)):
        print(f"spot {spot:.0f}: price {price:.3f}, closed form {exact:.3f}")
