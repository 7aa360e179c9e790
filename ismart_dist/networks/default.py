"""The default network.

    u = G + √τ·(S·a + (G − level)·b),    G = g(x + learned move)

The numbers a and b come from a small gated perceptron over O(d) features of x, and a has a second part
that is linear in those features with coefficients that vary in time. A `pooled` network has no weight
that belongs to one coordinate. One that is trained on ∇u adds `Coordinates` to the bracket.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..problem import Problem
from ..problem.domains import Torus
from .clock import Integrals
from .coordinates import Coordinates
from .evolved import Evolved, Site
from .features import Histogram, Profiles, Quadratic, Ridges, Steps, project
from .frame import AXES, Frame
from .geometry import Corner, boundary_lift, on_circles
from .relevance import gain_of
from .transport import FiniteGradient, Transport

TIME_MODES = 10
ROOT_OFFSET = 0.03
DENSE_QUADRATIC_UP_TO = 256
FULL_PACE_UP_TO = 40
RELEVANCE_PACE = 10.0
OWN_GAIN = 0.5
"""On the weights in g that belong to one coordinate, if targets for ∇u give each a signal of its own."""


def default_sizes(dim: int, pooled: bool) -> dict[str, Any]:
    """Sizes of the O(d) layers, chosen so that their work per point stays near the perceptron's."""
    if pooled:
        return {"ridges": 0, "modes": 0, "waves": 40}
    return {
        "ridges": min(2 * dim + 4, 40) if dim <= 400 else 16 if dim <= 20_000 else 2,
        "modes": max(6, min(16, 200 // dim)) if dim <= 400 else 0,
        "waves": 40 if dim >= 8 else 0,
        "damping": max(0.06, min(1.0, (FULL_PACE_UP_TO / dim) ** 2)),
    }


def _affine(inputs: int, outputs: int, gain: float = 1.0) -> Tensor:
    """Weights with the bias as their last row, so that the optimiser preconditions both together."""
    return torch.cat([torch.randn(inputs, outputs) * (gain / inputs**0.5), torch.randn(1, outputs) * gain / 2])


def _apply(weight: Tensor, inputs: Tensor) -> Tensor:
    matrix, bias = weight.split([len(weight) - 1, 1])
    return torch.addmm(bias, inputs, matrix)


class DefaultNetwork(nn.Module):
    units: Tensor
    """The level and the spread of g, and the size S of u − g."""
    frequency: Tensor
    pace: Tensor

    def __init__(
        self,
        problem: Problem,
        width: int,
        depth: int,
        ridges: int,
        modes: int,
        waves: int,
        pooled: bool,
        damping: float = 1.0,
        corner: bool = False,
        integrals: list[int] | None = None,
        sites: list[Site] | None = None,
        coordinates: dict[str, Any] | None = None,
        relevance: bool = False,
        coherence: float = 1.0,
    ) -> None:
        """`damping` slows the weights whose number grows with d, since each of them sees little signal.

        `corner` adds a `Corner`, and `integrals` is the shape of a table of `Integrals`. `sites` are those of an
        `Evolved` g, and `coordinates` the sizes of `Coordinates`, which a network has if it is trained on ∇u.
        With `relevance`, each feature of x has a learned gain. `coherence` is the spread of the paths along their
        longest axis. Weights that belong to one coordinate move together along it, so they are slowed by that factor.
        """
        super().__init__()
        sizes = {"width": width, "depth": depth, "ridges": ridges, "modes": modes, "waves": waves}
        self.spec: dict[str, Any] = {"kind": "default", **sizes, "pooled": pooled, "damping": damping}
        self.spec |= {"corner": corner, "integrals": integrals, "sites": sites, "coordinates": coordinates}
        self.spec |= {"relevance": relevance, "coherence": coherence}
        self.first_order = False
        """Training sets this, since it needs no second derivative in x. See series.py."""
        self.problem, dim = problem, problem.dim
        self.torus = problem.domain if isinstance(problem.domain, Torus) else None
        inputs = 2 * dim if self.torus else dim
        self.frame = Frame(dim)
        self.register_buffer("units", torch.tensor([0.0, 1.0, 1.0]))
        times = 1 if problem.horizon is None else TIME_MODES
        self.register_buffer("frequency", math.pi * torch.arange(float(times)), persistent=False)
        self.integrals = Integrals(*integrals) if integrals else None
        further = integrals[1] if integrals else 0
        times += further
        self.corner = Corner(dim) if corner else None

        moving = problem.terminal.function is not None
        coupled = not coordinates or (coordinates["pairs"] or [0, 0])[1] == dim
        own_gain = 0.0 if pooled else OWN_GAIN / coherence if coordinates else 0.3 * min(1.0, (100 / dim) ** 0.5)
        self.transport = Transport(dim, self.torus is not None, pooled, damping, coupled, own_gain) if moving else None
        self.evolved = Evolved(sites, own_gain) if sites else None
        self.coordinates = Coordinates(inputs, ridges, further, coherence, **coordinates) if coordinates else None
        self.stretch = nn.Parameter(torch.zeros(inputs)) if coordinates else None
        """Of z for the ridges. A drift that contracts the coordinates unequally turns their directions over time."""
        self.fade = nn.Parameter(torch.zeros(1))
        self.ridges = Ridges(inputs, ridges, damping**0.5 / coherence) if ridges else None
        self.profiles = Profiles(inputs, modes, 8) if modes else None
        self.histogram = Histogram(waves) if waves and not self.torus else None
        dense = 2 < inputs <= DENSE_QUADRATIC_UP_TO and not pooled and not coordinates
        self.quadratic = Quadratic(inputs, damping) if dense else None
        self.steps = Steps(24)
        parts = (self.ridges, self.steps, self.histogram, self.quadratic, self.profiles)
        known = times + 1 + AXES + 2 * (problem.walls is not None) + corner + bool(coordinates)
        features = known + sum(part.outputs for part in parts if part is not None)

        self.relevance = nn.Parameter(torch.zeros(features)) if relevance else None
        self.register_buffer("pace", RELEVANCE_PACE * (torch.arange(features) >= known), persistent=False)
        if self.relevance is not None and sites:  # g then brings its own fronts, and the steps would add ripples
            first = known + 2 * ridges
            self.relevance.data[first : first + self.steps.outputs] = -3 / RELEVANCE_PACE

        entry = _affine(features, width, 0.1)
        self.aimed = min(10, ridges // 2, inputs)
        """How many ridges start along the slopes of g, and as many along those of the equation."""
        entry[:known] = torch.randn(known, width) / 2
        entry[known : known + 2 * self.aimed] = torch.randn(2 * self.aimed, width) * 0.1
        linear = torch.zeros(features + 1, times)
        end = features
        for part in (self.profiles, self.quadratic):  # the last features, which start at zero
            if part is not None:  # they would get no gradient through zero weights
                linear[end - part.outputs : end] = torch.eye(part.outputs, times)
                end -= part.outputs
        self.entry = nn.Parameter(torch.cat([entry, linear], 1))
        self.opening = nn.Parameter(torch.stack([_affine(width, 2 * width) for _ in range(depth)]))
        self.closing = nn.Parameter(torch.randn(depth, width, width) * (0.3 / width**0.5))
        self.head = nn.Parameter(torch.zeros(width + 1, 2 + corner))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        problem, walls, frame = self.problem, self.problem.walls, self.frame
        level, spread, size = self.units.unbind()
        left = problem.time_left(t)
        root, further = self.time_features(left)
        clock = torch.cat([torch.cos(root[:, None] * self.frequency) / (1 + self.frequency / 4), further], 1)
        z = frame(left, x) if self.torus is None else on_circles(self.torus, x)
        faces = [] if walls is None else walls.faces(x)
        bubble = None if walls is None else walls.bubble(x, frame.scale)

        y = x
        if self.transport is not None:
            move = self.transport(left, root, z, frame)
            y = x + (move * bubble[:, None] if faces and bubble is not None else move)
        carried = self._carried(left, FiniteGradient.apply(y), bubble if faces else None)
        carried = (FiniteGradient.apply(carried) - level).nan_to_num(0, 0, 0)
        if y.requires_grad and not carried.requires_grad:  # g is a step, but DDP awaits a gradient for every weight
            carried = carried + 0 * y[:, 0]
        if problem.horizon is None:
            carried = torch.zeros_like(t)
        carried = carried * torch.exp(-left * torch.exp(3 * self.fade - 2) * (not faces))

        along, *ridges = self.projections(
            z
            if self.stretch is None
            else torch.addcmul(z, z * left[:, None], self.stretch, value=OWN_GAIN / self.spec["coherence"])
        )
        columns = [clock, (carried / spread)[:, None], along]
        layer = None if walls is None or self.corner is None else self.corner(walls, left, x, bool(faces))
        if walls is not None and bubble is not None:
            near = faces[0][0] if faces else walls.bubble(x, frame.scale * (root[:, None] + 0.02))
            columns.append(torch.stack([bubble, near, *([] if layer is None else [2 * layer - 1])], 1))
        own: Tensor | float = 0.0
        if self.coordinates is not None:
            height, own = self.coordinates(root, further, z, ridges[0], self.first_order)
            columns.append((own / (self.coordinates.shape_size * self.spec["coherence"]))[:, None])
            own, size = own + size * height, self.coordinates.shape_size
        columns += [*ridges, self.steps(z[:, :1] if problem.dim == 1 else along[:, :1])]
        columns += [part(z) for part in (self.histogram, self.quadratic, self.profiles) if part is not None]
        features = torch.cat(columns, 1)
        if self.relevance is not None:
            features = features * gain_of(self.relevance, self.pace)

        hidden, linear = _apply(self.entry, features).split([self.spec["width"], clock.shape[1]], 1)
        a, b, *c = self._perceptron(hidden).unbind(1)
        change = 0.3 * (size * (a + (linear * clock).sum(1)) + carried * b) + own
        if problem.horizon is not None:
            change = change * root
        if faces and bubble is not None:
            change = change * bubble + boundary_lift(problem, faces, t, level, layer)
        if self.corner is not None and layer is not None:
            change = change + self.corner.change(layer, carried, c[0], bool(faces))
        return level + carried + change

    def time_features(self, left: Tensor) -> tuple[Tensor, Tensor]:
        """√τ with a finite slope at T, and the integrals of rough coefficients."""
        root = left / ((left + ROOT_OFFSET**2).sqrt() + ROOT_OFFSET)
        return root, left.new_zeros(len(left), 0) if self.integrals is None else self.integrals(left, root)

    def _carried(self, left: Tensor, y: Tensor, bubble: Tensor | None) -> Tensor:
        """g at the moved point y. An exact lift counts on g itself at the wall, so there its rounding fades out."""
        if self.evolved is None:
            return self.problem.g(y)
        return self.evolved(self.problem.g, left if bubble is None else left * bubble.square().clamp(max=1), y)

    def projections(self, z: Tensor) -> list[Tensor]:
        """z along the frame's axes, then the ridges."""
        if self.ridges is None:  # pooled, so the only axis is the diagonal
            return [z.sum(1, keepdim=True) * (self.frame.axes[0] / self.frame.spread)]
        axes = self.frame.axes if self.torus is None else z.new_zeros(z.shape[1], AXES)
        return self.ridges(z, axes, self.frame.spread)

    def _perceptron(self, hidden: Tensor) -> Tensor:
        # A soft cap on the size keeps the products below from growing fast outside the training data.
        hidden = hidden * ((hidden * hidden).mean(1, keepdim=True) / 9 + 1).rsqrt()
        for opening, closing in zip(self.opening.unbind(), self.closing.unbind()):
            gate, value = _apply(opening, hidden).chunk(2, 1)
            hidden = torch.addmm(hidden, gate.sigmoid() * value, closing, alpha=2)
        return project(hidden, self.head[:-1]) + self.head[-1]
