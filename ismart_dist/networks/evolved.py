"""The user's g, with its kinks rounded and its waves damped as the noise up to T would do.

softening.py rewrites its graph. Here the sites that matter are chosen, and their numbers learned: at a kink a width
w ∝ √τ for each entry, and at a wave two factors. A network that is trained on ∇u also learns a factor and a shift for
the argument of each nonlinear operator, and a factor for each term of a sum: so it inherits the groups, graphs, means
and mixtures of g. At T the result is g itself. A g without a graph is left as it is.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import ProblemError
from ..problem.freezing import traced
from ..problem.functions import Coefficient, watch_values
from ..problem.probing import fixed_normals
from ..problem.tracing import ROWS, FunctionGraph, Runner
from .clock import root_of
from .normalisation import principal_axes
from .softening import LINEAR_KINDS, Place, Softening, arguments_graph, places_in
from .transport import FiniteGradient

Site = list[Any]
"""The number of its `Place` in the graph, its kind, and the shape of its numbers at one point."""
Found = tuple[list[Site], list[Tensor]]
"""The sites of a function, and the first width of each."""
MOST_PLACES = 64
"""A g with more, such as another network, is left as it is."""
NUDGE = 0.2
"""The share of the noise by which points are moved to measure a width: small enough for a derivative."""
MOST_TIES = 0.01
"""A comparison that ties at a larger share of the points is no step that noise would smooth."""
APERIODIC = 1e-3
"""A change by whole periods that moves a value by this share is more than rounding."""
LINEAR_TIMES = 4
"""Polynomials in √τ, for the factor and the shift of a term or an argument."""
ENTRY_GAIN = 1.0
"""On those of one entry, beside those that all entries share. It is divided by how far the entries move together."""
MOST_CHANGE = 10.0
"""Rounding may change a function by this many times what the noise does. More comes of a stand-in for infinity."""


def _site(index: int, place: Place) -> Site:
    return [index, place.kind, [size for size in place.shape if size != ROWS]]


def _is_among(site: Site, places: list[Place]) -> bool:
    index, kind, shape = site
    if index >= len(places):
        return False
    return places[index].kind == kind and math.prod(_site(index, places[index])[2]) == math.prod(shape)


@torch.no_grad()
@watch_values(False)
def find_sites(
    function: Coefficient,
    x: Tensor,
    kicks: Tensor,
    waves: bool,
    others: Callable[[Tensor], Any] = lambda x: {},
    period: Tensor | None = None,
) -> Found:
    """The sites that matter at the points `x`, and for each the size of its argument's noise up to T.

    `kicks` are samples of σ·(B_T − B_0) at those points, and `others(x)` gives the function's further arguments. On a
    torus of that `period`, a factor is learned only on what is periodic itself, so that the network stays so.
    """
    function = traced(function)
    graph = function.graphs.get(x.dtype)
    places = [] if graph is None else places_in(graph)
    tried = [place for place in places if waves or place.kind not in LINEAR_KINDS]
    if len(tried) > MOST_PLACES:
        tried = [place for place in places if place.kind not in LINEAR_KINDS]
    if graph is None or not 0 < len(tried) <= MOST_PLACES:
        return [], []
    look = _looking(function, graph, tried, others)
    here, there = look(x), look(x + NUDGE * kicks)
    widths = {
        place: width
        for place, a, moved in zip(tried, here, there)
        if (waves or place.kind != "wave") and (width := _width(place, a, moved)) is not None
    }
    if period is not None:
        y = x + period.to(x) * fixed_normals(0, *x.shape).round().to(x)
        for place, a, turned in zip(tried, here, look(y)):
            if place.kind in ("wave", *LINEAR_KINDS) and not (turned - a).norm() <= APERIODIC * a.norm():
                widths.pop(place, None)
    exact = function.per_row(x, **others(x))
    noise = (function.per_row(x + kicks, **others(x + kicks)) - exact).nan_to_num(0, 0, 0).norm()

    def found(chosen: list[Place]) -> Found:
        used = Softening(graph, chosen, False).numbers
        chosen = [place for place in chosen if used[place].users]
        return [_site(places.index(place), place) for place in chosen], [widths[place] for place in chosen]

    def is_sound(chosen: list[Place]) -> bool:
        if all(place.kind in ("wave", *LINEAR_KINDS) for place in chosen):  # they begin as they are
            return True
        sites, own = found(chosen)
        (trial := Evolved(sites, 1.0).to(x)).fit(own)
        try:
            change = trial(function, torch.ones_like(exact), None, False, x, **others(x)) - exact
        except (RuntimeError, TypeError, IndexError):  # an operator takes no probability for a mask
            return False
        return bool(change[exact.isfinite()].norm() <= MOST_CHANGE * noise)

    kept = list(widths)
    if not is_sound(kept):
        kept = []
        for place in reversed(widths):  # a site counts only once those after it let its soft value through
            kept = [place, *kept] if is_sound([place, *kept]) else kept
    return found(kept)


@torch.no_grad()
@watch_values(False)
def is_smooth(function: Coefficient, x: Tensor, kicks: Tensor, others: Callable[[Tensor], Any]) -> bool:
    """Whether it has a graph, and that has no kink or step among the points `x` which the noise would round."""
    if (graph := function.graphs.get(x.dtype)) is None:
        return False
    rough = [place for place in places_in(graph) if place.kind not in ("wave", *LINEAR_KINDS)]
    look = _looking(function, graph, rough, others)
    return all(_width(*found) is None for found in zip(rough, look(x), look(x + NUDGE * kicks)))


def _looking(
    function: Coefficient, graph: FunctionGraph, places: list[Place], others: Callable[[Tensor], Any]
) -> Callable[[Tensor], Any]:
    """A function that gives the arguments at the `places`."""
    run = graph.runner(arguments_graph(graph, places))
    return lambda x: run(*_in_order(graph, function.gathered(x, others(x)), x))


def _width(place: Place, a: Tensor, moved: Tensor) -> Tensor | None:
    """None if the place does not matter."""
    a, moved = (part.movedim(place.shape.index(ROWS), 0) for part in (a, moved))
    width = ((moved - a).nan_to_num(0, 0, 0) / NUDGE).square().mean(0).sqrt()
    shape = _site(0, place)[2]
    if place.kind in LINEAR_KINDS:
        return _statistics(a.reshape(len(a), -1), width.flatten()) if width.any() and a.isfinite().all() else None
    if place.kind == "peak":
        width = 0.5 * width.mean([axis for axis, size in enumerate(shape) if size == 1], keepdim=True)
    elif place.kind != "wave":
        ties = place.kind == "step" and (a == 0).float().mean() > MOST_TIES
        if ties or a.isinf().any() or not ((a > 0).any() and (a < 0).any()):
            return None
    return width.maximum(1e-3 * width.mean()).expand(shape) if width.any() else None


def _statistics(values: Tensor, noise: Tensor) -> Tensor:
    """(3, entries): each entry's mean and noise, and how far the entries move together."""
    mean = values.mean(0)
    alike = (values - mean) / (values.std(0) + 1e-30)
    together = principal_axes(alike, 1)[1] / (1 + (values.shape[1] / len(values)) ** 0.5)
    return torch.stack([mean, noise, together.clamp(min=1).expand_as(mean)])


