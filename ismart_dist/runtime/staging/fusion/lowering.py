"""From the operators of a recording to statements and calls. A view costs nothing: it only changes strides."""

import math
import operator
import string
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor, fx

from ... import private
from ..recording import NotCompiled, Recording
from .formulas import COMPARISONS, formula
from .loops import Array, Buffer, Call, Schedule, constant, dense

aten = torch.ops.aten
THIN, FEW_TERMS = 4, 6
"""A product with so few rows or columns, or so few terms in each entry, is a loop. BLAS would mostly pack."""
FEWEST_ROWS = 64
MOST_COPIES = 5
"""Of a tensor that is repeated. Each is a statement."""
_FILLS = {"zero": 0, "zeros": 0, "empty": 0, "ones": 1, "full": None, "scalar_tensor": None}
_TYPES = (torch.float32, torch.float64, torch.int64, torch.bool)


@cache
def _fields(text: str) -> list[str]:
    return list(dict.fromkeys(name for _, name, _, _ in string.Formatter().parse(text) if name))


def _arrays_in(nest: Any) -> list[Array]:
    if isinstance(nest, Array):
        return [nest]
    parts = nest.values() if isinstance(nest, dict) else nest if isinstance(nest, list | tuple) else ()
    return [array for part in parts for array in _arrays_in(part)]


def with_arrays(nest: Any, change: Callable[[Array], Any]) -> Any:
    if isinstance(nest, Array):
        return change(nest)
    if isinstance(nest, dict):
        return {name: with_arrays(part, change) for name, part in nest.items()}
    return [with_arrays(part, change) for part in nest] if isinstance(nest, list | tuple) else nest


def _viewed(array: Array, view: Callable[[Tensor], Tensor]) -> Array:
    return Array(array.source, view(array.layout))


def _identity(array: Array) -> tuple[Any, ...]:
    return array.source, array.shape, array.layout.stride(), array.layout.storage_offset()


def _outer(shape: Sequence[int], dtype: torch.dtype) -> Array:
    return Array(Buffer(math.prod(shape), dtype, is_outer=True), dense(shape, dtype, range(len(shape))))


def _batch_of(arguments: Sequence[Array]) -> int | None:
    """The rows of the first table among them, unless they are few or its columns far more."""
    rows, columns = next((array.shape for array in arguments if len(array.shape) == 2), (0, 0))
    return rows if rows >= max(FEWEST_ROWS, columns / 2) else None


def _held(tensor: Tensor) -> Array | Tensor:
    if tensor.layout != torch.strided:
        return tensor
    size = tensor.untyped_storage().nbytes() // tensor.itemsize
    layout = torch.empty(size, dtype=tensor.dtype, device="meta")
    layout = layout.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
    return Array(Buffer(size, tensor.dtype, held=tensor.detach(), is_torchs=True), layout)


