"""The value of `default-risk` by least-squares Monte Carlo, with no part of the solver.

u(0, x0) = E[g·exp(−∫ r(u) dt)], where the discount rate r needs u along each path. A backward regression
on the smallest prices gives that. Its error enters only through r, whose slope is at most 0.003.
"""

import numpy as np
from scipy import integrate, special

DIM, STEPS, PATHS, SMALLEST = 100, 25, 100_000, 16


def rate(u: np.ndarray) -> np.ndarray:
    return np.clip(0.2 - 0.009 * (u - 50), 0.02, 0.2) / 3 + 0.02


def main() -> None:
    rng, h = np.random.default_rng(0), 1 / STEPS
    logs, lowest = np.zeros((PATHS, DIM), np.float32), []
    for _ in range(STEPS):  # the log-prices have no drift, since 0.02 = 0.2² / 2
        lowest.append(np.sort(logs, 1)[:, :SMALLEST].astype(float))
        logs += np.float32(0.2 * h**0.5) * rng.standard_normal(logs.shape, np.float32)
    payoff = 100 * np.exp(logs.min(1).astype(float))
    value, later = payoff, rate(payoff)
    for low in reversed(lowest):
        features = np.column_stack([np.ones(PATHS), low, low[:, :4] ** 2, low[:, :3] * low[:, 1:4], low[:, 0] ** 3])
        now = rate(features @ np.linalg.lstsq(features, value * np.exp(-h * later))[0])
        value, later = value * np.exp(-h * (now + later) / 2), now

    mean_payoff = integrate.quad(lambda s: special.ndtr(-np.log(s / 100) / 0.2) ** DIM, 1e-9, 200, points=[60])[0]
    value = value - np.cov(value, payoff)[0, 1] / payoff.var() * (payoff - mean_payoff)
    print(f"with no default and no discount, by quadrature: {mean_payoff:.3f}")
    print(f"u(0, x0) = {value.mean():.3f} ± {value.std() / PATHS**0.5:.3f}")


if __name__ == "__main__":
    main()
