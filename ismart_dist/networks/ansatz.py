"""What is known of u, built around a core that learns the rest.

    u = G + √τ·correction,    G = g(x + learned move)

so the terminal condition holds to the last bit. Boundary data, dates and obstacles are built in too. A new network
subclasses `Ansatz` and writes `correction`.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..problem import Problem
from ..problem.domains import Torus
from ..problem.functions import Coefficient, quietly
from ..problem.population import Flow
from ..problem.snapshot import ANSATZ
from ..problem.system import for_each_component
from .breaks import Breaks, rules_of
from .characteristics import Characteristics
from .clock import Integrals, root_of
from .evolved import Evolved, Site
from .foresight import Foresight
from .geometry import Corner, boundary_lift, on_circles
from .indices import MOST_AT_ONCE, Formula, Indices
from .normalisation import Normalisation
from .propagator import Propagator
from .transport import FiniteGradient, Transport

TIME_MODES = 10
PARAMETER_MODES = 4
CORE_GAIN = 0.3
"""An output of one from a core is this share of the size of u − g, so that the optimiser's steps are fine enough."""


class Inputs(NamedTuple):
    """What a core is given. All but `carried` are of size one."""

    left: Tensor
    """The share τ of the horizon that is left."""
    root: Tensor
    further: Tensor
    """Features of time that no polynomial in √τ holds."""
    clock: Tensor
    """Cosines of √τ, followed by `further`."""
    z: Tensor
    """x normalised; on a torus, its sines and cosines."""
    carried: Tensor
    """G less its mean level."""
    others: list[Tensor]
    """Columns that tell the nearness of a wall, the period between dates, the parameters, and the `Indices`."""


