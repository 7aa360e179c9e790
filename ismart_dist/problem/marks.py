"""What is stored of a function, and when two functions count as the same.

Two graphs with the same operators and the same numbers are the same function: that is a proof. With other numbers
they are not. If the operators differ, as after a rewriting or under another release of torch, or if there is no graph,
the *readings* must agree: integrals along lines near and far, a fine scan in time, and the values at and between the
function's own numbers, where its narrow features lie. A rewriting must also keep those numbers, unless it is a
polynomial, which has no narrow feature.
"""

import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx
from torch.overrides import TorchFunctionMode

from .functions import Coefficient
from .lines import NUMBERS, TOLERANCE, Lines
from .probing import Places, signed_sum
from .tracing import FunctionGraph, name_of
from .tracing.graph import is_entrywise
from .tracing.watch import Reads

Marks = dict[str, Any]
Numbers = list[list[float]]
"""Pairs of a number and the size by which its rounding is judged."""
LISTED = 16
"""An array of more entries is described by weighted sums."""
SMALL_ENTRY, NEGLIGIBLE = 500.0, 1e-9
"""An entry's rounding is judged by at most so many times itself, unless it is below this share of the largest."""
SIZES = (0.3, 30.0, 0.03, 3.0, 1e3, 1e5)
"""How far the lines reach beyond the region, in its own magnitude. In high dimension only the first two are taken."""
SCAN_CELLS, SCAN_BINS = 2**15, 32
"""The cells are those in which the solver itself looks for pulses."""
MOST_GUIDES = 256
COMMUTATIVE = ("add", "mul", "maximum", "minimum", "bitwise_and", "bitwise_or", "logical_and", "logical_or")
BESIDE = 1e-5
"""A function is read this share beside each of its numbers, so that no rounding decides on which side that is."""


def numbers_of(array: Tensor) -> Numbers:
    """Whole numbers count exactly."""
    if array.layout != torch.strided:
        sparse = array.to_sparse_coo().coalesce()
        return numbers_of(sparse.indices()) + numbers_of(sparse.values())
    shape = [[float(size), 0.0] for size in array.shape]
    values = (torch.view_as_real(array.resolve_conj()) if array.is_complex() else array).flatten().double()
    finite = values.nan_to_num(0, 0, 0)
    if not values.isfinite().all():
        shape += numbers_of((values - finite).nan_to_num(2, 1, -1))
    sizes = _sizes(finite, len(array) if array.ndim > 1 else None)
    if len(finite) <= LISTED:
        return shape + torch.stack([finite, sizes], 1).tolist()
    if not array.is_floating_point():
        return [*shape, [float(int(hashlib.sha1(finite.numpy().tobytes()).hexdigest()[:12], 16)), 0.0]]
    logs = finite.abs().maximum(sizes / SMALL_ENTRY).clamp(min=1e-300).log()  # in these a small entry counts too
    pairs = (finite, 3 * float(finite.norm())), (logs, SMALL_ENTRY * len(logs) ** 0.5)
    return shape + [[float(signed_sum(part[None])), size] for whole, size in pairs for part in (whole, whole.flip(0))]


def _sizes(entries: Tensor, rows: int | None) -> Tensor:
    """By which the rounding of each is judged. A small one may be what cancellation left, or be in other units."""
    if not len(entries):
        return entries
    own = entries.abs()
    floor = NEGLIGIBLE * own.max()
    if rows is not None:  # a product of matrices leaves noise where it should leave zeros
        table = own.view(rows, -1)
        floor = (table.amax(1, keepdim=True).sqrt() * table.amax(0).sqrt()).flatten() / 10
    return torch.minimum(own + own.max() / 10, SMALL_ENTRY * own + floor)


def are_close(first: Numbers, second: Numbers) -> bool:
    def close(ours: float, size: float, theirs: float) -> bool:
        both_whole = ours % 1 == theirs % 1 == 0 and abs(ours) < 2**22
        return abs(ours - theirs) <= (0 if both_whole else TOLERANCE * size)

    return len(first) == len(second) and all(close(a[0], max(a[1], b[1]), b[0]) for a, b in zip(first, second))


def marks_of(coefficient: Coefficient, places: Places) -> Marks:
    graph = coefficient.graphs.get(torch.float64)
    marks: Marks = {}
    if graph is None:
        plain = (value for _, value, _ in Reads(coefficient.function).found)
        own = [float(value) for value in plain if isinstance(value, int | float | np.number)]
        marks = {"used": _telling(_used_numbers(coefficient), places.sample(2).shape[1])[:MOST_GUIDES]}
    else:
        own = list(_own_numbers(graph))
        marks = _structure(graph) | {"polynomial": coefficient.degree(*graph.arguments) < math.inf}
    own = sorted({abs(number) for number in own if math.isfinite(number)})
    dim = places.sample(2).shape[1]
    with torch.random.fork_rng(devices=[]):
        return marks | {"own": _telling(own, dim)[:MOST_GUIDES]} | _readings(coefficient, places, own)