class Lowering:
    """`schedule` computes `results` from `arguments`, and ends by changing the tensors that the function writes to."""

    def __init__(self, recording: Recording) -> None:
        nodes = list(recording.graph.nodes)
        given = [node for node in nodes if node.op == "placeholder"]
        count = len(given) - len(recording.captured)
        self.arguments = [_outer(node.meta["shape"], node.meta["dtype"]) for node in given[:count]]
        self.schedule, self._known = Schedule(_batch_of(self.arguments)), dict[Any, Array]()
        held = dict(zip(given[count:], map(_held, recording.captured)))
        self._values: dict[fx.Node, Any] = dict(zip(given, map(self._laid_out, self.arguments))) | held
        self._places = {node: place for place, node in enumerate(nodes)}
        self._aliases = {node: [node] for node in nodes}
        for node in nodes[len(given) : -1]:
            self._values[node] = self._lowered(node)
        self.results = [self._copy(array, _outer(array.shape, array.dtype)) for array in self._read(nodes[-1].args[0])]
        changed = [(held[node], self._values[node]) for node in held if self._values[node] is not held[node]]
        changed = [(target, self._copy(array)) for target, array in changed]
        self.schedule.fence()
        for target, array in changed:
            self._copy(array, target)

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
            array = self._copy(array, self.schedule.fresh(array.shape, array.dtype, range(len(array.shape))))
            found = target(array.layout, *rest, **kwargs)
        return Array(array.source, found) if isinstance(found, Tensor) else [Array(array.source, one) for one in found]

    def _operator(self, node: fx.Node, target: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        named, name = private.named_arguments(target, args, kwargs), target.overloadpacket.__name__
        shape, dtype = node.meta.get("shape", ()), node.meta.get("dtype")
        kind = name.removeprefix("new_").removesuffix("_like")
        if kind in _FILLS:
            return constant(named.get("fill_value", named.get("s", _FILLS[kind])), shape, dtype)
        arrays = _arrays_in(named)
        if not arrays and kind in ("arange", "eye", "linspace"):
            return _held(target(*args, **kwargs))
        is_dense = not any(isinstance(part, Tensor) for part in named.values())
        if is_dense and dtype in _TYPES and all(array.dtype in _TYPES for array in arrays):
            if not math.prod(shape):
                return constant(0, shape, dtype)
            rule = getattr(self, f"_rule_{name}", None)
            if found := rule(shape, dtype, named) if rule else self._entrywise(name, shape, dtype, named):
                return found
        return self._call(node, target, args, kwargs)

    def _call(self, node: fx.Node, target: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """An operator with several results gives only those that are used."""
        parts = {0: node} if "shape" in node.meta else {user.args[1]: user for user in node.users}
        results = {index: self.schedule.fresh(part.meta["shape"], part.meta["dtype"]) for index, part in parts.items()}
        arguments = with_arrays((args, kwargs), self._inner)

        def call(*args: Any, **kwargs: Any) -> list[Tensor]:
            found = target(*args, **kwargs)
            return [found] if isinstance(found, Tensor) else [found[index] for index in results]

        self.schedule.call(Call(len(self.schedule.steps), call, arguments, _arrays_in(arguments), [*results.values()]))
        return results[0] if "shape" in node.meta else results

    def _inner(self, array: Array) -> Array:
        """At a fixed address, so that its tensor can be made once."""
        return self._copy(array) if isinstance(array.source, Buffer) and array.source.is_outer else array

    def _laid_out(self, array: Array) -> Array:
        own = dense(array.shape, array.dtype, self.schedule.axes_of(array.shape))
        return array if own.is_contiguous() else self._copy(array)

    def _copy(self, array: Array, target: Array | None = None) -> Array:
        target = target or self.schedule.fresh(array.shape, array.dtype)
        if array.dtype not in _TYPES:
            raise NotCompiled(f"it takes or gives a tensor of {array.dtype}")
        self.schedule.assign(target, target.shape, "{self}", {"self": (array, target.dtype)})
        return target

    def _computed(
        self, shape: Sequence[int], dtype: torch.dtype, text: str, over: Sequence[int] = (), /, **operands: Any
    ) -> Array:
        """`text` over `shape`, summed `over` some axes, which are kept. What was computed before is not so again."""
        pairs = {name: part if type(part) is tuple else (part, dtype) for name, part in operands.items()}
        for name, (part, own) in pairs.items():
            pairs[name] = part if isinstance(part, Array) else constant(part, (), own), own
        key = (tuple(shape), dtype, text, tuple(over), *((*_identity(part), own) for part, own in pairs.values()))
        if key not in self._known:
            self._known[key] = self.schedule.fresh(
                [1 if axis in over else length for axis, length in enumerate(shape)], dtype
            )
            self.schedule.assign(self._known[key], shape, text, pairs)
        return _viewed(self._known[key], torch.detach)

    def _entrywise(self, name: str, shape: Sequence[int], dtype: torch.dtype, named: dict[str, Any]) -> Array | None:
        working = named["self"].dtype if name in ("isnan", "isinf") else dtype
        if name in COMPARISONS:
            working = torch.result_type(*with_arrays([named["self"], named["other"]], lambda array: array.layout))
        if (text := formula(name, named, working)) is None:
            return None
        types = {"condition": torch.bool, "mask": torch.bool}
        return self._computed(
            shape, dtype, text, **{key: (named[key], types.get(key, working)) for key in _fields(text)}
        )

    # Each rule below is for the operator of its name, and may leave it to torch by returning None.

    def _rule_clamp(self, shape: Sequence[int], dtype: torch.dtype, named: dict[str, Any]) -> Array | None:
        for side in ("min", "max"):
            if named[side] is not None:
                named = named | {"self": self._entrywise(f"clamp_{side}", shape, dtype, named)}
        return named["self"]

    def _rule_sum(
        self, shape: Sequence[int], dtype: torch.dtype, named: dict[str, Any], term: str = "{self}"
    ) -> Array | None:
        array = named["self"]
        if not math.prod(array.shape) or not array.shape:
            return None
        over = [axis % len(array.shape) for axis in named.get("dim") or range(len(array.shape))]
        total = self._computed(array.shape, dtype, term, over, self=array)
        return _viewed(total, lambda layout: layout.view(shape))

    def _rule_mean(self, shape: Sequence[int], dtype: torch.dtype, named: dict[str, Any]) -> Array | None:
        count, total = math.prod(named["self"].shape) // math.prod(shape), self._rule_sum(shape, dtype, named)
        return total and self._computed(shape, dtype, "{total} / {count}", total=total, count=count)

    def _rule_linalg_vector_norm(self, shape: Sequence[int], dtype: torch.dtype, named: dict[str, Any]) -> Array | None:
        total = self._rule_sum(shape, dtype, named, "{self} * {self}") if named["ord"] == 2 else None
        return total and self._computed(shape, dtype, "exact(sqrt, {total})", total=total)

    def _rule_cat(self, shape: Sequence[int], dtype: torch.dtype, named: dict[str, Any]) -> Array:
        whole, start, axis = self.schedule.fresh(shape, dtype), 0, named["dim"]
        for part in (part for part in named["tensors"] if math.prod(part.shape)):
            self._copy(part, Array(whole.source, whole.layout.narrow(axis, start, part.shape[axis])))
            start += part.shape[axis]
        return whole

    def _rule_stack(self, shape: Sequence[int], dtype: torch.dtype, named: dict[str, Any]) -> Array:
        parts = [Array(part.source, part.layout.unsqueeze(named["dim"])) for part in named["tensors"]]
        return self._rule_cat(shape, dtype, named | {"tensors": parts})

    def _rule_repeat(self, shape: Sequence[int], dtype: torch.dtype, named: dict[str, Any]) -> Array | None:
        array, (copies, *others) = named["self"], named["repeats"]
        if len(array.shape) != len(shape) or set(others) - {1} or copies > MOST_COPIES:
            return None
        return self._rule_cat(shape, dtype, {"tensors": [array] * copies, "dim": 0})

    def _rule_roll(self, shape: Sequence[int], dtype: torch.dtype, named: dict[str, Any]) -> Array | None:
        if len(named["dims"]) != 1:
            return None
        (source, layout), (axis,), (shift,) = named["self"], named["dims"], named["shifts"]
        parts = layout.tensor_split([-shift % shape[axis]], axis)
        return self._rule_cat(shape, dtype, {"tensors": [Array(source, part) for part in parts[::-1]], "dim": axis})

    def _padded(self, array: Array, axis: int, before: int, length: int, number: float = 0) -> Array:
        def sized(count: int) -> list[int]:
            return [count if own == axis % len(array.shape) else size for own, size in enumerate(array.shape)]

        ends = [constant(number, sized(count), array.dtype) for count in (before, length - before - array.shape[axis])]
        return self._rule_cat(sized(length), array.dtype, {"tensors": [ends[0], array, ends[1]], "dim": axis})

    def _rule_slice_backward(self, shape: Sequence[int], dtype: torch.dtype, named: dict[str, Any]) -> Array | None:
        length = shape[named["dim"]]
        start = slice(named["start"], None).indices(length)[0]
        return self._padded(named["grad_output"], named["dim"], start, length) if named["step"] == 1 else None

    def _rule_select_backward(self, shape: Sequence[int], dtype: torch.dtype, named: dict[str, Any]) -> Array:
        axis, part = named["dim"], named["grad_output"]
        return self._padded(
            Array(part.source, part.layout.unsqueeze(axis)), axis, named["index"] % shape[axis], shape[axis]
        )

    def _rule_constant_pad_nd(self, shape: Sequence[int], dtype: torch.dtype, named: dict[str, Any]) -> Array:
        array, widths = named["self"], named["pad"]
        for axis, (before, after) in enumerate(zip(widths[::2], widths[1::2]), 1):
            kept = array.shape[-axis] + min(before, 0) + min(after, 0)
            array = Array(array.source, array.layout.narrow(-axis, max(0, -before), kept))
            if max(before, after) > 0:
                array = self._padded(array, -axis, max(0, before), shape[-axis], named["value"])
        return array

    def _matrices(self, shape: Sequence[int], dtype: torch.dtype) -> Array:
        """BLAS needs each matrix of a stack in one piece."""
        stack = len(shape) - 2
        axes = [*range(stack), *(stack + axis for axis in self.schedule.axes_of(shape[-2:]))]
        return self.schedule.fresh(shape, dtype, axes)

    def _product(self, left: Array, right: Array) -> Array:
        """Of matrices, or of stacks of them."""
        (*stack, rows, inner), columns, dtype = left.shape, right.shape[-1], left.dtype
        shape, last = (*stack, rows, columns), len(stack) + 1
        if not inner:
            return constant(0, shape, dtype)
        if inner <= FEW_TERMS:
            operands = {f"a{k}": Array(left.source, left.layout.narrow(-1, k, 1)) for k in range(inner)}
            operands |= {f"b{k}": Array(right.source, right.layout.narrow(-2, k, 1)) for k in range(inner)}
            return self._computed(shape, dtype, " + ".join(f"{{a{k}}} * {{b{k}}}" for k in range(inner)), **operands)
        if min(rows, columns) <= THIN:
            a, b = Array(left.source, left.layout.unsqueeze(-1)), Array(right.source, right.layout.unsqueeze(-3))
            total = self._computed((*stack, rows, inner, columns), dtype, "{a} * {b}", [last], a=a, b=b)
            return Array(total.source, total.layout.squeeze(last))
        result, operands = self._matrices(shape, dtype), [self._inner(left), self._inner(right)]
        for index, part in enumerate(operands):
            if 1 not in part.layout.stride()[-2:]:
                operands[index] = self._copy(part, self._matrices(part.shape, dtype))
        multiply = torch.bmm if stack else torch.mm
        self.schedule.call(Call(len(self.schedule.steps), multiply, (operands, {}), operands, [result], True))
        return result

    def _rule_mm(self, shape: Sequence[int], dtype: torch.dtype, named: dict[str, Any]) -> Array:
        return self._product(named["self"], named["mat2"])

    _rule_bmm = _rule_mm

    def _rule_mv(self, shape: Sequence[int], dtype: torch.dtype, named: dict[str, Any]) -> Array:
        product = self._product(named["self"], _viewed(named["vec"], lambda layout: layout[:, None]))
        return _viewed(product, lambda layout: layout[:, 0])

    def _rule_dot(self, shape: Sequence[int], dtype: torch.dtype, named: dict[str, Any]) -> Array:
        row = _viewed(named["self"], lambda layout: layout[None])
        return _viewed(self._rule_mv((1,), dtype, {"self": row, "vec": named["tensor"]}), lambda layout: layout[0])

    def _rule_addmm(self, shape: Sequence[int], dtype: torch.dtype, named: dict[str, Any]) -> Array:
        operands = {"alpha": named["alpha"], "product": self._product(named["mat1"], named["mat2"])}
        if not named["beta"]:
            return self._computed(shape, dtype, "{alpha} * {product}", **operands)
        text = "{beta} * {term} + {alpha} * {product}"
        return self._computed(shape, dtype, text, beta=named["beta"], term=named["self"], **operands)
