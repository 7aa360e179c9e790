"""DeepMartNet (Cai and others), the baseline of the iSMART paper, as that paper describes it.

It minimises the squared mean of the martingale increments from each start, with the gradient flowing
through every node of every path, plus a penalty on the terminal condition. Paths, times, network and
optimiser are those of the paper's Method I, which the paper found the more accurate for it.
"""

import torch
from torch import Tensor

from ..errors import InputError
from ..paths.euler import Motion, Node, even_times, trapezoid_target, walk
from ..paths.field import Field
from ..paths.linearise import hamiltonian, has_free_drift
from ..paths.streams import MirroredStreams, Streams
from ..problem import Problem
from ..training import Settings
from ..training.paper import draw_beta_starts, falling_rate, make_network, move_ahead


def increments(problem: Problem, field: Field, times: Tensor, x: Tensor, streams: Streams) -> Tensor:
    """u(end) − u(start) − ∫ source dτ along one path from each row, differentiable in the field's weights."""
    free, needs_slope = has_free_drift(problem), problem.drift.uses("u") or problem.uses_gradient

    def integrand(node: Node) -> tuple[Tensor, Tensor]:
        leaf = node.x.detach().requires_grad_(needs_slope)
        u = field(node.t, leaf)
        du = torch.autograd.grad(u.sum(), leaf, create_graph=True)[0] if needs_slope else node.x
        return u, -hamiltonian(problem, node.t, node.x, u, du)

    nodes = walk(problem, times, x, lambda t, x: Motion(problem.mu(t, x) if free else None), streams)
    return trapezoid_target(nodes, integrand) - field(times[0], x)


class DeepMartNet:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        if problem.horizon is None or problem.domain or problem.jumps or problem.diffusion.uses("u"):
            raise InputError("Our DeepMartNet needs a horizon, a σ free of u, and no domain or jumps.")
        self.problem, self.settings, self.horizon = problem, settings, problem.horizon
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(settings.seed)
            self.layers = make_network(problem, settings).layers
        self.optimizer, self.steps = torch.optim.Adam(self.layers.parameters()), 0

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        return self.layers(torch.cat([t[:, None], x], 1))[:, 0]

    def step(self, progress: float) -> None:
        problem, settings, scheme = self.problem, self.settings, self.settings.scheme
        starts, paths = settings.batch.starts or 20, settings.batch.paths or 64
        few, many = (Streams((settings.seed, self.steps, k), [(0, starts * paths**k)], torch.empty(0)) for k in (0, 1))
        many = MirroredStreams(many, [paths]) if settings.batch.antithetic else many
        t, x = (part.repeat_interleave(paths, 0) for part in draw_beta_starts(problem, scheme, few, progress))
        times = even_times(problem, t, scheme.lookahead or self.horizon / 4, scheme.nodes or 20)
        loss = increments(problem, self, times, x, many).view(starts, paths).mean(1).square().mean()
        end = torch.full_like(t, self.horizon)
        last = move_ahead(problem, t, end, x, many)
        (loss + (self(end, last) - problem.g(last)).square().mean()).backward()
        self.optimizer.param_groups[0]["lr"] = falling_rate(settings, progress)
        self.optimizer.step()
        self.optimizer.zero_grad()
        self.steps += 1
