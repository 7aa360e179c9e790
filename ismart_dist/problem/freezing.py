"""From a problem that calls the user's live functions to one that is a value."""

import copy
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..errors import ProblemError
from ..runtime.staging.pointwise import ROWS, Untraceable
from .capture import detached_copy
from .functions import Coefficient, Composed, watch_values
from .probing import Places, scattered
from .tracing import FunctionGraph, rows
from .tracing.watch import Reads, Watch, agree, read

Whole = TypeVar("Whole")
WIDE = 2**14
"""A function that takes more numbers than this at one point is looked at on as few rows as will do."""
WATCHED_SIZES = (0.0, 0.3, 3.0, 100.0, 1e4)
"""How far from the region a function is watched, in the region's own magnitude. Paths may go far from a Point."""
WATCHED_NUMBERS = 2**11
"""For each size. Few enough that a look at g adds little to a query."""
MOST_BRANCHES = 16
ROUNDING = 1e-4


def leaves(value: Any, seen: set[int] | None = None) -> Iterator[Any]:
    """Each `Coefficient` within the package's own objects, and each tensor and object of the user's beside them."""
    seen = set() if seen is None else seen
    if id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, Mapping | list | tuple):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from leaves(part, seen)
    elif type(value).__module__.startswith(str(__package__)) and not isinstance(value, Coefficient | torch.nn.Module):
        for part in vars(value).values():
            yield from leaves(part, seen)
    else:
        yield value
        if isinstance(value, Coefficient) and isinstance(value.function, Composed):
            yield from leaves(vars(value.function), seen)


def _width(coefficient: Coefficient) -> int:
    return sum(part[0].numel() for part in coefficient.example.values())


def _users_own(coefficients: Sequence[Coefficient]) -> Iterator[Coefficient]:
    return (part for part in coefficients if part.example and not isinstance(part.function, Composed))