def is_same_function(first: Marks, second: Marks, same_release: bool) -> bool:
    if "operators" in first and "operators" in second:
        if first["operators"] == second["operators"]:
            if are_close(first["numbers"], second["numbers"]):
                return True
            if not are_close(sorted(first["numbers"]), sorted(second["numbers"])):
                return False
            if not first["polynomial"] and first["terms"] != second["terms"]:  # else terms have changed places
                return False
        elif same_release and not ((first["polynomial"] and second["polynomial"]) or _are_alike(first, second, "own")):
            return False
    elif "used" in first and "used" in second and not _are_alike(first, second, "used"):
        return False
    shared = first["guided"].keys() & second["guided"].keys()
    pairs = [(first[key], second[key]) for key in ("lines", "scan")]
    return all(are_close(*pair) for pair in pairs + [(first["guided"][key], second["guided"][key]) for key in shared])


def _are_alike(first: Marks, second: Marks, key: str) -> bool:
    ours, theirs = first[key], second[key]
    return all(_is_among(number, among) for own, among in ((ours, theirs), (theirs, ours)) for number in own)


class _Using(TorchFunctionMode):
    """Notes the real numbers that torch is given, apart from those that it has computed."""

    def __init__(self, given: Iterable[Tensor]) -> None:
        super().__init__()
        self.numbers: set[float] = set()
        self._computed: dict[int, Any] = {id(part): part for part in given}  # kept, so that no id is used twice

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def note(leaf: Any) -> None:
            if isinstance(leaf, float):
                self.numbers.add(abs(leaf))
            elif isinstance(leaf, Tensor) and id(leaf) not in self._computed and leaf.is_floating_point():
                self.numbers.update(leaf.abs().flatten().tolist() if leaf.numel() <= LISTED else ())

        fx.node.map_aggregate((args, kwargs or {}), note)
        result = func(*args, **kwargs or {})
        fx.node.map_aggregate(result, lambda leaf: self._computed.setdefault(id(leaf), leaf))
        return result


def _used_numbers(coefficient: Coefficient) -> list[float]:
    """Of a function that has no graph. A small chance among them may show in no reading."""
    points = {name: part.double() for name, part in coefficient.example.items()}
    with torch.random.fork_rng(devices=[]), suppress(Exception), _Using(points.values()) as using:
        coefficient.at(points)
    return sorted(filter(math.isfinite, using.numbers))


def _terms(function: FunctionGraph) -> str:
    """A digest with the numbers in it, to four digits, that does not depend on the order of terms or of factors."""
    operands: dict[fx.Node, list[str]] = {}

    def described(leaf: Any) -> str:
        if isinstance(leaf, fx.Node):
            return hashlib.sha256(repr((name_of(leaf), operands[leaf])).encode()).hexdigest()[:16]
        return f"{leaf:.4g}" if isinstance(leaf, float) else str(leaf)

    for node in function.graph.nodes:
        if node.op == "get_attr":
            operands[node] = [described(number) for number, _ in numbers_of(function.constants[str(node.target)])]
        elif name_of(node) in COMMUTATIVE and not node.kwargs:
            alike = [isinstance(leaf, fx.Node) and leaf.target == node.target and not leaf.kwargs for leaf in node.args]
            groups: Any = (operands[leaf] if own else [described(leaf)] for leaf, own in zip(node.args, alike))  # type: ignore[index]
            operands[node] = sorted(itertools.chain(*groups))
        else:
            operands[node] = [str(node.target), repr(fx.node.map_aggregate((node.args, node.kwargs), described))]
    return described(function.result)


def _structure(function: FunctionGraph) -> Marks:
    """A digest of the operators and of how they are joined, and apart from it all numbers."""
    places: dict[fx.Node, str] = {}
    numbers: Numbers = []

    def described(leaf: Any) -> str:
        if isinstance(leaf, fx.Node):
            return places[leaf]
        if isinstance(leaf, int | float) and not isinstance(leaf, bool) and math.isfinite(leaf):
            numbers.append([float(leaf), abs(float(leaf))])
            return "number"
        return str(leaf)

    digest = hashlib.sha256()
    for node in function.graph.nodes:
        places[node] = str(node.target) if node.op == "placeholder" else str(len(places))
        if node.op == "get_attr":
            numbers += numbers_of(function.constants[str(node.target)])
        digest.update(repr((name_of(node), fx.node.map_aggregate((node.args, node.kwargs), described))).encode())
    return {"operators": digest.hexdigest()[:16], "numbers": numbers, "terms": _terms(function)}


