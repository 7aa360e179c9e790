"""Price a call on a basket of correlated assets, with its deltas, at every spot near today's."""

import argparse

import torch

from ismart_dist import Problem, regions, solve


def problem(dim: int = 20) -> Problem:
    volatility = torch.linspace(0.15, 0.35, dim)
    index = torch.arange(dim)
    root = torch.linalg.cholesky(0.3 + 0.7 * 0.6 ** (index[:, None] - index).abs())
    return Problem(
        dim=dim,
        horizon=1.0,
        terminal=lambda x: (x.mean(-1) - 100).clamp(min=0),
        drift=lambda x: 0.05 * x,
        diffusion=lambda x, dw: volatility * x * (dw @ root.T),
        source=lambda u: 0.05 * u,
        region=regions.Mixture([regions.Line(90.0, 110.0), regions.Box(90.0, 110.0)]),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=20)
    parser.add_argument("--steps", type=int, default=4000)
    arguments = parser.parse_args()
    solution = solve(problem(arguments.dim), steps=arguments.steps)

    spots = torch.tensor([95.0, 100.0, 105.0])[:, None].expand(-1, arguments.dim)
    prices, deltas, check = (
        solution(0.0, spots),
        solution.gradient(0.0, spots),
        solution.verify(0.0, spots, paths=2000),
    )
    for k, spot in enumerate(spots[:, 0]):
        print(
            f"spot {spot:.0f}: price {prices[k]:.3f}, checked {check.value[k]:.3f} ± {check.stderr[k]:.3f}, "
            f"delta of the first asset {deltas[k, 0]:.4f}, of all {deltas[k].sum():.3f}"
        )
