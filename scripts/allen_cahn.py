"""The value of `allen-cahn` by finite differences, with no part of the solver.

The solution depends on s = ‖x‖² alone, and there the Laplacian is 4s·u'' + 2d·u'.
"""

import numpy as np
from scipy import integrate, sparse

DIM, HORIZON, FARTHEST = 100, 0.3, 200.0


def value(intervals: int) -> float:
    s, h = np.linspace(0, FARTHEST, intervals + 1, retstep=True)

    def change(_: float, u: np.ndarray) -> np.ndarray:
        slope, bend = np.gradient(u, h, edge_order=2), np.pad(np.diff(u, 2), 1) / h**2
        return (4 * s * bend + 2 * DIM * slope) * (s < FARTHEST) + u - u**3

    band = sparse.diags([1.0] * 5, range(-2, 3), (len(s), len(s)))
    done = integrate.solve_ivp(change, (0, HORIZON), 1 / (2 + 0.4 * s), "BDF", rtol=1e-9, atol=1e-11, jac_sparsity=band)
    return done.y[0, -1]


if __name__ == "__main__":
    for intervals in (2000, 4000):
        print(f"{intervals} intervals: u(0, 0) = {value(intervals):.7f}")
