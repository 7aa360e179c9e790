"""A Fisher-KPP front, ∂s v = Δv + v(1 − v), which runs forward in time from v(0, x).

With u(t, x) = v(T − t, x) it becomes ∂t u + Δu = −u(1 − u). This front is the one that travels
unchanged (Ablowitz and Zeppetella, 1979), so the answer can be checked.
"""

import argparse

import torch
from torch import Tensor

from ismart_dist import Problem, regions, solve

HORIZON = 1.0


def front(s: float, x: Tensor) -> Tensor:
    direction = torch.nn.functional.normalize(torch.linspace(1, 2, x.shape[1]), dim=0)
    return torch.sigmoid(5 * s / 6 - x @ direction / 6**0.5).square()


def problem(dim: int = 50) -> Problem:
    return Problem(
        dim=dim,
        horizon=HORIZON,
        terminal=lambda x: front(0.0, x),
        diffusion=2**0.5,
        source=lambda u: -u * (1 - u),
        region=regions.Gaussian(0.0, 3.0),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=50)
    parser.add_argument("--steps", type=int, default=2000)
    arguments = parser.parse_args()
    solution = solve(problem(arguments.dim), steps=arguments.steps)

    x = solution.problem.region.sample(1000, arguments.dim)
    exact = front(HORIZON, x)
    print(solution)
    print(f"true relative error at s = T: {(solution(0.0, x) - exact).norm() / exact.norm():.2e}")
