"""A worst-of autocallable note on five names, and its reference by Sobol Monte Carlo."""

import math

import torch
from torch import Tensor

from ..problem import Event, Problem
from ..problem.constants import like
from ..problem.regions import Box
from .case import Case

RATE, PERIOD, DATES = 0.03, 0.25, (0.25, 0.5, 0.75)
NOTIONAL, COUPON = 100.0, 2.5
CALL_LEVEL, COUPON_LEVEL, KNOCK_IN_LEVEL = 100.0, 80.0, 70.0
"""Levels of the worst name, where each starts at 100."""
VOLATILITY = torch.tensor([0.2, 0.24, 0.28, 0.32, 0.36], dtype=torch.float64)
GROWTH = RATE - torch.tensor([0.03, 0.0, 0.02, 0.01, 0.025], dtype=torch.float64)
"""The rate, less each name's dividend yield."""
_LOADING = torch.tensor([0.85, 0.7, 0.8, 0.6, 0.75], dtype=torch.float64)
ROOT = VOLATILITY[:, None] * torch.linalg.cholesky(_LOADING.outer(_LOADING).fill_diagonal_(1.0))

PRICE = 88.890
DELTAS = (0.0455, 0.0958, 0.1457, 0.2217, 0.2651)
"""The means of `price_and_deltas(2**20, seed)` over seeds 0 to 7. Their standard errors are 0.0014 and 0.0002."""


def _observed(x: Tensor, u: Tensor) -> Tensor:
    """The note just before a date: it is called, or it lives on with the value u. Either may pay a coupon."""
    worst = x.amin(-1)
    return torch.where(worst >= CALL_LEVEL, NOTIONAL, u) + COUPON * (worst >= COUPON_LEVEL)


def _redemption(x: Tensor) -> Tensor:
    worst = x.amin(-1)
    return torch.where(worst >= KNOCK_IN_LEVEL, NOTIONAL, worst) + COUPON * (worst >= COUPON_LEVEL)


def price_and_deltas(paths: int, seed: int = 0) -> tuple[float, Tensor]:
    """At the start, by exact lognormal steps. The payoff jumps, so the deltas weigh it by the first step's score."""
    periods, dim = len(DATES) + 1, len(ROOT)
    times = PERIOD * torch.arange(1, periods + 1, dtype=torch.float64)
    # The best Sobol coordinates go to the principal components of the whole path.
    sizes, axes = torch.linalg.eigh(torch.kron(torch.minimum(times[:, None], times), ROOT @ ROOT.T))
    uniform = torch.quasirandom.SobolEngine(periods * dim, scramble=True, seed=seed).draw(paths, dtype=torch.float64)
    noise = torch.special.ndtri(uniform.clamp_(1e-10, 1 - 1e-10)) @ (axes * sizes.sqrt()).flip(1).T
    noise = noise.view(paths, periods, dim)
    x = NOTIONAL * torch.exp((GROWTH - VOLATILITY.square() / 2) * times[:, None] + noise)
    discount = math.exp(-RATE * PERIOD)
    u = discount * _redemption(x[:, -1])
    for date in reversed(range(len(DATES))):
        u = discount * _observed(x[:, date], u)
    score = noise[:, 0] @ torch.linalg.inv(PERIOD * ROOT @ ROOT.T) / NOTIONAL
    return float(u.mean()), (u - u.mean()) @ score / paths


def autocall() -> Case:
    """A one-year worst-of autocall on five unlike names, with quarterly coupons and a knock-in at maturity."""
    problem = Problem(
        len(ROOT),
        1.0,
        _redemption,
        drift=lambda x: like(GROWTH, x) * x,
        diffusion=lambda x, dw: x * (dw @ like(ROOT, x).T),
        source=lambda u: RATE * u,
        events=[Event(DATES, _observed)],
        region=Box(95.0, 105.0),
    )
    start = torch.full((1, problem.dim), NOTIONAL, dtype=torch.float64)
    return Case(problem, point=(start, PRICE), gradient=start.new_tensor([DELTAS]))
