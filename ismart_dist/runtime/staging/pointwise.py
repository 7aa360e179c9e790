"""From a function of a batch of points to a graph of torch's own operators, for any number of points.

A trace with a symbolic batch size B fixes B as soon as a function says len(x). So it is recorded at two sizes,
with its calls to autograd, and each whole number in which the two graphs differ is written as a·B + b.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

from ..private import is_mutating, tree_map
from .program import Program
from .recording import Recording, record

aten = torch.ops.aten
Pointwise = Callable[..., tuple[Tensor, ...]]
"""Row i of each result depends only on row i of each argument."""
ROWS = 7
"""The recordings have up to this many points, and one more. With one, torch takes shortcuts that hold only then."""


class Untraceable(Exception):
    """Its text says what the function does that no graph can hold."""


class Batch(NamedTuple):
    """The length slope·B + offset of an axis, for B points."""

    slope: int = 1
    offset: int = 0


def trace(
    function: Pointwise,
    points: Mapping[str, Tensor],
    decompositions: Mapping[Any, Any] | None = None,
    differentiable: bool = False,
) -> fx.GraphModule:
    """`points` are its arguments by name, of three rows or more. `decompositions` and `differentiable` as in `record`.

    The graph changes nothing in place, and holds its own copy of what the function captured. The meta of each node
    that is a tensor holds its `dtype`, and its `shape` in whole numbers and `Batch`es. An operator's holds its `line`.
    """
    rows = min(ROWS, len(next(iter(points.values()))) - 1)
    function(*(part[:rows].clone() for part in points.values()))  # constants are cast on first use, and then kept
    ours, larger = (
        _functional(function, [part[:count].clone() for part in points.values()], decompositions, differentiable)
        for count in (rows, rows + 1)
    )
    if len(ours.captured) != len(larger.captured) or not all(map(are_equal, ours.captured, larger.captured)):
        raise Untraceable("its constants change from call to call, or with the number of points")
    _free_batch_size(ours.graph, larger.graph, rows)
    return _folded(ours, list(points), keeps_layout=differentiable)


def are_equal(first: Tensor, second: Tensor) -> bool:
    """NaN equals itself here."""
    if (first.shape, first.dtype, first.layout) != (second.shape, second.dtype, second.layout):
        return False
    if first.layout != torch.strided:
        first, second = (part.to_sparse_coo().coalesce() for part in (first, second))
        return torch.equal(first.indices(), second.indices()) and are_equal(first.values(), second.values())
    return first.is_set_to(second) or bool(first.isclose(second, 0, 0, equal_nan=True).all())


def _functional(
    function: Pointwise, examples: list[Tensor], decompositions: Mapping[Any, Any] | None, differentiable: bool
) -> Recording:
    first = record(function, examples, constants=True, differentiable=differentiable)[1]
    if first.fault is not None:
        raise Untraceable(first.fault)
    if first.written:
        raise Untraceable("it changes a tensor that it has captured")
    captured = [tensor.detach() for tensor in first.captured]
    if differentiable and not decompositions and not any(is_mutating(node.target) for node in first.graph.nodes):
        return replace(first, captured=captured)
    module = torch.func.functionalize(Program(first.graph))
    second = record(module, [*examples, *captured], decompositions=decompositions, differentiable=differentiable)[1]
    return replace(second, captured=captured + second.captured)


def _free_batch_size(graph: fx.Graph, larger: fx.Graph, rows: int) -> None:
    """Rewrite `graph`, given the same graph for one more point."""
    nodes, twins = list(graph.nodes), list(larger.nodes)
    if [node.target for node in nodes] != [twin.target for twin in twins]:
        raise Untraceable("its operations depend on the number of points, as in a loop over them")
    start = next(node for node in nodes if node.op != "placeholder")

    @cache
    def size(slope: int, offset: int) -> fx.Node:
        with graph.inserting_before(start):
            if offset:
                return graph.call_function(operator.add, (size(slope, 0), offset))
            if slope != 1:
                return graph.call_function(operator.mul, (size(1, 0), slope))
            return graph.call_function(aten.sym_size.int, (nodes[0], 0))

    def length(ours: int, theirs: int) -> int | Batch:
        return ours if ours == theirs else Batch(theirs - ours, ours - rows * (theirs - ours))

    def merged(ours: Any, theirs: Any) -> Any:
        if type(ours) is int and isinstance(found := length(ours, theirs), Batch):
            return size(*found)
        if repr(ours) != repr(theirs):
            raise Untraceable("its numbers change from call to call, or with the number of points")
        return ours

    for node, twin in zip(nodes, twins):
        node.args, node.kwargs = tree_map(merged, (node.args, node.kwargs), (twin.args, twin.kwargs))
        if "shape" in node.meta:
            node.meta["shape"] = tuple(map(length, node.meta["shape"], twin.meta["shape"]))


def _folded(recording: Recording, names: Sequence[str], keeps_layout: bool) -> fx.GraphModule:
    """With whatever depends on the captured tensors alone worked out once, and with `names` for its arguments."""
    *nodes, output = recording.graph.nodes
    known: dict[fx.Node, Any] = dict(zip(nodes[len(names) :], recording.captured))
    for node in nodes:
        if node.op == "call_function" and all(source in known for source in node.all_input_nodes):
            args, kwargs = fx.map_arg((node.args, node.kwargs), known.__getitem__)
            known[node] = node.target(*args, **kwargs)
    graph, holder = fx.Graph(), torch.nn.Module()
    copies = {node: graph.placeholder(name) for node, name in zip(nodes, names)}
    for node, copy in copies.items():
        copy.meta.update(node.meta)
    for node in nodes[len(names) :]:
        if node not in known:
            copies[node] = graph.node_copy(node, copies.__getitem__)
        elif any(user not in known for user in node.users):
            own = known[node].detach().clone()
            holder.register_buffer(name := f"constant_{len(copies)}", own if keeps_layout else own.contiguous())
            copies[node] = graph.get_attr(name)
            copies[node].meta.update(dtype=own.dtype, shape=tuple(own.shape))
    graph.output(tuple(copies[result] for result in output.args[0]))
    return fx.GraphModule(holder, graph)