def check_rows(coefficients: Sequence[Coefficient], places: Places) -> None:
    """Refuse a function whose values show that its rows depend on each other. Its graph may show more, later."""
    for coefficient in _users_own(coefficients):
        count = max(4, min(32, WIDE // _width(coefficient)))
        for size in (0.3, 10.0) if count > 4 else (0.3,):
            points = places.around(coefficient.example, count, size, 0, coefficient.times)
            others = {name: part.flip(0) * (1 if name in places.ranges else 3) for name, part in points.items()}
            with torch.random.fork_rng(devices=[]):
                if not coefficient.uses("generator"):
                    rows.check_values(coefficient.name, coefficient.at, points, others)
                elif _draws_alike(coefficient, points, others):
                    rows.check_values(coefficient.name, coefficient.at, points, others, regroup=False)


def _check_branches(coefficient: Coefficient, places: Places) -> None:
    """Likewise where some rows lie at the function's own numbers, or between them. It may branch on those."""
    plain = (value for _, value, _ in Reads(coefficient.function).found)
    points = places.around(coefficient.example, 4, 0.0, 0, coefficient.times)
    reach = WATCHED_SIZES[-1] * (1 + float(points["x"].abs().max()))  # a guard against overflow may lie beyond
    own = sorted({abs(float(value)) for value in plain if isinstance(value, int | float) and 0 < abs(value) < reach})
    for number in [*own, *((low + high) / 2 for low, high in zip(own, own[1:]))][:MOST_BRANCHES]:
        for name in points.keys() & set(coefficient.arguments) - ({"t"} if coefficient.times is not None else set()):
            for place in (1.01 * number, 0.99 * number, -1.01 * number):
                others = points | {name: torch.full_like(points[name], place)}
                rows.check_values(coefficient.name, coefficient.at, points, others, regroup=False)


def _draws_alike(coefficient: Coefficient, points: Mapping[str, Tensor], others: Mapping[str, Tensor]) -> bool:
    """Whether it takes as many random numbers whatever the points. Else one row shifts the numbers of the next."""
    states = []
    with suppress(Exception), torch.no_grad(), watch_values(False):
        for given in (points, others):
            coefficient(**given, generator=(generator := torch.Generator().manual_seed(0)))
            states.append(generator.get_state())
    return len(states) == 2 and torch.equal(*states)


def traced(coefficient: Coefficient, dtypes: Sequence[torch.dtype] = (torch.float32, torch.float64)) -> Coefficient:
    """A copy with its `graphs`, or with the reason why it is `untraced`."""
    if coefficient.function is None or coefficient.graphs or coefficient.untraced:
        return coefficient
    twin = copy.copy(coefficient)
    try:
        if coefficient.uses("generator"):
            raise Untraceable("it draws random numbers")
        with watch_values(False), warnings.catch_warnings(action="ignore"), torch.random.fork_rng(devices=[]):
            twin.graphs = {dtype: _graph_of(coefficient, dtype) for dtype in dtypes}
    except Untraceable as error:
        twin.untraced = str(error)
    except Exception as error:  # such as NumPy on a tensor that autograd follows
        twin.untraced = f"tracing it raised {type(error).__name__}: " + str(error).partition("\n")[0].rstrip(".")
    for graph in twin.graphs.values():
        rows.check_graph(coefficient.name, graph)
    return twin


def _graph_of(coefficient: Coefficient, dtype: torch.dtype) -> FunctionGraph:
    """A graph that has given the function's values and slopes at other points, and for another number of them."""
    names, wide = list(coefficient.example), _width(coefficient) > WIDE

    def function(*tensors: Tensor) -> Tensor:
        given = dict(zip(names, tensors))
        return coefficient.evaluate({name: given[name] for name in coefficient.arguments}, tensors[0])

    def repeated(count: int) -> dict[str, Tensor]:
        return {name: part[torch.arange(count) % len(part)].to(dtype) for name, part in coefficient.example.items()}

    graph = FunctionGraph(function, repeated(3 if wide else ROWS + 1))
    points = repeated(1 if wide else 2 * ROWS - 1)
    try:
        moved = points if wide else points | {"x": scattered(points["x"].double(), 0.3, 0).to(dtype)}
        expected, points = _with_slopes(function, moved), moved
    except Exception:  # a function need not be defined where no path goes
        expected = _with_slopes(function, points)
    for ours, theirs in zip(_with_slopes(graph, points), expected):
        if ours.shape != theirs.shape or (ours - theirs).norm() > ROUNDING * theirs.norm():
            raise Untraceable("its graph gives other values or slopes")
    return graph


@torch.enable_grad()
def _with_slopes(function: Any, points: Mapping[str, Tensor]) -> list[Tensor]:
    given = [part.detach().requires_grad_() for part in points.values()]
    value = function(*map(torch.clone, given))
    slopes = [torch.zeros_like(part) for part in given]
    if value.requires_grad:
        slopes = list(torch.autograd.grad(value.sum(), given, retain_graph=True, materialize_grads=True))
    return [part.detach().flatten().nan_to_num(0, 0, 0) for part in (value, *slopes)]


def watched(coefficient: Coefficient, places: Places) -> Coefficient:
    """A copy that calls its function as it is. That owns what it captured if it can, and is watched."""
    live, twin = copy.copy(coefficient), copy.copy(coefficient)
    live.graphs, twin.graphs = {}, {}
    count = max(2, min(32, WATCHED_NUMBERS // _width(live)))
    sizes = WATCHED_SIZES if _width(live) <= WIDE else WATCHED_SIZES[1:2]
    points = [places.around(live.example, count, size, seed, live.times) for seed, size in enumerate(sizes)]
    with torch.random.fork_rng(devices=[]):
        with suppress(Exception):  # such as a captured lock or open file
            twin.function = detached_copy(live.function)
        if live.untraced and not live.uses("generator") and _width(live) <= WIDE:
            _check_branches(live, places)
        values = read(live.at, points)
        if not agree(values, read(twin.at, points)) and agree(values, read(live.at, points)):
            twin.function = live.function
        twin.watch = Watch(twin.function, twin.function is not live.function, twin.at, points)
    return twin


def frozen(whole: Whole, groups: Sequence[tuple[Sequence[Coefficient], Places]], trace: bool = True) -> Whole:
    """A copy of `whole`, which holds the coefficients of these `groups`, with each of them traced or else watched."""
    copies: dict[int, Any] = {}
    for coefficients, places in groups:
        for coefficient in (part for part in coefficients if id(part) not in copies):
            twin = copy.copy(traced(coefficient) if trace else coefficient)
            twin.graphs, twin.usual = twin.graphs if trace else {}, dict(twin.usual)
            if not twin.graphs and any(_users_own([twin])):
                twin = watched(twin, places)
            copies[id(coefficient)] = twin
    twins = list(copies.values())
    for leaf in leaves(vars(whole)):
        if id(leaf) not in copies:
            copies[id(leaf)] = leaf
            if hasattr(leaf, "draw"):  # a region or a domain of the user's own
                with suppress(Exception):
                    copies[id(leaf)] = detached_copy(leaf)
    for twin in twins:
        if isinstance(twin.function, Composed):
            twin.function = copy.deepcopy(twin.function, copies)
    return copy.deepcopy(whole, copies)


def copied(whole: Whole) -> Whole:
    """A copy of a frozen `whole` with coefficients of its own, which share their graphs and functions."""
    copies = {id(leaf): copy.copy(leaf) if isinstance(leaf, Coefficient) else leaf for leaf in leaves(vars(whole))}
    for twin in list(copies.values()):
        if isinstance(twin, Coefficient) and isinstance(twin.function, Composed):
            twin.function = copy.deepcopy(twin.function, copies)
    return copy.deepcopy(whole, copies)


def check_unchanged(coefficients: Sequence[Coefficient], names: Collection[str] | None) -> None:
    """Raise if a watched function has changed. With `names`, only those are looked at whose names begin so."""
    for coefficient in coefficients:
        if coefficient.watch is not None and (names is None or coefficient.name.startswith(tuple(names))):
            with torch.random.fork_rng(devices=[]):
                change = coefficient.watch.change()
            if change:
                raise ProblemError(
                    f"`{coefficient.name}` has changed since the solve began: it reads {change}, which could not be "
                    "copied. Restore that value. To prevent this, bind it to the function, as in "
                    "lambda x, strike=config.strike: ..."
                )
