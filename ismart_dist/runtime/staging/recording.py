"""The operators that one call of a function ran, backward passes included, as a graph of torch.fx.

Torch's `make_fx` gives the same graph, but takes a millisecond or two for each operator, and a round of paths has
30,000. This takes a twentieth of that, and also tells which line of the user's code a graph cannot hold.
"""

import operator
import sys
import sysconfig
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, fx
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakTensorKeyDictionary

from .. import private
from .nests import leaves, mapped

Flat = Callable[..., Sequence[Tensor]]
"""A function from tensors to tensors."""
aten = torch.ops.aten
_TO_HOST = (Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.__dlpack__, Tensor.data_ptr)
_DETACHING = (Tensor.detach, torch.detach, Tensor.data.__get__, aten.detach.default)  # type: ignore[attr-defined]
LINES = "__users_lines__"
"""Among the globals of generated code: for each of its line numbers, the user's line that it stands for."""
_PACKAGE = Path(__file__).parents[2]


class NotCompiled(Exception):
    """Its text says why a recording is not."""


@dataclass(frozen=True)
class Recording:
    graph: fx.Graph
    """Its arguments are the function's, followed by `captured`. A node's meta holds `dtype`, `shape` and `line`."""
    captured: list[Tensor]
    """Tensors that the function reads and is not given, such as weights. Their later values count."""
    written: list[Tensor]
    """Those of them that it changes."""
    fault: str | None
    """What the function does that no graph can hold, and where."""
    earlier: Sequence[tuple[Tensor, Tensor]] = ()
    """If it is undoable: each tensor that the call changed, with a copy from before."""

    def module(self) -> fx.GraphModule:
        return fx.GraphModule(torch.nn.Module(), self.graph)


def record(
    function: Flat,
    inputs: Sequence[Tensor],
    constants: bool = False,
    decompositions: Mapping[Any, Any] | None = None,
    differentiable: bool = False,
    undoable: bool = False,
) -> tuple[Sequence[Tensor], Recording]:
    """Call `function` once, and return its results too. Those are right whatever the fault.

    With `constants`, what it captures will never change, so it may read that as numbers. `decompositions` write
    operators in terms of others, or return NotImplemented. If the graph is to be `differentiable`, it keeps each
    `detach`, and whatever else autograd would treat otherwise than its operators say is a fault.
    """
    inputs = [tensor.detach() for tensor in inputs]  # one tensor that is given twice may later be two
    recorder = Recorder(inputs, constants, decompositions or {}, differentiable, undoable)
    versions = list(map(private.writes_to, inputs))
    with torch.autograd.set_multithreading_enabled(False), _LeavingTorch(recorder), recorder:
        outputs = function(*inputs)
    if versions != list(map(private.writes_to, inputs)):
        recorder.refuse("it writes into its arguments")
    return outputs, recorder.finish(outputs)


def active_recorder() -> "Recorder | None":
    return next((mode for mode in reversed(private.active_modes()) if isinstance(mode, Recorder)), None)


@cache
def _is_users(filename: str) -> bool:
    """A built-in problem counts as a user's."""
    path, libraries = Path(filename), (Path(torch.__file__).parent, Path(sysconfig.get_path("stdlib")))
    if path.is_relative_to(_PACKAGE):
        return path.is_relative_to(_PACKAGE / "benchmarks")
    return not filename.startswith(("<eval_with_key>", "<frozen")) and not any(map(path.is_relative_to, libraries))


def _users_line() -> str | None:
    """The innermost line of the user's code that is running within the recorded function."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code is not record.__code__:
        if (lines := frame.f_globals.get(LINES)) is not None:
            return lines.get(frame.f_lineno)
        if _is_users(frame.f_code.co_filename):
            return f"{frame.f_code.co_filename}:{frame.f_lineno}"
        frame = frame.f_back
    return None


def located(fault: str, line: str | None) -> str:
    return fault if line is None else f"{fault}, at {line}"


class _LeavingTorch(TorchFunctionMode):
    """Notices values that leave torch, which no operator shows; and tells a call to `detach` from autograd's own."""

    def __init__(self, recorder: "Recorder") -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _TO_HOST and self.recorder.varies(args[0]):
            self.recorder.refuse("it leaves torch")
        self.recorder.detaching = self.recorder.differentiable and func in _DETACHING
        try:
            return func(*args, **kwargs or {})
        finally:
            self.recorder.detaching = False


