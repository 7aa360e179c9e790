"""Whether each row of a function's result depends on that row of its arguments alone."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import torch
from torch import Tensor

from ...errors import ProblemError
from ...runtime.staging.pointwise import Batch
from ...runtime.staging.recording import located
from .graph import FunctionGraph, name_of, value_inputs

Arguments = Mapping[str, Tensor]
TOLERANCE = 1e-4
"""Above the rounding of a float32 network within the function, whose kernels depend on the size of the batch."""
_ALONG_AN_AXIS = dict.fromkeys(
    ["cumsum", "cumprod", "cummax", "cummin", "logcumsumexp", "_softmax", "_log_softmax", "sort", "flip"], 1
) | {"roll": 2}
"""Operators that mix the entries along an axis and keep its length, with the place of the argument that names it."""


def _refusal(name: str, how: str) -> ProblemError:
    return ProblemError(
        f"`{name}` mixes its rows: {how}. Each row is a point of its own, and the solver groups them as it likes, so "
        "they are no population. Reduce over coordinates alone, as in x.mean(-1, keepdim=True), and do not use len(x)."
    )


def check_graph(name: str, function: FunctionGraph) -> None:
    """Refuse a graph that reduces over the points, picks one of them, or runs along them, whatever the values."""
    counted = {function.result}  # of other nodes, as in ones_like(x[0]), only the shape counts
    for node in reversed(function.graph.nodes):
        counted.update(value_inputs(node) if node in counted else ())
        if node not in counted or not node.meta["reads"] or node.op != "call_function":
            continue
        shapes = [source.meta.get("shape", ()) for source in value_inputs(node) if source.meta["reads"]]
        results = [part.meta.get("shape", ()) for part in ([node] if "shape" in node.meta else node.users)]
        mixes = any(map(_has_rows, shapes)) and not any(map(_has_rows, results))
        if (place := _ALONG_AN_AXIS.get(name_of(node))) is not None and shapes[0]:
            axes = node.args[place] if len(node.args) > place else node.kwargs.get("dim", -1 if place == 1 else [])
            axes = [axes] if isinstance(axes, int) else axes or range(len(shapes[0]))
            mixes = any(shapes[0][axis] == Batch() for axis in axes)
        if mixes:
            raise _refusal(name, located(f"its `{name_of(node)}` runs over the points", node.meta["line"]))


def _has_rows(shape: tuple[int | Batch, ...]) -> bool:
    return any(isinstance(size, Batch) for size in shape)


def check_values(
    name: str, call: Callable[[Arguments], Tensor], points: Arguments, others: Arguments, regroup: bool = True
) -> None:
    """Refuse a function whose values at some of `points` change beside `others`, or in a smaller, reversed batch."""
    half = len(points["x"]) // 2
    beside = {key: torch.cat([others[key][:half], points[key][half:]]) for key in points}
    changed = False
    with suppress(Exception):  # a function need not be defined where no path goes
        if (values := call(points)).ndim:
            fewer = {key: part[half:].flip(0) for key, part in points.items()}
            changed = regroup and _differ(values[half:], call(fewer).flip(0))
            with suppress(Exception):
                changed = changed or _differ(values[half:], call(beside)[half:])
        else:
            changed = _differ(values, call(others))
        changed = changed and not _differ(values, call(points))  # a function that draws random numbers shows nothing
    if changed:
        raise _refusal(name, "its value at one point changes with the other points")


def _differ(first: Tensor, second: Tensor) -> bool:
    sizes = first.nan_to_num(0, 0, 0).abs()
    return bool(((first - second).nan_to_num(0, 0, 0).abs() > TOLERANCE * (sizes + sizes.mean())).any())
