"""A function of a batch of points, as a graph that owns its constants."""

import operator
from collections.abc import Callable, Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, fx

from ...runtime.private import COPY_TO, UNSAFE_VIEW, Operator, is_transformed, unchecked_distributions
from ...runtime.staging.pointwise import Batch, Untraceable, are_equal, trace
from ...runtime.staging.program import Program
from ...runtime.staging.replay import METHODS
from ..constants import like
from ..modes import default_dtype

aten = torch.ops.aten
ROWS = Batch()
"""In a node's `shape`, the axis that has one entry for each point."""
_READS_ONLY_A_SHAPE = ("sym_size", "new_zeros", "new_ones", "new_full", "new_empty")
_COPIES = ("clone", "alias", "lift_fresh_copy", "_to_copy", "reshape", "expand", "slice")
"""They change nothing if the shape and the dtype stay."""
_UNPORTABLE = ("as_strided", "_cpu", "mkldnn")
"""In the names of operators that hold only for the layout or the device that was traced."""
_MORE_METHODS = ("reshape", "relu", "abs", "maximum", "minimum", "amax", "amin", "clamp_min", "log", "mv", "roll")


def name_of(node: fx.Node) -> str:
    """Its operator without the overload, as "add"; or "getitem"; or else its `op`."""
    if isinstance(node.target, Operator):
        return node.target.overloadpacket.__name__
    return getattr(node.target, "__name__", node.op)


def is_entrywise(node: fx.Node) -> bool:
    """Whether each entry of its result depends only on the same entry of its broadcast arguments."""
    tagged = isinstance(node.target, Operator) and torch.Tag.pointwise in node.target.tags
    return tagged or name_of(node) in ("_to_copy", "masked_fill", "where", "rsub", "detach")


def value_inputs(node: fx.Node) -> list[fx.Node]:
    """The nodes whose values it reads, and not just their shapes."""
    name = name_of(node)
    return [] if name in _READS_ONLY_A_SHAPE or name.endswith("_like") else node.all_input_nodes


class FunctionGraph:
    """What a function did to tensors of one dtype, for any number of points and on any device.

    `graph` holds aten operators, none of which works in place, and nothing is computed twice. Its placeholders are the
    `arguments`, and its `get_attr` nodes the `constants`. In the meta of a node:

    - `reads`: the names of the arguments on whose values it depends;
    - `dtype` and `shape`, if it is a tensor. `ROWS` stands for the axis of the points;
    - `line`: where the user wrote it, if it is an operator.

    Do not change it. To build on it, copy its nodes into another graph, and call that through `runner`.
    """

    def __init__(self, function: Callable[..., Tensor], points: Mapping[str, Tensor]) -> None:
        """`points` are its arguments by name, of three rows or more. Raises `Untraceable`."""

        def followed(*arguments: Tensor) -> tuple[Tensor]:
            # Torch picks cheaper kernels, without derivatives, for what autograd does not follow.
            return (function(*(part.requires_grad_().clone() for part in arguments)),)

        with torch.enable_grad(), unchecked_distributions():
            module = trace(followed, points, differentiable=True)
        self.arguments, self.graph = tuple(points), fx.Graph()
        self.constants: dict[str, Tensor] = {}
        self.default_dtype = torch.get_default_dtype()
        """Of a tensor that the function makes without naming one."""
        self._copy_simplified(module)

    @property
    def result(self) -> fx.Node:
        return next(iter(reversed(self.graph.nodes))).all_input_nodes[0]

    def __call__(self, *arguments: Tensor) -> Tensor:
        return self._runner(*arguments)

    @cached_property
    def _runner(self) -> "Runner":
        return self.runner(self.graph)

    def runner(self, graph: fx.Graph) -> "Runner":
        """For a graph that reads these constants."""
        return Runner(graph, self.constants, self.default_dtype)

    def _copy_simplified(self, module: fx.GraphModule) -> None:
        copies: dict[fx.Node, fx.Node] = {}
        seen: dict[str, fx.Node] = {}
        for node in module.graph.nodes:
            if node.op == "output":
                self.graph.output(copies[node.all_input_nodes[0]])
            elif node.op == "get_attr":
                copies[node] = self._constant(node, module.get_buffer(node.target), seen)
            else:
                copy = self._simplified(self.graph.node_copy(node, copies.__getitem__))
                copies[node] = seen.setdefault(repr((copy.target, copy.args, copy.kwargs)), copy)
        self.graph.eliminate_dead_code()
        self.constants = {node.target: self.constants[node.target] for node in self.graph.find_nodes(op="get_attr")}
        for node in self.graph.nodes:
            _check_portable(node)
            own = [node.target] if node.op == "placeholder" else []
            node.meta["reads"] = frozenset(own).union(*(source.meta["reads"] for source in value_inputs(node)))

    def _constant(self, node: fx.Node, value: Tensor, seen: dict[str, fx.Node]) -> fx.Node:
        key = f"{value.shape} {value.dtype} {value.sum().item() if value.layout == torch.strided else node.name}"
        if key in seen and are_equal(self.constants[str(seen[key].target)], value):
            return seen[key]
        self.constants[str(node.target)] = value
        seen[key] = self.graph.node_copy(node)
        return seen[key]

    def _simplified(self, node: fx.Node) -> fx.Node:
        """An equal node, without what only the order of writes or the layout of a tensor needed."""
        name, first = name_of(node), next(iter(node.args), None)
        if not isinstance(node.target, Operator) or not isinstance(first, fx.Node) or "shape" not in node.meta:
            return node
        if name == "copy":  # nothing is left of its first argument but the shape and the dtype
            source: Any = node.args[1]
            cast = self.graph.call_function(COPY_TO, (source,), {"dtype": node.meta["dtype"]})
            cast.meta.update(node.meta, shape=source.meta["shape"])
            sizes = [self._length(size) for size in node.meta["shape"]]
            wide = self.graph.call_function(aten.expand.default, (self._simplified(cast), sizes))
            wide.meta.update(node.meta)
            return self._simplified(wide)
        if node.target in (aten.view.default, UNSAFE_VIEW):
            node.target, name = aten.reshape.default, "reshape"
        alike = all(node.meta[key] == first.meta.get(key) for key in ("shape", "dtype"))
        idle = name in _COPIES or (name in ("maximum", "minimum", "fmax", "fmin") and first is node.args[1])
        return first if idle and alike else node

    def _length(self, size: int | Batch) -> Any:
        if not isinstance(size, Batch):
            return size
        rows = self.graph.call_function(aten.sym_size.int, (next(iter(self.graph.nodes)), 0))
        scaled = rows if size.slope == 1 else self.graph.call_function(operator.mul, (rows, size.slope))
        return self.graph.call_function(operator.add, (scaled, size.offset)) if size.offset else scaled

    def __getstate__(self) -> dict[str, Any]:
        """Torch pickles neither an operator nor the meta of a node."""

        def step(node: fx.Node) -> tuple[Any, ...]:
            target = str(node.target) if isinstance(node.target, Operator) else node.target
            return node.name, node.op, target, _renamed((node.args, node.kwargs), fx.Node, _Name), node.meta

        state = {key: value for key, value in vars(self).items() if key != "_runner"}
        return state | {"graph": [step(node) for node in self.graph.nodes]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, graph=fx.Graph())
        nodes: dict[str, fx.Node] = {}
        for name, op, target, given, meta in state["graph"]:
            if op == "call_function" and isinstance(target, str):
                target = operator.attrgetter(target)(torch.ops)
            args, kwargs = _renamed(given, _Name, nodes.__getitem__)
            nodes[name] = self.graph.create_node(op, target, args, kwargs, name)
            nodes[name].meta.update(meta)

    def __deepcopy__(self, memo: dict[int, Any]) -> "FunctionGraph":
        return self  # it never changes


