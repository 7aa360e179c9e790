"""The faces of a domain whose signed distance is written as the largest of several, as that of a polytope is."""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, fx

from .graph import ROWS, FunctionGraph, Runner, name_of

_EXTREMES = {"amax": 1, "max": 1, "maximum": 1, "amin": -1, "min": -1, "minimum": -1}
_runners: WeakKeyDictionary[FunctionGraph, Runner] = WeakKeyDictionary()

Term = tuple[fx.Node, float, float]
"""The columns of a node, times a factor, plus an offset."""


def _is_column(node: object) -> bool:
    return isinstance(node, fx.Node) and tuple(node.meta.get("shape", ())) in ((ROWS,), (ROWS, 1))


def _terms(node: fx.Node, factor: float, offset: float) -> Iterator[Term]:
    """Those whose largest column is factor·node + offset."""
    name, (first, second, *_) = name_of(node), (*node.args, None, None)
    is_affine = _is_column(node) and _is_column(first) and not node.kwargs
    if name == "getitem" and second == 0 and isinstance(first, fx.Node) and name_of(first) in _EXTREMES:
        node, name, (first, second, *_) = first, name_of(first), first.args
    if not isinstance(first, fx.Node):
        yield node, factor, offset
    elif _EXTREMES.get(name, 0) * factor > 0 and is_affine and isinstance(second, fx.Node) and _is_column(second):
        yield from _terms(first, factor, offset)
        yield from _terms(second, factor, offset)
    elif _EXTREMES.get(name, 0) * factor > 0 and first.meta["shape"][0] == ROWS and not isinstance(second, fx.Node):
        yield first, factor, offset
    elif is_affine and name == "neg":
        yield from _terms(first, -factor, offset)
    elif is_affine and name in ("mul", "div", "add", "sub", "rsub") and isinstance(second, int | float):
        slope = {"mul": second, "div": 1 / (second or 1), "rsub": -1}.get(name, 1)
        shift = {"add": second, "rsub": second, "sub": -second}.get(name, 0)
        yield from _terms(first, factor * slope, offset + factor * shift)
    else:
        yield node, factor, offset


def _side_by_side(*terms: tuple[Tensor, float, float]) -> Tensor:
    return torch.cat([value[..., None].flatten(1) * factor + offset for value, factor, offset in terms], 1)


def face_distances(distance: FunctionGraph, x: Tensor) -> Tensor:
    """(B, faces), of which the largest in each row is `distance(x)`. There is one column if its graph shows no more."""
    if distance not in _runners:
        graph, copies = fx.Graph(), dict[fx.Node, fx.Node]()
        graph.graph_copy(distance.graph, copies)
        terms = [(copies[node], factor, offset) for node, factor, offset in _terms(distance.result, 1.0, 0.0)]
        graph.output(graph.call_function(_side_by_side, tuple(terms)))
        graph.eliminate_dead_code()
        _runners[distance] = distance.runner(graph)
    return _runners[distance](x)
