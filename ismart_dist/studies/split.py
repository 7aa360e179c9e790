"""The error of trained solutions, split by its cause. The parts are estimates, and add as squares."""

import copy
import warnings

import torch
from torch import Tensor, nn

from ..benchmarks.case import Case, Reference
from ..benchmarks.scoring import scoring_points
from ..optim.soap import Soap
from ..paths.streams import Streams
from ..runtime import Grid, Stager
from ..solution import Solution
from ..solution.sizing import rows_at_once
from ..solution.tally import Tally
from ..targets.newton import sweep
from ..training.estimate import Size
from ..training.process import prepared_process

FIT_STEPS = 400
BIAS_PATHS = 256


def split_error(case: Case, reference: Reference, solutions: list[Solution]) -> dict[str, float]:
    """At t = 0, for solutions that differ in their seed alone. All are relative L2 norms.

    sampling noise   what differs between the seeds
    time step        the part of the rest that halving the step would remove, extrapolated
    approximation    what is left after a short fit of the first network to the reference itself
    optimisation     the remainder
    """
    first, x = solutions[0], scoring_points(case.problem)
    exact = reference(0.0, x)
    scale = float(exact.square().mean().sqrt())
    with warnings.catch_warnings(action="ignore"):
        errors = torch.stack([solution(0.0, x) - exact for solution in solutions]) / scale
    total, noise = float(errors.square().mean()), float(errors.var(0).mean())
    points = x.to(next(first.network.parameters()))
    with prepared_process():
        fitted = _fitted(first, reference)(torch.zeros_like(points[:, 0]), points).detach().cpu()
    wanted = {
        "sampling noise": noise,
        "time step": _bias(first, points[:: -(-len(x) // 12)], scale) ** 2,
        "approximation": float((fitted - exact).square().mean()) / scale**2,
    }
    parts, left = {"error": total**0.5}, total
    for name, square in wanted.items():  # each is measured with noise, and can claim no more than is left
        parts[name], left = min(square, left) ** 0.5, max(0.0, left - square)
    return parts | {"optimisation": left**0.5}


def _bias(solution: Solution, x: Tensor, scale: float) -> float:
    """The part of it that stands out of the Monte Carlo noise."""
    problem, network, stepping = solution.problem, solution.network, solution.stepping
    tally = Tally(problem, network, stepping, torch.zeros_like(x[:, 0]), x, Stager(), jitter=False)
    for block in Grid(len(x), BIAS_PATHS, rows_at_once(problem, network, stepping)).blocks:
        tally.add(block, (988,))
    return 4 / 3 * Size.of(*tally.bias(), scale).lower


def _fitted(solution: Solution, reference: Reference) -> nn.Module:
    """A copy of the network, trained further on exact values at the nodes of its own paths."""
    problem = solution.problem
    network = copy.deepcopy(solution.network, {id(problem): problem}).requires_grad_()
    x = problem.region.sample(512, problem.dim, seed=989).to(next(network.parameters()))
    streams = Streams((989,), [(0, len(x))], x)
    paths = sweep(problem, solution.network, solution.stepping, x.new_zeros(len(x)), x, streams)
    stride = max(1, len(paths.t) // 8)
    times, nodes = paths.t[::stride].mean(1), paths.x[::stride]
    exact = torch.stack([reference(float(t), row.cpu().double()) for t, row in zip(times, nodes)]).to(x)
    optimizer, generator = Soap(network.parameters()), torch.Generator().manual_seed(0)
    for step in range(FIT_STEPS):
        row = torch.randint(len(x), (256,), generator=generator)
        node = torch.randint(-len(times) // 2, len(times), (256,), generator=generator).clamp(min=0)
        optimizer.param_groups[0]["lr"] = 1e-3 * min((step + 1) / 100, (1 - step / FIT_STEPS) ** 2)
        (network(times[node], nodes[node, row]) - exact[node, row]).square().mean().backward()
        optimizer.step()
        optimizer.zero_grad()
    return network
