"""From a function of a batch of points to a graph of torch's own operators, for any number of points.

A trace with a symbolic batch size B fixes B as soon as a function says len(x). So the function is traced at two sizes,
with its calls to autograd, and each whole number in which the two graphs differ is written as a·B + b.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import _disable_current_modes

aten = torch.ops.aten
Pointwise = Callable[..., tuple[Tensor, ...]]
"""Row i of each result depends only on row i of each argument."""
ROWS = 7
"""The traces have this many points and one more. With one point, torch would take shortcuts that hold only then."""


class Untraceable(Exception):
    """Its text says what the function does that no graph can hold."""


class _ReadingConstants(TorchFunctionMode):
    """Lets a traced function read the values of a tensor that it captured, as in float(strike)."""

    READERS = ("item", "tolist", "__float__", "__int__", "__index__", "__bool__", "one_hot")

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        reads = getattr(func, "__name__", "") in self.READERS and type(args[0]) in (Tensor, torch.nn.Parameter)
        with _disable_current_modes() if reads else nullcontext():
            return func(*args, **kwargs or {})


def trace(function: Pointwise, points: Mapping[str, Tensor], decompositions: dict[Any, Any]) -> fx.GraphModule:
    """`points` are its arguments by name, of over ROWS rows. `decompositions` write operators in terms of others."""

    def reading_constants(*parts: Tensor) -> tuple[Tensor, ...]:
        with _ReadingConstants():
            return function(*parts)

    graphs = []
    for rows in (ROWS, ROWS + 1):
        examples = [part[:rows].clone() for part in points.values()]
        function(*examples)  # constants are cast on first use and then kept, and those must hold values
        # Tensors without values, so that a branch on a value fails rather than being frozen into the graph.
        graph = make_fx(reading_constants, tracing_mode="fake", _allow_non_fake_inputs=True)(*examples)
        graph = make_fx(torch.func.functionalize(graph), _ALWAYS | decompositions)(*examples)
        graph.graph.eliminate_dead_code()
        graphs.append(graph)
    _free_batch_size(*graphs)
    return _folded(graphs[0], list(points))


def _masked_put(tensor: Tensor, indices: Sequence[Any], values: Tensor, accumulate: bool = False) -> Any:
    """y[mask] = number, without a shape that depends on the mask."""
    mask = indices[0]
    if len(indices) > 1 or mask.dtype != torch.bool or values.numel() != 1 or accumulate:
        return NotImplemented
    return values.reshape(()).where(mask.reshape(*mask.shape, *[1] * (tensor.ndim - mask.ndim)), tensor)


_ALWAYS: dict[Any, Any] = {aten.index_put.default: _masked_put, aten.detach.default: lambda x: x}


def _free_batch_size(module: fx.GraphModule, larger: fx.GraphModule) -> None:
    """Rewrite `module`, given the same graph for one more point."""
    graph, nodes, twins = module.graph, list(module.graph.nodes), list(larger.graph.nodes)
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
        node.args, node.kwargs = pytree.tree_map(merged, (node.args, node.kwargs), (twin.args, twin.kwargs))


def _folded(module: fx.GraphModule, names: Sequence[str]) -> fx.GraphModule:
    """With whatever depends on the weights alone worked out once, and with `names` for its arguments."""
    known: dict[fx.Node, Any] = {}
    for node in module.graph.nodes:
        if torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ()):
            raise Untraceable("it draws random numbers")
        if node.op == "get_attr":
            known[node] = getattr(module, node.target).detach()
        elif node.op == "call_function" and all(source in known for source in node.all_input_nodes):
            args, kwargs = fx.map_arg((node.args, node.kwargs), known.__getitem__)
            known[node] = node.target(*args, **kwargs)
    graph, holder = fx.Graph(), torch.nn.Module()
    *nodes, output = module.graph.nodes
    copies = {node: graph.placeholder(name) for node, name in zip(nodes, names)}
    for node in nodes[len(names) :]:
        if node not in known:
            copies[node] = graph.node_copy(node, copies.__getitem__)
            copies[node].meta = {}
        elif any(user not in known for user in node.users):
            holder.register_buffer(name := f"constant_{len(copies)}", known[node].clone().contiguous())
            copies[node] = graph.get_attr(name)
    graph.output(tuple(copies[result] for result in output.args[0]))
    return fx.GraphModule(holder, graph)
