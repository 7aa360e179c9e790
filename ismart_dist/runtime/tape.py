"""The operations that one call of a function made, backward passes included, to be made again without Python.

A step is some thousand operations on small tensors, and most of its time goes to Python, autograd and torch's dispatch.
A tape keeps the kernels and drops the rest. Torch's own tracer, `make_fx`, takes twenty times as long to record.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakTensorKeyDictionary

Flat = Callable[[Sequence[Tensor]], Sequence[Tensor]]
aten = torch.ops.aten
_ARITHMETIC = ("add", "add_", "sub", "sub_", "mul", "mul_", "div", "div_", "gt", "ge", "lt", "le", "eq", "ne")
_TO_HOST = (Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.__dlpack__, Tensor.data_ptr)


class Slot(NamedTuple):
    """Stands for a tensor in the arguments of an operation."""

    number: int


def _mapped(value: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, kind):
        return change(value)
    if isinstance(value, dict):
        return {name: _mapped(part, kind, change) for name, part in value.items()}
    return [_mapped(part, kind, change) for part in value] if isinstance(value, list | tuple) else value


def _results(result: Any) -> Sequence[Any]:
    return result if isinstance(result, list | tuple) else [result]


class _OnDevice(TorchFunctionMode):
    """Notices values that leave torch, which no operation shows."""

    def __init__(self, tape: "Tape") -> None:
        super().__init__()
        self.tape = tape

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _TO_HOST:
            self.tape.fault = "a function of the problem leaves torch"
        return func(*args, **kwargs or {})


class Tape(TorchDispatchMode):
    """Tensors that the function reads and is not given, such as weights, are `captured`: their later values count."""

    def __init__(self) -> None:
        super().__init__()
        self.captured: list[Tensor] = []
        self.fault: str | None = None
        self._slots, self._count = WeakTensorKeyDictionary(), 0
        self._operations: list[tuple[Any, Any, Any, list[int]]] = []
        self._inputs: list[int] = []
        self._outputs: list[int] = []

    def record(self, function: Flat, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        """Call `function` once. Unless there is then a `fault`, the tape can be played."""
        inputs = [tensor.detach() for tensor in inputs]  # one tensor that is given twice may later be two
        self._inputs = [self._new(tensor) for tensor in inputs]
        with _OnDevice(self), self:
            outputs = function(inputs)
        self._outputs = [self._slot(tensor).number for tensor in outputs]
        self._slots.clear()
        return outputs

    def _new(self, tensor: Any) -> int:
        if isinstance(tensor, Tensor):
            self._slots[tensor] = self._count
        self._count += 1
        return self._count - 1

    def _slot(self, tensor: Tensor) -> Slot:
        if tensor not in self._slots:
            self.captured.append(tensor)
            self._inputs.append(self._new(tensor))
        return Slot(self._slots[tensor])

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if torch.Tag.nondeterministic_seeded in func.tags:
            self.fault = "a function draws random numbers of its own"
        elif torch.Tag.data_dependent_output in func.tags or _has_dynamic_shape(func, args):
            self.fault = "a function of the problem branches on a tensor's values"
        if func in (aten.detach.default, aten.alias.default):
            self._slots[result] = self._slot(args[0]).number
            return result
        arguments, keywords = _mapped([args, kwargs or {}], Tensor, self._slot)
        if func is aten.lift_fresh.default:  # a literal, which the function may go on to change
            func, result = aten.clone.default, result.clone()
        elif len(args) == 2 and isinstance(args[0], Tensor) and type(args[1]) in (int, float) and not kwargs:
            func, arguments = _without_number(func, args[0], *arguments)
        self._operations.append((func, arguments, keywords, [self._new(part) for part in _results(result)]))
        return result

    def play(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """From the inputs, followed by `captured`. Each intermediate is freed after its last use."""
        values: dict[int, Any] = dict(zip(self._inputs, tensors, strict=True))
        for (func, arguments, keywords, slots), spent in zip(self._operations, self._spent()):
            arguments, keywords = _mapped([arguments, keywords], Slot, lambda slot: values[slot.number])
            values.update(zip(slots, _results(func(*arguments, **keywords))))
            for number in spent:
                del values[number]
        return [values[number] for number in self._outputs]

    def _spent(self) -> list[set[int]]:
        """For each operation, the slots that no later one needs."""
        needed, spent = set(self._outputs), []
        for _, arguments, keywords, slots in reversed(self._operations):
            used = [Slot(number) for number in slots]
            _mapped([arguments, keywords], Slot, used.append)
            spent.append({slot.number for slot in used} - needed)
            needed |= spent[-1]
        return spent[::-1]

    def interpreted(self, inputs: Sequence[Tensor]) -> Flat:
        """The tape as a loop in C++, by TorchScript. That needs no compiler, and its kernels are the usual ones."""
        examples = tuple(tensor.detach().clone() for tensor in (*inputs, *self.captured))  # the tape may write to them

        def played(*tensors: Tensor) -> tuple[Tensor, ...]:
            return (tensors[0], *self.play(tensors))  # a trace must return something

        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            script, captured = torch.jit.trace(played, examples, check_trace=False), self.captured

        def run(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
            with torch.jit.optimized_execution(False), torch._C._AutoDispatchBelowADInplaceOrView():
                return script(*tensors, *captured)[1:]

        return run


def _has_dynamic_shape(func: Any, args: Any) -> bool:
    if func is aten.index.Tensor:  # only a mask makes it so
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return torch.Tag.dynamic_output_shape in func.tags


def _without_number(func: Any, first: Tensor, slot: Slot, number: float) -> tuple[Any, list[Any]]:
    """Torch turns a Python number into a tensor at every call, which costs more than the operation."""
    name = func.overloadpacket.__name__
    if name == "pow" and number == 2 and first.is_floating_point():
        return aten.mul.Tensor, [slot, slot]
    if not (first.is_floating_point() and first.is_cpu and name in (*_ARITHMETIC, "rsub")):
        return func, [slot, number]
    constant = torch.tensor(number, dtype=first.dtype)
    return (aten.sub.Tensor, [constant, slot]) if name == "rsub" else (func.overloadpacket.Tensor, [slot, constant])