class Recorder(private.DispatchMode):
    """Off the CPU, what is computed on the host is a constant: it is sent to the device once, and not at each call."""

    def __init__(
        self,
        inputs: Sequence[Tensor],
        constants: bool,
        decompositions: Mapping[Any, Any],
        differentiable: bool,
        undoable: bool,
    ) -> None:
        super().__init__()
        self.differentiable, self.detaching = differentiable, False
        self._graph, self._nodes, self._device = fx.Graph(), WeakTensorKeyDictionary(), inputs[0].device
        self._constants, self._decompositions = constants, decompositions
        self._varying: WeakSet[Any] = WeakSet(tensor.untyped_storage() for tensor in inputs)
        self._captured: list[tuple[Tensor, int]] = []
        self._fault: str | None = None
        self._undoable, self._earlier = undoable, list[tuple[Tensor, Tensor]]()
        self._last_argument: fx.Node | None = None
        for tensor in inputs:
            self._add_argument(tensor)

    def refuse(self, fault: str) -> None:
        self._fault = self._fault or located(fault, _users_line())

    def varies(self, tensor: Tensor) -> bool:
        """Whether its values may differ at a later call."""
        if self._constants:
            return tensor.layout == torch.strided and tensor.untyped_storage() in self._varying
        return not self._on_host(tensor)

    def call(self, kernels: Flat, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        """Call compiled code, whose operators cannot be seen, and record it as one node."""
        with private.without_modes():
            outputs = kernels(*inputs)
        self._add_node(kernels, inputs, {}, outputs)
        return outputs

    def finish(self, outputs: Sequence[Tensor]) -> Recording:
        self._graph.output(tuple(map(self._node_of, outputs)))
        self._nodes.clear()
        self._graph.eliminate_dead_code()
        written = [tensor for tensor, version in self._captured if private.writes_to(tensor) != version]
        return Recording(self._graph, [tensor for tensor, _ in self._captured], written, self._fault, self._earlier)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in self._decompositions:
            with self:
                if (result := self._decompositions[func](*args, **kwargs)) is not NotImplemented:
                    return result
        if func in private.PUT and (mask := _mask_of_fill(*args)) is not None:
            with self:  # y[mask] = number, with no list of places whose length the host would have to wait for
                value = args[2].reshape(()).to(args[0].device)
                return args[0].copy_(value.where(mask.view(*mask.shape, *[1] * (args[0].ndim - mask.ndim)), args[0]))
        if self._undoable and private.is_mutating(func) and isinstance(changed := args[0], Tensor):
            is_captured = changed not in self._nodes or self._nodes[changed].op == "placeholder"
            self._earlier += [(changed, changed.clone())] if is_captured else []
        result, given = func(*args, **kwargs), leaves(Tensor, (args, kwargs))
        if func is private.CHECK_OF_LINALG:  # a singular matrix then shows as a result that is not finite
            return result
        self._judge(func, args, given)
        if func in (aten.detach.default, aten.alias.default) and not self.detaching and not self._on_host(result):
            self._nodes[result] = self._node_of(args[0])
            return result
        if not (results := leaves(Tensor, result) or given[:1]) or any(map(self._on_host, results)):
            if not all(map(self._on_host, given)):
                self.refuse("it copies a tensor to the host")
            return result
        unseen = self.differentiable and not torch.is_grad_enabled() and any(map(self.varies, given))
        if unseen and any(part.is_floating_point() for part in results):
            self.refuse("it works where autograd does not look, as in no_grad or an autograd.Function")
        if func is aten.lift_fresh.default or (func is private.COPY_TO and self._on_host(args[0])):
            func, args, kwargs, result = aten.clone.default, (result,), {}, result.clone()  # it may be written to
        elif any(map(self._on_host, given)):  # a number serves as it is, but in a copy
            copies = func is aten.copy_.default
            args, kwargs = mapped(
                Tensor, (args, kwargs), lambda part: part.to(self._device) if copies or part.ndim else part
            )
        if isinstance(result, Tensor | list | tuple | None):
            self._add_node(func, args, kwargs, result)
        if self._constants and any(map(self.varies, given)):
            self._varying.update(tensor.untyped_storage() for tensor in results)
        return result

    def _on_host(self, tensor: Tensor) -> bool:
        return tensor.is_cpu and self._device.type != "cpu"

    def _judge(self, func: Any, args: Any, given: list[Tensor]) -> None:
        if torch.Tag.nondeterministic_seeded in func.tags:
            self.refuse("it draws random numbers of its own")
        elif torch.Tag.data_dependent_output in func.tags and any(map(self.varies, given)):
            self.refuse("it branches on a tensor's values")
        elif any(map(self.varies, _deciding_the_shape(func, args, given))):
            self.refuse("it selects entries by their values")

    def _add_argument(self, tensor: Tensor) -> None:
        with self._graph.inserting_after(self._last_argument):
            self._nodes[tensor] = self._last_argument = self._graph.placeholder("given")
        self._last_argument.target = self._last_argument.name
        self._last_argument.meta.update(dtype=tensor.dtype, shape=tuple(tensor.shape))

    def _node_of(self, tensor: Tensor) -> fx.Node:
        if tensor not in self._nodes:
            self._captured.append((tensor, private.writes_to(tensor)))
            self._add_argument(tensor)
        return self._nodes[tensor]

    def _add_node(self, func: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        args, kwargs = mapped(Tensor, (args, kwargs), self._node_of)
        node = self._graph.create_node("call_function", func, tuple(args), kwargs, "value")
        node.meta["line"] = _users_line()
        for index, part in enumerate([result] if isinstance(result, Tensor) else result or ()):
            if isinstance(part, Tensor):
                self._nodes[part] = (
                    node if part is result else self._graph.call_function(operator.getitem, (node, index))
                )
                self._nodes[part].meta.update(dtype=part.dtype, shape=tuple(part.shape))


def _mask_of_fill(tensor: Tensor, indices: Sequence[Any], values: Tensor, accumulate: bool = False, *_: Any) -> Any:
    mask = indices[0]
    fills = len(indices) == 1 and mask.dtype == torch.bool and values.numel() == 1 and not accumulate
    return mask if fills and mask.device == tensor.device else None


def _deciding_the_shape(func: Any, args: Any, given: list[Tensor]) -> list[Tensor]:
    """The arguments on whose values the shape of the result depends, or that of a step towards it."""
    if func is aten.index.Tensor or func in private.PUT:
        return [index for index in args[1] if index is not None and index.dtype == torch.bool]
    return given if torch.Tag.dynamic_output_shape in func.tags else []
