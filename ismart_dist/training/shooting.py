"""A first guess for a control problem, from optimal trajectories without noise.

Policy iteration starts from the feedback of ∇g. For an unstable or underactuated system that feedback is useless, and
its cost is far larger and steeper than u: the units measured from it would leave the network no digits for u itself.
Direct shooting needs no network, and gives u and ∇u along paths that go where the optimal ones do.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..optim.soap import Soap
from ..paths.field import slopes
from ..problem import Problem
from ..problem.constants import like
from ..problem.functions import watch_values
from ..problem.minimise import descend_from
from ..runtime.regression import Samples, squared_error

STEPS = 16
MOST_CONTROLS, MOST_COORDINATES = 64, 256
"""With more, shooting would take a large part of a run."""
TRIAL_ITERATIONS, ITERATIONS = 12, 100
WORTHWHILE = 1.5
"""Shooting is used if no control at all costs this many times as much as its first iterations find."""
HOPS, HOP_TRIALS, HOP_ITERATIONS = 5, 64, 40
"""Basin hopping at one start: its rounds, the perturbed controls of each, and the iterations of each of those."""
HOP_SIZE, HOP_KNOTS = 0.6, 3
"""A perturbation's share of half the controls' range; and its knots in time, few since rough ones average out."""
SAME_VALLEY = 2e-3
"""Costs that differ by less than this share belong to one local minimum."""
FIT_STEPS, FIT_ROWS, FIT_RATE = 400, 256, 1e-2


class Shots(NamedTuple):
    """Nodes (K, B) of the trajectories, with the cost to go and its gradient."""

    t: Tensor
    x: Tensor
    u: Tensor
    du: Tensor


def _roll_out(problem: Problem, t: Tensor, x: Tensor, controls: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """The nodes under `controls` (B, STEPS·size), by the midpoint rule; and the cost of each step, then g."""
    h, nodes, costs = ((problem.horizon or 0.0) - t) / STEPS, [x], []
    for k, a in enumerate(controls.chunk(STEPS, 1)):
        middle, then = torch.addcmul(x, problem.mu(t + k * h, x, a=a), h[:, None] / 2), t + (k + 0.5) * h
        x = torch.addcmul(x, problem.mu(then, middle, a=a), h[:, None])
        nodes.append(x)
        costs.append(-h * problem.net_source(then, middle, None, None, a))
    return nodes, [*costs, problem.g(x)]


class _Search:
    """The cost of the trajectories from (t, x) as a function of their controls, and its local minima."""

    def __init__(self, problem: Problem, t: Tensor, x: Tensor) -> None:
        assert problem.control is not None
        self.problem, self.t, self.x, self.sign = problem, t, x, problem.control.sign
        box = problem.control.minimiser
        self.low, self.high, self.centre, self.width = (
            like(part, x).repeat(STEPS) for part in (box.low, box.high, box.centre, box.width)
        )

    def cost(self, controls: Tensor) -> Tensor:
        copies = len(controls) // len(self.x)
        costs = _roll_out(self.problem, self.t.repeat(copies), self.x.repeat(copies, 1), controls)[1]
        return self.sign * torch.stack(costs).sum(0)

    def descend(self, controls: Tensor, iterations: int) -> Tensor:
        return descend_from(self.cost, controls.expand(len(self.x), -1), self.low, self.high, iterations)

    def deepest_valley(self, controls: Tensor) -> Tensor:
        """The cheapest controls that basin hopping finds for the earliest start, beginning from those of all starts.

        Where the cost has many valleys, as with obstacles, each start would else settle in a valley of its own. Most
        are shallow, and the network could not follow so many. Policy iteration never leaves the valley it begins in.
        """
        early = self.t.argsort()[torch.arange(HOP_TRIALS) % len(self.t)]
        alone = _Search(self.problem, self.t[early[0]].expand(HOP_TRIALS), self.x[early[0]].expand(HOP_TRIALS, -1))
        trials = controls[early]
        for _ in range(HOPS):
            trials = alone.descend(trials, HOP_ITERATIONS)
            costs = alone.cost(trials).nan_to_num(torch.inf)
            best = trials[costs.argmin()]
            if costs.median() - costs.min() <= SAME_VALLEY * costs.min().abs():
                break
            knots = torch.randn(HOP_TRIALS, len(best) // STEPS, HOP_KNOTS).to(best)
            kicks = torch.nn.functional.interpolate(knots, STEPS, mode="linear", align_corners=True).mT.flatten(1)
            kicks[0] = 0
            trials = (best + HOP_SIZE * self.width * kicks).clamp(self.low, self.high)
        return best


@watch_values(False)  # the search may try controls that no path takes
def shoot(problem: Problem, t: Tensor, x: Tensor, first_cost: Tensor) -> Shots | None:
    """Trajectories from (t, x); or None if they do not apply, or hardly beat `first_cost`, that of no control."""
    law = problem.control
    if law is None or not law.only_steers or problem.horizon is None or len(law.rows) or problem.source.uses("u", "du"):
        return None
    if problem.population or problem.labels:
        return None
    if problem.walls or problem.has_breaks or law.size > MOST_CONTROLS or problem.dim > MOST_COORDINATES:
        return None
    search = _Search(problem, t, x)
    controls = search.descend(search.centre, TRIAL_ITERATIONS)
    found = search.cost(controls)
    if not (law.sign * first_cost - found).nanmean() > (WORTHWHILE - 1) * found.abs().mean():
        return None
    borrowed = search.descend(search.deepest_valley(controls), TRIAL_ITERATIONS)
    controls = search.descend(borrowed.where((search.cost(borrowed) < found)[:, None], controls), ITERATIONS)
    with torch.enable_grad():
        nodes, costs = _roll_out(problem, t, x.detach().requires_grad_(), controls)
        gradients = slopes(torch.stack(costs).sum(0), *nodes)
    times = torch.lerp(t, t.new_tensor(problem.horizon), torch.linspace(0, 1, STEPS + 1).to(t)[:, None])
    to_go = torch.stack(costs).flip(0).cumsum(0).flip(0)
    shots = Shots(times, torch.stack(nodes).detach(), to_go.detach(), torch.stack(gradients))
    return shots if all(part.isfinite().all() for part in shots) else None


@torch.enable_grad()
def fit_to_shots(network: Any, shots: Shots) -> None:
    """Regress the network on the cost to go and on its gradient, each in units of its own size."""
    t, x, u, du = (part[:-1].flatten(0, 1) for part in shots)
    metric, optimizer = network.scale.square(), Soap(network.parameters())
    weights = [t.new_ones(FIT_ROWS) / (FIT_ROWS * size + 1e-30) for size in (u.var(), (du.square() @ metric).mean())]
    for step in range(FIT_STEPS):
        rows = torch.randint(len(t), (FIT_ROWS,)).to(t.device)
        samples = Samples(t[rows], x[rows], u[rows], weights[0], du[rows], weights[1], metric[None], 0 * weights[1])
        squared_error(network, *samples.columns()).backward()
        optimizer.param_groups[0]["lr"] = FIT_RATE * min((step + 1) / 40, 1 - step / FIT_STEPS)
        optimizer.step()
        optimizer.zero_grad()