class Ansatz(nn.Module, ABC):
    units: Tensor
    """The level and the spread of g, and the size S of u − g."""
    frequency: Tensor
    spec: dict[str, Any]
    """The arguments that build it again."""

    def __init__(
        self,
        problem: Problem,
        corner: bool,
        integrals: list[int] | None,
        sites: list[Site] | None,
        breaks: list[list[Site]] | None,
        pooled: bool,
        own_gain: float,
        damping: float = 1.0,
        coupled: bool = True,
        propagator: list[int] | None = None,
        indices: list[Formula] | None = None,
    ) -> None:
        """`corner` adds a `Corner`, and `integrals` is the shape of a table of `Integrals`.

        `sites` are those of an `Evolved` g, and `breaks` those of each function of `Breaks`. `own_gain` is on the
        weights in them that belong to one coordinate, of which a `pooled` network has none.

        `propagator` holds the sizes of a `Propagator`, and `indices` the formulas of `Indices`.
        """
        super().__init__()
        problem = problem.frozen()
        self.spec = {"corner": corner, "integrals": integrals, "sites": sites} | ({"breaks": breaks} if breaks else {})
        if problem.absorbing is not None:
            with quietly():
                self.spec["faces"] = problem.absorbing.depths(torch.zeros(1, problem.dim)).shape[1]
        self.first_order = False
        """Training sets this, since it needs no second derivative in x (see series.py), and g at T only to rounding."""
        self.problem, family = problem, PARAMETER_MODES * (problem.passive - len(problem.labels))
        family += sum(problem.labels.values())
        self.flow = None if problem.population is None else Flow(problem.population)
        self.torus = problem.domain if isinstance(problem.domain, Torus) else None
        self.inputs = problem.dim * (2 if self.torus else 1)
        self.normalisation = Normalisation(problem.dim)
        self.register_buffer("units", torch.tensor([0.0, 1.0, 1.0]))
        modes = 1 if problem.horizon is None else TIME_MODES
        self.register_buffer("frequency", math.pi * torch.arange(float(modes)), persistent=False)
        self.integrals = Integrals(*integrals) if integrals else None
        self.corner = Corner(problem.dim) if corner else None
        self.transport = None
        if problem.terminal.function is not None:
            self.transport = Transport(problem.moving, bool(self.torus), pooled, damping, coupled, own_gain, family)
        self.evolved = Evolved(sites, own_gain, family) if sites else None
        self.breaks = Breaks(problem, breaks, pooled, own_gain, family) if breaks else None
        self.foresight = Foresight(problem) if problem.calendar is not None and problem.calendar.moves else None
        self.characteristics: Characteristics | None = None
        self.propagator = Propagator(problem.dim, *propagator) if propagator else None
        self._places = propagator[0] if propagator and propagator[0] <= MOST_AT_ONCE else 0
        """The directions along which the place to which the propagator leads is an index."""
        self.indices = Indices(indices or [], self._places) if indices or self._places else None
        self.spec |= {key: own for key, own in (("propagator", propagator), ("indices", indices)) if own}
        self.fade = nn.Parameter(torch.zeros(1))
        self.further = (integrals[1] if integrals else 0) + (self.breaks.times if self.breaks else 0)
        self.times = modes + self.further
        self.others = 2 * (problem.absorbing is not None) + corner + (self.breaks.marks if self.breaks else 0) + family
        self.others += self.indices.outputs if self.indices else 0
        self.extra_outputs = corner + (self.breaks.outputs if self.breaks else 0)

    def follow_characteristics(self, steps: int) -> None:
        """From now on take G along `Characteristics` of so many steps; or, with zero, along none."""
        self.characteristics = Characteristics(self.problem, steps).to(self.units) if steps else None
        self.spec.pop("characteristics", None)
        self.spec |= {"characteristics": steps} if steps else {}

    def drop_idle_propagator(self) -> None:
        """Once characteristics move g in its place, it is kept only if it gives indices."""
        if not self._places:
            self.propagator = None
            self.spec.pop("propagator", None)

    @abstractmethod
    def correction(self, inputs: Inputs) -> tuple[Tensor, list[Tensor]]:
        """The correction in the units of u, and `extra_outputs` more numbers of size one for each point."""

    def fit_features(
        self, left: Tensor, x: Tensor, starts: tuple[Tensor, Tensor], kicks: Tensor, cutoff: float
    ) -> None:
        """Called with the nodes of trial paths, their starts, and samples of σΔB over their longest steps.

        `cutoff` is the highest frequency that such noise leaves.
        """

    @property
    def scale(self) -> Tensor:
        return self.normalisation.scale

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        problem, walls, normalisation = self.problem, self.problem.absorbing, self.normalisation
        if labels := len(problem.labels):  # u has no slope in a whole number
            x = torch.cat([x[:, :-labels], x[:, -labels:].detach().round()], 1)
        level, left = self.units[0], problem.time_left(t)
        root, further = self.time_features(t)
        clock = torch.cat([torch.cos(root[:, None] * self.frequency) / (1 + self.frequency / 4), further], 1)
        z = normalisation(left, x) if self.torus is None else on_circles(self.torus, x)
        faces, family = problem.exact_faces(x), self.parameter_features(x)
        bubble = None if walls is None else walls.bubble(x, normalisation.scale)
        drifted, places = self._propagated(left, x)
        whole, carried = self._carried(t, left, root, x, z, bubble if faces else None, family, drifted)

        others, layer = [], None
        if walls is not None and bubble is not None:
            layer = None if self.corner is None else self.corner(walls, left, x, bool(faces))
            near = faces[0][0] if faces else walls.bubble(x, normalisation.scale * (root[:, None] + 0.02))
            if problem.partition is not None and problem.partition.absorbs is not None:  # a mirror has no layer
                near = near.where(problem.partition.absorbs.per_row(walls.project(x.detach())) > 0, 1.0)
            others.append(torch.stack([bubble, near, *([] if layer is None else [2 * layer - 1])], 1))
        others += [] if self.breaks is None else [self.breaks.period_marks(problem, t)]
        others += [] if family is None else [family]
        others += [] if self.indices is None else [self.indices(left, x, places)]
        change, extra = self.correction(Inputs(left, root, further, clock, z, carried, others))

        if problem.horizon is not None:
            change = change * root
        if faces and bubble is not None:
            change = change * bubble + boundary_lift(problem, faces, t, level, layer)
        if self.corner is not None and layer is not None:
            change = change + self.corner.change(layer, carried, extra[0], bool(faces))
        u = whole + change
        if self.breaks is None:
            return u
        outputs, size = extra[-self.breaks.outputs :], CORE_GAIN * self.units[2]
        return self.breaks(
            problem, t, x, z, normalisation, self.foresight, family, u, outputs, size, not self.first_order
        )

    def _propagated(self, left: Tensor, x: Tensor) -> tuple[Tensor | None, list[Tensor]]:
        """The propagator's move, and the indices that it gives."""
        if self.propagator is None:
            return None, []
        move, places = self.propagator(left, x)
        return move, [places] * bool(self._places)

    def fit_indices(self, left: Tensor, x: Tensor) -> None:
        if self.indices is not None:
            self.indices.fit(left, x, self._propagated(left, x)[1])

    def check(self) -> None:
        """Raise if something that it reads, and that its frozen problem does not cover, has changed."""
        if self.spec.get("released"):
            self.problem.check(ANSATZ)

    def _rounding_of(self, name: str) -> tuple[Evolved, Coefficient] | None:
        found: list[tuple[Any, Coefficient]] = [(self.evolved, self.problem.terminal)]
        found += [] if self.breaks is None else zip(self.breaks.rounded, rules_of(self.problem))
        return next(((own, function) for own, function in found if own is not None and function.name == name), None)

    def jumps_in(self, name: str) -> bool:
        """Whether it has rounded a step in that function of the problem."""
        found = self._rounding_of(name)
        return found is not None and any(kind == "step" for _, kind, _ in found[0].spec)

    def rounded_event(self, name: str, left: Tensor, x: Tensor, t: Tensor, u: Tensor) -> Tensor:
        """The value of an event, rounded as by the noise of the share `left` of the horizon."""
        found = self._rounding_of(name)
        assert found is not None
        return found[0](found[1], left, self.parameter_features(x), False, FiniteGradient.apply(x), t=t, u=u)

    def time_features(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """√τ with a finite slope at T; and the integrals of rough coefficients, followed by the clock of the dates."""
        left = self.problem.time_left(t)
        root = root_of(left)
        further = left.new_zeros(len(left), 0) if self.integrals is None else self.integrals(left, root)
        return root, further if self.breaks is None else torch.cat([further, self.breaks.clock(self.problem, t)], 1)

    def parameter_features(self, x: Tensor) -> Tensor | None:
        """Legendre polynomials of each parameter, which is uniform on ±√3 when normalised. Higher ones are smaller.

        A regime or a component has one feature for each of its values.
        """
        problem = self.problem
        if not problem.passive:
            return None
        own = slice(problem.moving, first_label := problem.dim - len(problem.labels))
        z = (x[:, own] - self.normalisation.center[own]) / self.normalisation.scale[own]
        square = z * z
        features = [z, (square - 1) / 2, z * (5 * square - 9) / 24, ((35 * square - 90) * square + 27) / 288]
        for column, count in enumerate(problem.labels.values(), first_label):
            features.append(2 * (x[:, column, None] == torch.arange(count, device=x.device)).to(x.dtype) - 2 / count)
        return torch.cat(features, 1)

    def _carried(
        self,
        t: Tensor,
        left: Tensor,
        root: Tensor,
        x: Tensor,
        z: Tensor,
        bubble: Tensor | None,
        family: Tensor | None,
        drifted: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """G, and G − level. An exact lift needs g itself at the wall, so the move and the rounding fade by `bubble`."""
        y, way = x, [x]
        if self.characteristics is not None:
            y = (way := self.characteristics.follow(self.problem, left, x, self.normalisation.scale))[-1]
        if self.transport is not None:
            move = self.transport(left, root, z, self.normalisation, family)
            if self.characteristics is not None and self.characteristics.moves:  # they have made the mean shift
                move = move - left[:, None] * self.normalisation.shift
            elif drifted is not None:
                move = move - left[:, None] * self.normalisation.shift + drifted
            if self.foresight is None:
                y = y + (move if bubble is None else move * bubble[:, None])
            else:
                y = self.foresight(
                    self.problem, t, x + self.foresight.between_dates(move, left, self.normalisation.shift)
                )
        if self.characteristics is not None and self.characteristics.carries:
            carried = self._carried_back(self.characteristics, left, way, y)
        else:
            carried = self._rounded_g(left if bubble is None else left * bubble.square().clamp(max=1), y, family)
        g, level = FiniteGradient.apply(carried), self.units[0]
        excess = (g - level).nan_to_num(0, 0, 0)
        if y.requires_grad and not excess.requires_grad:  # g is a step, but DDP awaits a gradient for every weight
            excess = excess + 0 * y[:, 0]
        if self.problem.horizon is None:
            excess = torch.zeros_like(left)
        carried = excess * torch.exp(-left * torch.exp(3 * self.fade - 2) * (bubble is None))
        if self.first_order or self.problem.horizon is None:
            return level + carried, carried
        # Taking the level off and adding it again would round g. The last two terms cancel at T, except in ∂t u.
        return (level + carried).where(left > 0, g + (carried - excess)), carried

    def _rounded_g(self, left: Tensor, y: Tensor, family: Tensor | None) -> Tensor:
        if self.evolved is None:
            return self.problem.g(FiniteGradient.apply(y))
        return self.evolved(self.problem.terminal, left, family, not self.first_order, FiniteGradient.apply(y))

    def _carried_back(self, along: Characteristics, left: Tensor, way: list[Tensor], end: Tensor) -> Tensor:
        """g at the `end` of the `way`, with the source's part. In a system that needs all components."""
        count, ends = self.problem.system_size, (left, end)
        if count:
            ends = for_each_component(left, end, count)
        values = self._rounded_g(*ends, self.parameter_features(ends[1])).view(len(left), -1)
        values = along.carry(self.problem, left, way, values, self.units.abs().sum())
        if count:
            values = values.where(end[:, -1:] == torch.arange(count, device=end.device), 0.0)
        return values.sum(1)