def _own_numbers(function: FunctionGraph) -> Iterator[float]:
    """Those that it computes with, as opposed to axes, indices and lengths. A long array gives its typical entry."""
    for node in function.graph.nodes:
        takes_numbers = is_entrywise(node) or name_of(node).startswith(("full", "new_full", "scalar_tensor"))
        for leaf in (*node.args, *node.kwargs.values()):
            if isinstance(leaf, float) or (takes_numbers and isinstance(leaf, int)):
                yield float(leaf)
    for constant in function.constants.values():
        if constant.is_floating_point() and constant.layout == torch.strided:
            few = constant.numel() <= LISTED
            yield from constant.flatten().tolist() if few else [float(constant.double().square().mean().sqrt())]


def _telling(numbers: Sequence[float], dim: int) -> list[float]:
    """Without those that a rewriting brings in or takes out, as x.sum(-1) / d does for x.mean(-1)."""
    return [number for number in numbers if number and not _is_among(number, (1, 2, dim))]


def _is_among(number: float, others: Sequence[float]) -> bool:
    return any(min(abs(number / other - 1), abs(number * other - 1)) <= TOLERANCE for other in others)


def _readings(coefficient: Coefficient, places: Places, own: Sequence[float]) -> Marks:
    example, entries = coefficient.example, places.sample(2).shape[1]

    def call(points: Mapping[str, Tensor]) -> Tensor:
        values = coefficient.at(points)
        return values.expand(len(points["x"])) if values.ndim == 0 else values

    def around(rows: int, size: float, seed: int) -> dict[str, Tensor]:
        return places.around(example, rows, size, seed, coefficient.times)

    entries = max(entries, call(example)[0].numel())
    lines, integrals = Lines(entries), []
    for seed, size in enumerate(SIZES if entries <= NUMBERS // 8 else SIZES[:2]):
        pair = [0.0, 0.0]
        with suppress(Exception):  # a function need not be defined where no path goes
            ends = [part.unflatten(0, (2, -1)) for part in around(2 * lines.count, size, seed).values()]
            pair = lines.integrals(lambda *parts: call(dict(zip(example, parts))), ends)
        integrals.append(pair)
    base = around(2, 0.3, 0)
    scan, guided = [[0.0, 0.0]] * SCAN_BINS, {}
    with suppress(Exception):
        if coefficient.uses("t"):
            scan = _scan(call, base, coefficient.times, places.ranges["t"][1], entries)
    for number in _guides(own)[: min(MOST_GUIDES, NUMBERS // (4 * entries))]:
        with suppress(Exception):
            guided[f"{number:.5e}"] = _at_number(call, base, float(f"{number:.5e}"), coefficient.times is None)
    return {"lines": integrals, "scan": scan, "guided": guided}


def _scan(
    call: Callable[..., Tensor], base: Mapping[str, Tensor], times: Tensor | None, horizon: float, entries: int
) -> Numbers:
    """In each bin of time, the mean change since the first time, at two points."""
    if times is None:
        cells = SCAN_BINS * max(1, min(SCAN_CELLS, 16 * NUMBERS // entries) // SCAN_BINS)
        times = (torch.arange(cells, dtype=torch.float64) + 2**-0.5) * (horizon / cells)

    def at(t: Tensor) -> Tensor:
        points = {name: part.repeat(len(t), *[1] * (part.ndim - 1)) for name, part in base.items()}
        return signed_sum(call(points | {"t": t.repeat_interleave(2)})).view(-1, 2)

    values = torch.cat([at(part) for part in times.split(max(1, NUMBERS // entries))]).clamp(-1e150, 1e150)
    bins = zip(signed_sum(values - values[0]).tensor_split(SCAN_BINS), values.abs().tensor_split(SCAN_BINS))
    return [[float(change.sum()), float(sizes.sum())] for change, sizes in bins]


def _guides(own: Sequence[float]) -> list[float]:
    return [number for number in (*own, *((low + high) / 2 for low, high in zip(own, own[1:]))) if number]


def _at_number(call: Callable[..., Tensor], base: Mapping[str, Tensor], number: float, any_time: bool) -> Numbers:
    """Where one argument at a time is about ± that number in all entries. Each name has a place of its own."""
    totals = {"t": [0.0, 0.0], "x": [0.0, 0.0], "": [0.0, 0.0]}
    usual = signed_sum(call(base))
    for name in [name for name in base if name != "t" or any_time]:
        near = torch.tensor([1 + BESIDE, -1 + BESIDE], dtype=torch.float64) * number
        values = signed_sum(call({**base, name: near.view(2, *[1] * (base[name].ndim - 1)) + 0 * base[name]}))
        total = totals.get(name, totals[""])
        total[0] += float(signed_sum((values - usual).clamp(-1e150, 1e150)[None]))
        total[1] += float((values.abs() + usual.abs()).clamp(max=1e150).sum())
    return list(totals.values())