class _Name(str):
    """Stands for a node in a pickle."""


def _renamed(nest: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    return fx.node.map_aggregate(nest, lambda leaf: change(leaf) if isinstance(leaf, kind) else leaf)


def _check_portable(node: fx.Node) -> None:
    name = name_of(node)
    if any(word in name for word in _UNPORTABLE):
        raise Untraceable(f"the operator {name} holds only for one layout or device")
    if name == "split":
        source, axis = node.args[0], node.args[2] if len(node.args) > 2 else 0
        if isinstance(source.meta["shape"][axis], Batch):  # type: ignore[union-attr]
            raise Untraceable("it splits its points into batches")


class Runner:
    """Calls a graph on the device of its first argument, as fast as the Python that it was traced from."""

    def __init__(self, graph: fx.Graph, constants: Mapping[str, Tensor], default: torch.dtype) -> None:
        self._constants, self._default = constants, default
        self._on_host = SimpleNamespace(**constants, device=torch.device("cpu"))
        own = fx.Graph()
        device, copies = own.get_attr("device"), dict[fx.Node, fx.Node]()
        own.output(own.graph_copy(graph, copies))
        for node in reversed(own.nodes):
            if "device" in node.kwargs:
                node.update_kwarg("device", device)
            if isinstance(node.target, Operator):
                _quicken(node)
        self._program = Program(own)

    def __call__(self, *arguments: Any) -> Tensor:
        holder, first = self._on_host, arguments[0]
        if not first.is_cpu:
            placed = {name: like(value, first, value.dtype) for name, value in self._constants.items()}
            holder = SimpleNamespace(**placed, device=first.device)
        if torch.get_default_dtype() == self._default:
            return self._program(*arguments, holder=holder)
        with default_dtype(self._default):
            return self._program(*arguments, holder=holder)


def _quicken(node: fx.Node) -> None:
    name, first = name_of(node), next(iter(node.args), None)
    if not isinstance(first, fx.Node) or node.target.namespace != "aten":  # type: ignore[union-attr]
        return
    if name == "select_scatter" and name_of(first) == name and len(first.users) == 1:
        node.target = _fill  # else a loop over d columns would copy the whole d times
    elif METHODS.fullmatch(name) or name in _MORE_METHODS:
        node.op, node.target = "call_method", name


def _fill(whole: Tensor, part: Tensor, axis: int, index: int) -> Tensor:
    if is_transformed():  # vmap cannot write a batch into what is none
        return whole.select_scatter(part, axis, index)
    whole.select(axis, index).copy_(part)
    return whole
