"""The default core.

    correction = S·a + (G − level)·b

The numbers a and b come from a small gated perceptron over O(d) features of x, and a has a second part
that is linear in those features with coefficients that vary in time. A `pooled` network has no weight
that belongs to one coordinate. One that is trained on ∇u adds `Coordinates`.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..problem import Problem
from .ansatz import CORE_GAIN, Ansatz, Inputs
from .coordinates import LEVEL_PACE, Coordinates
from .evolved import Site
from .features import Histogram, Profiles, Quadratic, Ridges, Steps
from .indices import Formula
from .normalisation import AXES
from .perceptron import Extension, affine, apply, hidden_layers, perceptron
from .relevance import gain_of

DENSE_QUADRATIC_UP_TO = 256
FULL_PACE_UP_TO = 40
RELEVANCE_PACE = 10.0
LEAST_EMPHASIS = 0.1
"""A coordinate may come to matter more than the trial paths show."""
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


class DefaultNetwork(Ansatz):
    pace: Tensor
    emphasis: Tensor
    """A factor on each coordinate in the weights that couple them; see `emphasise`."""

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
        breaks: list[list[Site]] | None = None,
        own_gains: bool = False,
        tempered: bool = False,
        extensions: Sequence[int] = (),
        level: bool = False,
        propagator: list[int] | None = None,
        indices: list[Formula] | None = None,
    ) -> None:
        """`damping` slows the weights whose number grows with d, since each of them sees little signal.

        `coordinates` are the sizes of `Coordinates`, which a network has if it is trained on ∇u and is not pooled.
        With `relevance`, each feature of x has a learned gain. `coherence` is the spread of the paths along their
        longest axis. Weights that belong to one coordinate move together along it, so they are slowed by that factor.
        With `own_gains`, the ridges and the move of g also learn how fast their weights should go.
        A `tempered` network sees z through `Normalisation.tempered`. `extensions` are the widths of its `Extension`s.
        A `level` is a function of time alone, which targets for ∇u do not move; `Coordinates` have their own.
        """
        dim = problem.moving
        coupled = not coordinates or (coordinates["pairs"] or [0, 0])[1] == problem.dim
        own_gain = 0.0 if pooled else OWN_GAIN / coherence if coordinates else 0.3 * min(1.0, (100 / dim) ** 0.5)
        super().__init__(
            problem, corner, integrals, sites, breaks, pooled, own_gain, damping, coupled, propagator, indices
        )
        sizes = {"width": width, "depth": depth, "ridges": ridges, "modes": modes, "waves": waves}
        self.spec = {"kind": "default", **sizes, "pooled": pooled, "damping": damping} | self.spec
        self.spec |= {
            "coordinates": coordinates,
            "relevance": relevance,
            "coherence": coherence,
            "own_gains": own_gains,
            "tempered": tempered,
        }
        self.tempered = tempered
        inputs, times, further = self.inputs, self.times, self.further
        self.coordinates = Coordinates(inputs, ridges, further, coherence, **coordinates) if coordinates else None
        self.register_buffer("emphasis", torch.ones(inputs * bool(coordinates)))
        self.stretch = nn.Parameter(torch.zeros(inputs)) if coordinates else None
        """Of z for the ridges. A drift that contracts the coordinates unequally turns their directions over time."""
        self.ridges = Ridges(inputs, ridges, damping**0.5 / coherence) if ridges else None
        for layer in (self.ridges, self.transport):
            if own_gains and layer is not None:
                layer.learn_gains(coherence)
        self.profiles = Profiles(inputs, modes, 8) if modes else None
        self.histogram = Histogram(waves) if waves and not self.torus else None
        dense = 2 < inputs <= DENSE_QUADRATIC_UP_TO and not pooled and not coordinates
        self.quadratic = Quadratic(inputs, damping) if dense else None
        self.steps = Steps(24)
        parts = (self.ridges, self.steps, self.histogram, self.quadratic, self.profiles)
        known = times + 1 + AXES + self.others + bool(coordinates)
        features = known + sum(part.outputs for part in parts if part is not None)

        self.relevance = nn.Parameter(torch.zeros(features)) if relevance else None
        self.register_buffer("pace", RELEVANCE_PACE * (torch.arange(features) >= known), persistent=False)
        if self.relevance is not None:  # unless u shows a front, the steps would only add ripples
            first = known + 2 * ridges
            self.relevance.data[first : first + self.steps.outputs] = -3 / RELEVANCE_PACE

        entry = affine(features, width, 0.1)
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
        outputs = 2 + self.extra_outputs
        self.opening, self.closing, self.head = hidden_layers(width, depth, outputs)
        self.extensions = nn.ModuleList(
            Extension(features, inputs * (not pooled), own, depth, outputs) for own in extensions
        )
        self.spec |= {"extensions": list(extensions)} if extensions else {}
        self.level = nn.Parameter(torch.zeros(times)) if level else None
        self.spec |= {"level": True} if level else {}

    @torch.no_grad()
    def fit_features(
        self, left: Tensor, x: Tensor, starts: tuple[Tensor, Tensor], kicks: Tensor, cutoff: float
    ) -> None:
        normalisation, moving = self.normalisation, self.problem.moving
        if self.spec["pooled"]:
            normalisation.pool(left, x, moving)
        if self.histogram is not None:
            self.histogram.fit(normalisation(left, x)[:, :moving], cutoff)
        if self.torus is None:
            axis = normalisation.axes[:, 0] / normalisation.spread[0] if self.problem.dim > 1 else x.new_ones(1)
            if (starts[1] / normalisation.scale @ axis).std() > 0.02:  # else the region does not extend along it
                noise = (kicks / normalisation.scale @ axis).square().nanmean().sqrt()
                self.steps.fit(normalisation(*starts) @ axis, float(noise))

    def emphasise(self, sizes: Tensor, aimed: int) -> None:
        """From the size of the slope in each coordinate. The first `aimed` ridges keep their directions.

        Weights of one size would give a coordinate that matters little a slope of noise. A feedback that reads it
        would be stiff or unstable.
        """
        self.emphasis.copy_((sizes / sizes.square().mean().sqrt()).clamp(LEAST_EMPHASIS, 1))
        if self.ridges is not None:
            self.ridges.emphasise(aimed, self.emphasis)

    def correction(self, inputs: Inputs) -> tuple[Tensor, list[Tensor]]:
        left, root, further, clock, z, carried, others = inputs
        _, spread, size = self.units.unbind()
        stretched = z = self.normalisation.tempered(z, self.problem.has_feedback) if self.tempered else z
        if self.stretch is not None:
            stretched = torch.addcmul(z, z * left[:, None], self.stretch, value=OWN_GAIN / self.spec["coherence"])
        along, *ridges = self.projections(stretched)
        columns = [clock, (carried / spread)[:, None], along, *others]
        own: Tensor | float = 0.0
        if self.coordinates is not None:
            height, own = self.coordinates(root, further, z, ridges[0], self.emphasis, self.first_order)
            columns.append((own / (self.coordinates.shape_size * self.spec["coherence"]))[:, None])
            own, size = own + size * height, self.coordinates.shape_size
        columns += [*ridges, self.steps(z[:, :1] if self.problem.dim == 1 else along[:, :1])]
        columns += [] if self.histogram is None else [self.histogram(self._moving(z))]
        columns += [part(z) for part in (self.quadratic, self.profiles) if part is not None]
        features = torch.cat(columns, 1)
        if self.relevance is not None:
            features = features * gain_of(self.relevance, self.pace)

        hidden, linear = apply(self.entry, features).split([self.spec["width"], clock.shape[1]], 1)
        outputs = perceptron(hidden, self.opening, self.closing, self.head)
        for part in self.extensions:
            outputs = outputs + part(features, (z * self.emphasis if self.coordinates else z) / self.spec["coherence"])
        a, b, *extra = outputs.unbind(1)
        if self.level is not None:
            own = own + size * LEVEL_PACE * (clock @ self.level)
        return CORE_GAIN * (size * (a + (linear * clock).sum(1)) + carried * b) + own, extra

    def _moving(self, z: Tensor) -> Tensor:
        return z[:, : self.problem.moving] if self.problem.passive else z

    def projections(self, z: Tensor) -> list[Tensor]:
        """z along the normalisation's axes, then the ridges."""
        if self.ridges is None:  # pooled, so the only axis is the diagonal
            return [self._moving(z).sum(1, keepdim=True) * (self.normalisation.axes[0] / self.normalisation.spread)]
        axes = self.normalisation.axes if self.torus is None else z.new_zeros(z.shape[1], AXES)
        return self.ridges(z, axes, self.normalisation.spread, self.emphasis)
