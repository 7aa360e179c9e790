"""A Bermudan put on a basket, for a range of strikes: from a correlation matrix to Greeks and an exported file."""

import argparse
from pathlib import Path

import numpy as np
import torch

from ismart_dist import Problem, Stopping, regions, solve

RATE = 0.05


def problem(correlation: str | Path = Path(__file__).with_name("correlation.csv")) -> Problem:
    matrix = np.loadtxt(correlation, delimiter=",", skiprows=1, encoding="utf-8-sig")
    root, volatility = torch.linalg.cholesky(torch.tensor(matrix)), torch.linspace(0.2, 0.35, len(matrix))

    def payoff(x, strike):
        return (strike - x.mean(-1)).relu()

    return Problem(
        dim=len(matrix),
        horizon=1.0,
        terminal=payoff,
        drift=lambda x: RATE * x,
        diffusion=lambda x, dw: volatility * x * (dw @ root.T),
        source=lambda u: RATE * u,
        stopping=Stopping(payoff, dates=[0.25, 0.5, 0.75]),
        parameters={"strike": (90, 110)},
        region=regions.Box(90.0, 110.0),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--paths", type=int, default=1000, help="for the bounds")
    parser.add_argument("--export", default="put.pt2", help="a .pt2 or .onnx file")
    arguments = parser.parse_args()
    solution = solve(problem(), steps=arguments.steps)

    spot = np.full((1, solution.problem.dim), 100.0)
    bounds = solution.bounds(0.0, spot, strike=100.0, paths=arguments.paths)
    print(f"price  {solution(0.0, spot, strike=100.0)[0]:.3f}")
    print(f"bounds {bounds.lower[0]:.3f} to {bounds.upper[0]:.3f}, each ± {bounds.lower_stderr[0]:.3f}")
    print("deltas", solution.gradient(0.0, spot, strike=100.0)[0].round(4))
    print("gammas", solution.hessian(0.0, spot, strike=100.0, diagonal=True)[0].round(5))
    print(f"theta  {solution.time_derivative(0.0, spot, strike=100.0)[0]:.3f}")
    print(f"∂/∂K   {solution.sensitivity('strike', 0.0, spot, strike=100.0)[0]:.3f}")
    solution.export(arguments.export)
