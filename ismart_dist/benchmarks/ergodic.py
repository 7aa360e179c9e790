"""Long-run averages. Each u is known only up to a constant."""

import math
from collections.abc import Callable

import scipy
import torch
from torch import Tensor

from ..problem import Control, Problem, Reflecting, domains
from ..problem.constants import like
from ..problem.regions import Box
from .case import Case, draws, squared

FOURIER_MODES = 24


def tandem(dim: int = 5, seed: int = 0) -> Case:
    """Queues in a line, in heavy traffic, with holding costs.

    The covariance is that of Poisson arrivals and exponential services, for which the stationary law is a product of
    exponential ones (Harrison and Williams, 1987).
    """
    draw, eye = draws(seed), torch.eye(dim, dtype=torch.float64)
    spare, costs = draw(0.7, 1.5, dim), draw(1, 2, dim)
    matrix = eye - torch.ones(dim - 1).diag(-1)
    problem = Problem(
        dim,
        None,
        drift=-matrix @ spare,
        diffusion=torch.linalg.cholesky(matrix + matrix.T),
        source=lambda x: -x @ like(costs, x),
        domain=domains.Box(0.0, math.inf),
        boundary=Reflecting(direction=matrix),
        region=Box(0.0, 2.0),
        ergodic=True,
    )
    return Case(problem, average=float((costs / spare).sum()))


def ergodic_lq(dim: int = 10, seed: int = 0) -> Case:
    """Linear-quadratic control at average cost, of a dense system that is unstable on its own."""
    draw, noise = draws(seed), 0.7
    system, costs = draw(-1, 1, dim, dim) / dim**0.5 + 0.2 * torch.eye(dim), draw(0.5, 2, dim)
    eye = torch.eye(dim).numpy()
    form = torch.from_numpy(scipy.linalg.solve_continuous_are(system.numpy(), eye, costs.diag().numpy(), eye))
    problem = Problem(
        dim,
        None,
        drift=lambda x, a: x @ like(system, x).T + a,
        diffusion=noise,
        control=Control(dim, lambda x, a: (x.square() @ like(costs, x) + squared(a)) / 2),
        ergodic=True,
    )
    return Case(
        problem,
        lambda t, x: (x @ form * x).sum(1) / 2,
        policy=lambda t, x: -x @ form,
        average=noise**2 * float(form.trace()) / 2,
    )


def eigenvalue(dim: int = 10, seed: int = 0) -> Case:
    """The ground state ψ of −Δ + Σ c_i·cos x_i on a torus. u is −ln ψ, and the average is the eigenvalue."""
    depths, orders = draws(seed)(0.2, 1.0, dim), torch.arange(-FOURIER_MODES, FOURIER_MODES + 1).double()
    links = ((orders - orders[:, None]).abs() == 1) / 2
    energies, states = torch.linalg.eigh(orders.square().diag() + depths[:, None, None] * links)

    def reference(t: float, x: Tensor) -> Tensor:
        return -((x[:, :, None] * orders).cos() * states[:, :, 0]).sum(2).abs().log().sum(1)

    problem = Problem(
        dim,
        None,
        diffusion=2**0.5,
        source=lambda x, du: squared(du) - x.cos() @ like(depths, x),
        domain=domains.Torus(math.tau),
        ergodic=True,
    )
    return Case(problem, reference, average=float(energies[:, 0].sum()))


CASES: dict[str, Callable[..., Case]] = {"tandem": tandem, "ergodic-lq": ergodic_lq, "eigenvalue": eigenvalue}
