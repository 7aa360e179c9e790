"""From a function of a batch of points to a graph of torch's own operators, for any number of points.

A trace with a symbolic batch size B fixes B as soon as a function says len(x). So it is recorded at two sizes,
with its calls to autograd, and each whole number in which the two graphs differ is written as a·B + b.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor, fx

from ..private import tree_map
from .recording import Recording, record

aten = torch.ops.aten
Pointwise = Callable[..., tuple[Tensor, ...]]
"""Row i of each result depends only on row i of each argument."""
ROWS = 7
"""The recordings have this many points and one more. With one, torch would take shortcuts that hold only then."""


class Untraceable(Exception):
    """Its text says what the function does that no graph can hold."""


def trace(
    function: Pointwise, points: Mapping[str, Tensor], decompositions: Mapping[Any, Any] | None = None
) -> fx.GraphModule:
    """`points` are its arguments by name, of over ROWS rows. `decompositions` write operators in terms of others.

    The graph changes nothing in place, and holds its own copy of what the function captured.
    """
    ours, larger = (
        _functional(function, [part[:rows].clone() for part in points.values()], decompositions)
        for rows in (ROWS, ROWS + 1)
    )
    _free_batch_size(ours.graph, larger.graph)
    return _folded(ours, list(points))


def _functional(function: Pointwise, examples: list[Tensor], decompositions: Mapping[Any, Any] | None) -> Recording:
    function(*map(torch.clone, examples))  # constants are cast on first use, and then kept
    first = record(function, examples, constants=True)[1]
    if first.fault is not None:
        raise Untraceable(first.fault)
    if first.written:
        raise Untraceable("it changes a tensor that it has captured")
    captured = [tensor.detach() for tensor in first.captured]
    module = torch.func.functionalize(first.module())
    second = record(module, [*examples, *captured], decompositions=decompositions)[1]
    return replace(second, captured=captured + second.captured)


def _free_batch_size(graph: fx.Graph, larger: fx.Graph) -> None:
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

    def merged(ours: Any, theirs: Any) -> Any:
        if type(ours) is int and ours != theirs:
            return size(theirs - ours, ours - ROWS * (theirs - ours))
        return ours

    for node, twin in zip(nodes, twins):
        node.args, node.kwargs = tree_map(merged, (node.args, node.kwargs), (twin.args, twin.kwargs))


def _folded(recording: Recording, names: Sequence[str]) -> fx.GraphModule:
    """With whatever depends on the captured tensors alone worked out once, and with `names` for its arguments."""
    *nodes, output = recording.graph.nodes
    known: dict[fx.Node, Any] = dict(zip(nodes[len(names) :], recording.captured))
    for node in nodes:
        if node.op == "call_function" and all(source in known for source in node.all_input_nodes):
            args, kwargs = fx.map_arg((node.args, node.kwargs), known.__getitem__)
            known[node] = node.target(*args, **kwargs)
    graph, holder = fx.Graph(), torch.nn.Module()
    copies = {node: graph.placeholder(name) for node, name in zip(nodes, names)}
    for node in nodes[len(names) :]:
        if node not in known:
            copies[node] = graph.node_copy(node, copies.__getitem__)
        elif any(user not in known for user in node.users):
            holder.register_buffer(name := f"constant_{len(copies)}", known[node].detach().clone().contiguous())
            copies[node] = graph.get_attr(name)
    graph.output(tuple(copies[result] for result in output.args[0]))
    return fx.GraphModule(holder, graph)