def _in_order(graph: FunctionGraph, given: Mapping[str, Tensor], x: Tensor) -> list[Tensor]:
    return [x, *(given[name].to(x.dtype) for name in graph.arguments[1:])]


class SiteNumbers(nn.Module):
    """What is learned at one site: weights that all its entries share, plus each one's own."""

    width: Tensor

    def __init__(self, kind: str, shape: list[int], own_gain: float, family: int) -> None:
        super().__init__()
        self.kind, self.shape, self.own_gain = kind, shape, own_gain
        rows, entries = 2 * (2 + family) if kind == "wave" else 3 + family, math.prod(shape) if own_gain else 1
        self.shared = nn.Parameter(torch.zeros(rows, 1))
        self.own = nn.Parameter(torch.zeros(rows, entries)) if entries > 1 else None
        self.register_buffer("width", torch.ones(entries))

    def forward(self, left: Tensor, family: Tensor | None) -> Any:
        """A width (B, entries), or for a wave two factors."""
        weight = self.shared if self.own is None else self.shared + self.own_gain * self.own
        if self.kind == "wave":
            clock = torch.stack([left, left * (1 - left)], 1)
            clock = clock if family is None else torch.cat([clock, left[:, None] * family], 1)
            return [FiniteGradient.apply((clock @ half).exp()) for half in weight.chunk(2)]
        clock = torch.stack([torch.ones_like(left), left, left * (1 - left)], 1)
        clock = clock if family is None else torch.cat([clock, family], 1)
        return FiniteGradient.apply((clock @ weight).exp() * self.width * (left[:, None] + 1e-12).sqrt())


