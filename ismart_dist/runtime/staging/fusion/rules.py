"""The operators that become statements: entrywise ones, sums, joins and thin products."""

import math
import string
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..nests import mapped
from ..recording import NotCompiled
from .formulas import COMPARISONS, formula
from .loops import Array, Buffer, Call, Schedule, constant
from .products import kernel_for

Shape = Sequence[int]
Named = dict[str, Any]
"""The arguments of an operator, by their names in its schema."""
TYPES = (torch.float32, torch.float64, torch.int64, torch.bool)
THIN, FEW_TERMS = 4, 6
"""A product with so few rows or columns, or so few terms in each entry, is a loop. BLAS would mostly pack.
In a stack of matrices, a loop over four rows made a whole step three times as slow."""


@cache
def _fields(text: str) -> list[str]:
    return list(dict.fromkeys(name for _, name, _, _ in string.Formatter().parse(text) if name))


def viewed(array: Array, view: Callable[[Tensor], Tensor]) -> Array:
    return Array(array.source, view(array.layout))


def _identity(array: Array) -> tuple[Any, ...]:
    return array.source, array.shape, array.layout.stride(), array.layout.storage_offset()


class Rules:
    """Adds statements to `schedule`."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self._known = schedule, dict[Any, Array]()

    def apply(self, name: str, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        """The result of the operator of that name, whose shape and dtype are known; None if it is left to torch."""
        rule = getattr(self, f"_rule_{name}", None)
        return rule(shape, dtype, named) if rule else self._entrywise(name, shape, dtype, named)

    def inner(self, array: Array) -> Array:
        """At a fixed address, so that its tensor can be made once."""
        return self.copy(array) if isinstance(array.source, Buffer) and array.source.is_outer else array

    def copy(self, array: Array, target: Array | None = None) -> Array:
        target = target or self.schedule.fresh(array.shape, array.dtype)
        if array.dtype not in TYPES:
            raise NotCompiled(f"it takes or gives a tensor of {array.dtype}")
        self.schedule.assign(target, target.shape, "{self}", {"self": (array, target.dtype)})
        return target

    def _computed(
        self,
        shape: Sequence[int],
        dtype: torch.dtype,
        text: str,
        over: Sequence[int] = (),
        largest: bool = False,
        /,
        **operands: Any,
    ) -> Array:
        """`text` over `shape`: its sum, or its `largest` value, `over` some axes, which are kept.

        What was computed before is not so again.
        """
        pairs = {name: part if type(part) is tuple else (part, dtype) for name, part in operands.items()}
        for name, (part, own) in pairs.items():
            pairs[name] = part if isinstance(part, Array) else constant(part, (), own), own
        key: Any = (tuple(shape), dtype, text, tuple(over), largest)
        key += (*((*_identity(part), own) for part, own in pairs.values()),)
        if key not in self._known:
            self._known[key] = self.schedule.fresh(
                [1 if axis in over else length for axis, length in enumerate(shape)], dtype
            )
            self.schedule.assign(self._known[key], shape, text, pairs, largest)
        return viewed(self._known[key], torch.detach)

    def _entrywise(self, name: str, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        working = named["self"].dtype if name in ("isnan", "isinf") else dtype
        if name in COMPARISONS:
            working = torch.result_type(*mapped(Array, [named["self"], named["other"]], lambda array: array.layout))
        if (text := formula(name, named, working)) is None:
            return None
        types = {"condition": torch.bool, "mask": torch.bool}
        return self._computed(
            shape, dtype, text, **{key: (named[key], types.get(key, working)) for key in _fields(text)}
        )

    # Each rule below is for the operator of its name, and may leave it to torch by returning None.

    def _rule_clamp(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        for side in ("min", "max"):
            if named[side] is not None:
                named = named | {"self": self._entrywise(f"clamp_{side}", shape, dtype, named)}
        return named["self"]

    def _rule_sum(self, shape: Shape, dtype: torch.dtype, named: Named, term: str = "{self}") -> Array | None:
        array = named["self"]
        if not math.prod(array.shape) or not array.shape:
            return None
        over = [axis % len(array.shape) for axis in named.get("dim") or range(len(array.shape))]
        total = self._computed(array.shape, dtype, term, over, self=array)
        return viewed(total, lambda layout: layout.view(shape))

    def _rule_mean(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        count, total = math.prod(named["self"].shape) // math.prod(shape), self._rule_sum(shape, dtype, named)
        return total and self._computed(shape, dtype, "{total} / {count}", total=total, count=count)

    def _rule_linalg_vector_norm(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        total = self._rule_sum(shape, dtype, named, "{self} * {self}") if named["ord"] == 2 else None
        return total and self._computed(shape, dtype, "exact(sqrt, {total})", total=total)

    def _rule_cat(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array:
        whole, start, axis = self.schedule.fresh(shape, dtype), 0, named["dim"]
        for part in (part for part in named["tensors"] if math.prod(part.shape)):
            self.copy(part, Array(whole.source, whole.layout.narrow(axis, start, part.shape[axis])))
            start += part.shape[axis]
        return whole

    def _rule_stack(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array:
        parts = [Array(part.source, part.layout.unsqueeze(named["dim"])) for part in named["tensors"]]
        return self._rule_cat(shape, dtype, named | {"tensors": parts})

    def _rule_repeat(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        array, (copies, *others) = named["self"], named["repeats"]
        if len(array.shape) != len(shape) or set(others) - {1}:
            return None
        whole = self.schedule.fresh(shape, dtype)
        self.copy(array, viewed(whole, lambda layout: layout.unflatten(0, (copies, -1))))
        return whole

    def _rule_roll(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        if len(named["dims"]) != 1:
            return None
        (source, layout, _), (axis,), (shift,) = named["self"], named["dims"], named["shifts"]
        parts = layout.tensor_split([-shift % shape[axis]], axis)
        return self._rule_cat(shape, dtype, {"tensors": [Array(source, part) for part in parts[::-1]], "dim": axis})

    def _padded(self, array: Array, axis: int, before: int, length: int, number: float = 0) -> Array:
        def sized(count: int) -> list[int]:
            return [count if own == axis % len(array.shape) else size for own, size in enumerate(array.shape)]

        ends = [constant(number, sized(count), array.dtype) for count in (before, length - before - array.shape[axis])]
        return self._rule_cat(sized(length), array.dtype, {"tensors": [ends[0], array, ends[1]], "dim": axis})

    def _rule_slice_backward(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        length = shape[named["dim"]]
        start = slice(named["start"], None).indices(length)[0]
        return self._padded(named["grad_output"], named["dim"], start, length) if named["step"] == 1 else None

    def _rule_select_backward(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array:
        axis, part = named["dim"], named["grad_output"]
        return self._padded(
            Array(part.source, part.layout.unsqueeze(axis)), axis, named["index"] % shape[axis], shape[axis]
        )

    def _rule_constant_pad_nd(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array:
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

    def _along(self, array: Array, axis: int) -> Array:
        """A copy that is contiguous along `axis`. It is made once."""
        if (key := (axis, *_identity(array))) not in self._known:
            axes = sorted(range(len(array.shape)), key=lambda own: own == axis % len(array.shape))
            self._known[key] = self.copy(array, self.schedule.fresh(array.shape, array.dtype, axes))
        return self._known[key]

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
        if min(rows, columns) <= (1 if stack else THIN):
            a, b = Array(left.source, left.layout.unsqueeze(-1)), Array(right.source, right.layout.unsqueeze(-3))
            total = self._computed((*stack, rows, inner, columns), dtype, "{a} * {b}", [last], a=a, b=b)
            return Array(total.source, total.layout.squeeze(last))
        result, factors = self._matrices(shape, dtype), [left, right]
        if (kernel := kernel_for(left, right, result)) is not None:
            for index, (part, axis) in enumerate(zip(factors, kernel.contiguous)):
                if kernel.copied(factors)[index]:
                    factors[index] = self._along(part, axis or -1)
            self.schedule.call(Call(len(self.schedule.steps), kernel, ((), {}), factors, [result]))
            return result
        factors = list(map(self.inner, factors))
        for index, part in enumerate(factors):
            if 1 not in part.layout.stride()[-2:]:
                factors[index] = self.copy(part, self._matrices(part.shape, dtype))
        multiply = torch.bmm if stack else torch.mm
        self.schedule.call(Call(len(self.schedule.steps), multiply, (factors, {}), factors, [result], True))
        return result

    def _rule_mm(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array:
        return self._product(named["self"], named["mat2"])

    _rule_bmm = _rule_mm

    def _rule_mv(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array:
        product = self._product(named["self"], viewed(named["vec"], lambda layout: layout[:, None]))
        return viewed(product, lambda layout: layout[:, 0])

    def _rule_dot(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array:
        row = viewed(named["self"], lambda layout: layout[None])
        return viewed(self._rule_mv((1,), dtype, {"self": row, "vec": named["tensor"]}), lambda layout: layout[0])

    def _rule_addmm(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array:
        operands = {"alpha": named["alpha"], "product": self._product(named["mat1"], named["mat2"])}
        if not named["beta"]:
            return self._computed(shape, dtype, "{alpha} * {product}", **operands)
        text = "{beta} * {term} + {alpha} * {product}"
        return self._computed(shape, dtype, text, beta=named["beta"], term=named["self"], **operands)
