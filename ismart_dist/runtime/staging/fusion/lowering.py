"""From the graph of a recording to a schedule. A view costs nothing: it only changes strides."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, fx

from ... import private
from ..nests import leaves, mapped
from ..recording import NotCompiled, Recording
from .loops import Array, Buffer, Call, Schedule, constant, dense, held
from .rules import TYPES
from .selections import EXTREMES, AllRules

aten = torch.ops.aten
FEWEST_ROWS = 32
"""Of a batch that is to be the innermost axis."""
_FILLS = {"zero": 0, "zeros": 0, "empty": 0, "ones": 1, "full": math.nan, "scalar_tensor": math.nan}
"""The last two are given their number."""


def _outer(shape: Sequence[int], dtype: torch.dtype) -> Array:
    return Array(Buffer(math.prod(shape), dtype, is_outer=True), dense(shape, dtype, range(len(shape))))


def _batch_of(arguments: Sequence[Array]) -> int | None:
    """The rows of the first table among them, unless they are few or its columns far more."""
    rows, columns = next((array.shape for array in arguments if len(array.shape) == 2), (0, 0))
    return rows if rows >= max(FEWEST_ROWS, columns / 2) else None


def _held(tensor: Tensor) -> Array | Tensor:
    return held(tensor) if tensor.layout == torch.strided else tensor


class Lowering:
    """`schedule` computes `results` from `arguments`, and ends by changing the tensors that the function writes to."""

    def __init__(self, recording: Recording) -> None:
        nodes = list(recording.graph.nodes)
        given = [node for node in nodes if node.op == "placeholder"]
        count = len(given) - len(recording.captured)
        self.arguments = [_outer(node.meta["shape"], node.meta["dtype"]) for node in given[:count]]
        self.schedule = Schedule(_batch_of(self.arguments))
        self._rules = AllRules(self.schedule)
        captured: dict[fx.Node, Any] = dict(zip(given[count:], map(_held, recording.captured)))
        self._values: dict[fx.Node, Any] = dict(zip(given, map(self._laid_out, self.arguments))) | captured
        self._places = {node: place for place, node in enumerate(nodes)}
        self._aliases = {node: [node] for node in nodes}
        for node in nodes[len(given) : -1]:
            self._values[node] = self._lowered(node)
        self.results = [
            self._rules.copy(array, _outer(array.shape, array.dtype)) for array in self._read(nodes[-1].args[0])
        ]
        changed = [(array, self._values[node]) for node, array in captured.items() if self._values[node] is not array]
        changed = [(target, self._rules.copy(array)) for target, array in changed]
        self.schedule.fence()
        for target, array in changed:
            self._rules.copy(array, target)

    def _read(self, nest: Any) -> Any:
        return fx.map_arg(nest, self._values.__getitem__)

    def _lowered(self, node: fx.Node) -> Any:
        target, (args, kwargs) = node.target, (self._read(part) for part in (node.args, node.kwargs))
        is_view = isinstance(target, private.Operator) and (target.is_view or target is private.UNSAFE_VIEW)
        if is_view or target is operator.getitem:
            self._aliases[node] = self._aliases[node.all_input_nodes[0]]
            self._aliases[node].append(node)
            return self._view(target, args, kwargs) if is_view else args[0][args[1]]
        if not private.is_mutating(target):
            return self._operator(node, target, args, kwargs)
        # An operator in place gives a new array, which all the names of the tensor then stand for.
        written, place = node.all_input_nodes[0], self._places[node]
        aliases = self._aliases[node] = self._aliases[written]
        same = [one for one in aliases if self._values[one] is args[0]]
        others = [user for one in aliases if one not in same for user in one.users if self._places[user] > place]
        if others or (pure := private.out_of_place(target)) is None or aliases[0] not in same:
            raise NotCompiled(f"it changes a part of a tensor in place, by {target}")
        result = self._view(pure, args, kwargs) if pure.is_view else self._operator(node, pure, args, kwargs)
        self._values.update(dict.fromkeys(same, result))
        aliases.append(node)
        return result

    def _view(self, target: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        array, *rest = args
        if not isinstance(array, Array):  # a sparse constant
            return target(*args, **kwargs)
        if target.overloadpacket is aten.as_strided:
            raise NotCompiled("it sets the strides of a tensor")
        try:
            found = target(array.layout, *rest, **kwargs)
        except RuntimeError:  # axes that are to be joined do not lie together here
            array = self._rules.copy(array, self.schedule.fresh(array.shape, array.dtype, range(len(array.shape))))
            found = target(array.layout, *rest, **kwargs)
        return Array(array.source, found) if isinstance(found, Tensor) else [Array(array.source, one) for one in found]

    def _operator(self, node: fx.Node, target: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        named, name = private.named_arguments(target, args, kwargs), target.overloadpacket.__name__
        shape, dtype = node.meta.get("shape", ()), node.meta.get("dtype", torch.uint8)
        kind = name.removeprefix("new_").removesuffix("_like")
        if kind in _FILLS:
            return constant(named.get("fill_value", named.get("s", _FILLS[kind])), shape, dtype)
        arrays = leaves(Array, named)
        if not arrays and kind in ("arange", "eye", "linspace"):
            return _held(target(*args, **kwargs))
        if name in EXTREMES and (found := self._rules.extreme(name, named)):
            return found
        is_dense = not any(isinstance(part, Tensor) for part in named.values())
        if is_dense and dtype in TYPES and all(array.dtype in TYPES for array in arrays):
            if not math.prod(shape):
                return constant(0, shape, dtype)
            if found := self._rules.apply(name, shape, dtype, named):
                return found
        return self._call(node, target, args, kwargs)

    def _call(self, node: fx.Node, target: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """An operator with several results gives only those that are used."""
        parts = {0: node} if "shape" in node.meta else {user.args[1]: user for user in node.users}
        results = {index: self.schedule.fresh(part.meta["shape"], part.meta["dtype"]) for index, part in parts.items()}
        arguments = mapped(Array, (args, kwargs), self._rules.inner)

        def call(*args: Any, **kwargs: Any) -> list[Tensor]:
            found = target(*args, **kwargs)
            return [found] if isinstance(found, Tensor) else [found[index] for index in results]

        self.schedule.call(
            Call(len(self.schedule.steps), call, arguments, leaves(Array, arguments), [*results.values()])
        )
        return results[0] if "shape" in node.meta else results

    def _laid_out(self, array: Array) -> Array:
        own = dense(array.shape, array.dtype, self.schedule.axes_of(array.shape))
        return array if own.is_contiguous() else self._rules.copy(array)
