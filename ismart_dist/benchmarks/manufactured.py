"""Random problems with known solutions and no symmetry between coordinates."""

import numpy as np
import torch
from torch import Tensor

from ..problem import Problem
from ..problem.constants import like
from ..problem.regions import Box, Gaussian
from .case import Case, squared

RIDGES = 6


def manufactured(seed: int = 0, dim: int = 0) -> Case:
    """A random equation for each seed. With dim = 0 the seed draws the dimension too.

    In units y = (x − centre) / length and s = t / T, the solution is a sum of travelling waves along
    random directions, a quadratic form and a wave in each coordinate. The drift rotates and contracts, the
    noise is correlated and varies with x, and the source is nonlinear in u and ∇u.
    """
    rng = np.random.default_rng([seed, 2024])
    drawn = int(rng.choice([1, 3, 10, 20, 50, 100, 200]))
    dim = dim or drawn

    def normal(*shape: int) -> Tensor:
        return torch.from_numpy(rng.normal(size=shape))

    def uniform(low: float, high: float, *shape: int) -> Tensor:
        return torch.from_numpy(rng.uniform(low, high, shape))

    size, horizon = float(10 ** rng.uniform(-3, 4)), float(10 ** rng.uniform(-1.5, 1))
    length = 10 ** rng.uniform(-3, 4) * 2 ** uniform(-1, 1, dim)
    centre = length * normal(dim)
    directions = torch.nn.functional.normalize(normal(dim, RIDGES), dim=0) * uniform(0.3, 1.2, RIDGES)
    heights, phases, speeds = normal(RIDGES) * 0.4, uniform(0, 6.3, RIDGES), normal(RIDGES)
    bowl, waves, wave_phases = uniform(0, 1, dim) / dim, normal(dim) * 0.5 / dim**0.5, uniform(0, 6.3, dim)
    twist = normal(dim, dim) / dim**0.5
    coupling = (twist - twist.T) * rng.uniform(0, 0.7) - torch.diag(uniform(0, 1, dim)) * rng.uniform(0, 3)
    rotation = torch.linalg.qr(normal(dim, dim)).Q
    noise = rotation * uniform(0.3, 1, dim) * float(10 ** rng.uniform(-1, 0.1))
    wind = torch.nn.functional.normalize(normal(dim), dim=0) * rng.uniform(0, 1) * (rng.random() < 0.5)
    cost, reaction, ripple = (rng.uniform(-0.5, 1), rng.uniform(0, 1), rng.uniform(0, 0.3) * (rng.random() < 0.5))
    ridge_variance, own_variance = squared(directions.T @ noise), squared(noise)

    def units(x: Tensor) -> Tensor:
        return (x - like(centre, x)) / like(length, x)

    def angle(s: Tensor, y: Tensor) -> Tensor:
        return y @ like(directions, y) + s * like(speeds, y) + like(phases, y)

    def exact(s: Tensor, y: Tensor) -> Tensor:
        own = (y + like(wave_phases, y)).sin() @ like(waves, y)
        return angle(s, y).sin() @ like(heights, y) + (1 + s[:, 0]) * (y.square() @ like(bowl, y)) + own

    def loudness(y: Tensor) -> Tensor:
        return 1 + ripple * y[:, :1].sin()

    def nonlinear(y: Tensor, v: Tensor, dv: Tensor) -> Tensor:
        return cost * squared(dv) / 2 + reaction * torch.sin(2 * v)

    def free_drift(y: Tensor) -> Tensor:
        return y @ like(coupling, y).T

    def source(t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        s, y = t[:, None] / horizon, units(x)
        ridge, own = angle(s, y), y + like(wave_phases, y)
        v, slopes = exact(s, y), ridge.cos() * like(heights, y)
        dv = slopes @ like(directions, y).T + 2 * (1 + s) * y * like(bowl, y) + own.cos() * like(waves, y)
        trace = (2 * (1 + s) * like(bowl, y) - own.sin() * like(waves, y)) @ like(own_variance, y)
        trace = trace - (ridge.sin() * like(heights, y)) @ like(ridge_variance, y)
        rest = slopes @ like(speeds, y) + y.square() @ like(bowl, y) + loudness(y)[:, 0].square() * trace / 2
        rest = rest + ((free_drift(y) + v.tanh()[:, None] * like(wind, y)) * dv).sum(-1) - nonlinear(y, v, dv)
        return (rest + nonlinear(y, u / size, du * like(length, y) / size)) * (size / horizon)

    def drift(x: Tensor) -> Tensor:
        return free_drift(units(x)) * like(length, x) / horizon

    def carried(x: Tensor, u: Tensor) -> Tensor:
        return drift(x) + (u / size).tanh()[:, None] * like(wind, x) * like(length, x) / horizon

    matrix = length[:, None] * noise / horizon**0.5

    def varying(x: Tensor, dw: Tensor) -> Tensor:
        return loudness(units(x)) * (dw @ like(matrix, x).T)

    def reference(t: float, x: Tensor) -> Tensor:
        return size * exact(x.new_full((len(x), 1), t / horizon), units(x))

    problem = Problem(
        dim,
        horizon,
        lambda x: reference(horizon, x),
        drift=carried if wind.any() else drift,
        diffusion=varying if ripple else matrix,
        source=source,
        region=Gaussian(centre, length) if rng.random() < 0.5 else Box(centre - 1.5 * length, centre + 1.5 * length),
    )
    return Case(problem, reference)