class LinearNumbers(nn.Module):
    """A factor on each entry of a term or an argument, and a shift of an argument. At T they change nothing."""

    statistics: Tensor

    def __init__(self, kind: str, shape: list[int], family: int) -> None:
        super().__init__()
        self.kind, entries = kind, math.prod(shape)
        rows = (LINEAR_TIMES + family) * (1 + (kind == "argument"))
        self.shared = nn.Parameter(torch.zeros(rows, 1))
        self.own = nn.Parameter(torch.zeros(rows, entries)) if entries > 1 else None
        self.register_buffer("statistics", torch.ones(3, entries))

    def forward(self, left: Tensor, family: Tensor | None) -> list[Tensor]:
        root, (mean, noise, together) = root_of(left), self.statistics
        s = 2 * root - 1
        clock = root[:, None] * torch.stack([root, 1 - root, (1 - root) * s, (1 - root) * (2 * s * s - 1)], 1)
        clock = clock if family is None else torch.cat([clock, left[:, None] * family], 1)
        weight = self.shared if self.own is None else self.shared + self.own * (ENTRY_GAIN / together)
        if self.kind == "term":
            return [FiniteGradient.apply((clock @ weight).exp())]
        stretch, shift = weight.chunk(2)
        factor = FiniteGradient.apply((clock @ stretch).exp())
        return [factor, FiniteGradient.apply(torch.addmm((1 - factor) * mean, clock, shift * noise))]


class Evolved(nn.Module):
    def __init__(self, sites: list[Site], own_gain: float, family: int = 0) -> None:
        """With an `own_gain` of zero, all entries of a site are treated alike.

        The widths also depend on `family` features of the problem's parameters.
        """
        super().__init__()
        self.spec = sites
        self.sites = nn.ModuleList(
            LinearNumbers(kind, shape, family) if kind in LINEAR_KINDS else SiteNumbers(kind, shape, own_gain, family)
            for _, kind, shape in sites
        )
        self._built: dict[tuple[FunctionGraph | None, bool], tuple[FunctionGraph, list[Any], Runner]] = {}

    @torch.no_grad()
    def fit(self, widths: list[Tensor]) -> None:
        for site, width in zip(self.sites, widths):
            if isinstance(site, LinearNumbers):
                site.statistics.copy_(width)
                continue
            assert isinstance(site, SiteNumbers)
            site.width.copy_(width.flatten() if site.own is not None else width.square().mean().sqrt())

    def forward(
        self, function: Coefficient, left: Tensor, family: Tensor | None, exact: bool, x: Tensor, **others: Any
    ) -> Tensor:
        """`function`, of a frozen problem, when the share `left` of the horizon is left.

        Where that is zero the widths are a millionth of their size, or if it is to be `exact`, nothing is rounded.
        """
        if not self.spec:
            return function.per_row(x, **others)
        graph, shapes, run = self._rewritten(function, x.dtype, exact)
        numbers = []
        for site, shape in zip(self.sites, shapes):
            own, axis = site(left, family), shape.index(ROWS)
            entries = [size if site.own is not None else 1 for size in shape if size != ROWS]
            parts = [part.view(len(left), *entries) for part in (own if isinstance(own, list) else [own])]
            parts = [part.movedim(0, axis) for part in parts] if axis else parts
            numbers.append(parts if isinstance(own, list) else parts[0])
        value = function.through(lambda given, x: run(*_in_order(graph, given, x), left, *numbers), x, others)
        return value.reshape(-1)

    def _rewritten(
        self, function: Coefficient, dtype: torch.dtype, exact: bool
    ) -> tuple[FunctionGraph, list[Any], Runner]:
        graph = function.graphs.get(dtype)
        if (graph, exact) not in self._built:
            places = [] if graph is None else places_in(graph)
            if graph is None or not all(_is_among(site, places) for site in self.spec):
                raise ProblemError(
                    f"`{function.name}` does not have the kinks and waves that it had when this solution was trained, "
                    "and the network is built around those. Write it as it was."
                )
            active = [places[index] for index, _, _ in self.spec]
            run = graph.runner(Softening(graph, active, exact).graph)
            self._built[graph, exact] = graph, [place.shape for place in active], run
        return self._built[graph, exact]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_built": {}}
