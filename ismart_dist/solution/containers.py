"""The two kinds of file that hold a traced graph: torch.export's .pt2, and ONNX."""

import importlib.util
import io
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, fx

from ..errors import InputError
from ..runtime.private import decompositions_of

aten = torch.ops.aten
Runner = Callable[..., Sequence[Tensor]]
FACTS = "ismart.json"
"""The name under which a file holds a description of its inputs."""


class Container(Protocol):
    decompositions: dict[Any, Any]
    """Operators that it lacks, in terms of those that it has."""

    def write(self, graph: fx.GraphModule, inputs: Mapping[str, Tensor], outputs: Sequence[str], facts: str) -> bytes:
        """The file's contents."""

    def read(self, data: bytes) -> Runner:
        """The function in a file, as its user would load it."""


def _program(graph: fx.GraphModule, inputs: Mapping[str, Tensor]) -> torch.export.ExportedProgram:
    batch = torch.export.Dim("batch")
    program = torch.export.export(graph, tuple(inputs.values()), dynamic_shapes=[{0: batch}] * len(inputs))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it would hand over paths on this machine
    return program


class Pt2:
    decompositions: dict[Any, Any] = {}

    def write(self, graph: fx.GraphModule, inputs: Mapping[str, Tensor], outputs: Sequence[str], facts: str) -> bytes:
        for node in graph.graph.nodes:
            if getattr(node.target, "namespace", "aten") not in ("aten", "prims"):
                raise NotImplementedError(f"the operator {node.target} is not part of torch")
        torch.export.save(_program(graph, inputs), file := io.BytesIO(), extra_files={FACTS: facts})
        return file.getvalue()

    def read(self, data: bytes) -> Runner:
        return torch.export.load(io.BytesIO(data)).module()


def _finite(x: Tensor, nan: float | None = None, posinf: float | None = None, neginf: float | None = None) -> Any:
    """nan_to_num(0, 0, 0) in three operators, where the exporter takes a dozen."""
    return x.where(x.abs() < math.inf, 0.0) if nan == posinf == neginf == 0 else NotImplemented


def _slice_backward(slope: Tensor, shape: Sequence[int], dim: int, start: int, end: int, step: int) -> Any:
    """As padding, where the exporter scatters."""
    if step != 1:
        return NotImplemented
    start = slice(start, end).indices(shape[dim])[0]
    later = len(shape) - 1 - dim % len(shape)
    return torch.nn.functional.pad(slope, [0, 0] * later + [start, shape[dim] - start - slope.shape[dim]])


def _select_backward(slope: Tensor, shape: Sequence[int], dim: int, index: int) -> Any:
    index %= shape[dim]
    return _slice_backward(slope.unsqueeze(dim), shape, dim, index, index + 1, 1)


def _cumprod(x: Tensor, dim: int, dtype: torch.dtype | None = None) -> Tensor:
    """By doubling: after each round, an entry holds the product of twice as many factors."""
    x, length, reach = x.to(dtype or x.dtype), x.shape[dim], 1
    while reach < length:
        later = x.narrow(dim, reach, length - reach) * x.narrow(dim, 0, length - reach)
        x, reach = torch.cat([x.narrow(dim, 0, reach), later], dim), 2 * reach
    return x


def _prod(x: Tensor, dim: int, keepdim: bool = False, dtype: torch.dtype | None = None) -> Tensor:
    product = _cumprod(x, dim, dtype).select(dim, -1)
    return product.unsqueeze(dim) if keepdim else product


def _in_float32(operator: Any, x: Tensor, *more: Any) -> Any:
    return operator(x.float(), *more).double() if x.dtype == torch.float64 else NotImplemented


_FLOAT32_ONLY = ("erf", "erfc", "cos", "tan", "acos", "asin", "atan", "sinh", "cosh", "asinh", "atanh", "softplus")
"""onnxruntime has no float64 kernel for these. One captured NumPy array is enough to bring float64 into a function."""


_LAYERS = ("silu", "mish", "elu", "softplus", "log_sigmoid", "hardtanh", "leaky_relu", "native_layer_norm")
"""The exporter is made for inference, and lacks the derivatives of several of these."""


class Onnx:
    decompositions: dict[Any, Any] = {
        **decompositions_of([getattr(aten, f"{name}_backward").default for name in _LAYERS]),
        **{op: partial(_in_float32, op) for op in (getattr(aten, name).default for name in _FLOAT32_ONLY)},
        aten.nan_to_num.default: _finite,
        aten.slice_backward.default: _slice_backward,
        aten.select_backward.default: _select_backward,
        aten.cumprod.default: _cumprod,
        aten.prod.dim_int: _prod,
    }

    def __init__(self) -> None:
        for package in ("onnx", "onnxscript", "onnxruntime"):
            if importlib.util.find_spec(package) is None:
                raise InputError(f"An .onnx file needs {package}: pip install '.[onnx]'. A .pt2 file needs only torch.")

    def write(self, graph: fx.GraphModule, inputs: Mapping[str, Tensor], outputs: Sequence[str], facts: str) -> bytes:
        from onnxscript import optimizer

        # The exporter's own optimiser takes x + 1e-12 for x, which turns a guarded root or quotient into NaN.
        program: Any = torch.onnx.export(
            _program(graph, inputs), input_names=list(inputs), output_names=outputs, optimize=False, verbose=False
        )
        optimizer.fold_constants(program.model)
        optimizer.remove_unused_nodes(program.model)
        for node in program.model.graph:
            node.metadata_props.clear()
        for value in (*program.model.graph.inputs, *program.model.graph.outputs):
            value.shape = type(value.shape)(["batch", *value.shape[1:]])
        program.model.metadata_props[FACTS] = facts
        return program.model_proto.SerializeToString()

    def read(self, data: bytes) -> Runner:
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4  # 4: a failure is raised, and not also logged
        session = onnxruntime.InferenceSession(data, options, providers=["CPUExecutionProvider"])
        names = [argument.name for argument in session.get_inputs()]

        def run(*inputs: Tensor) -> list[Tensor]:
            return list(map(torch.from_numpy, session.run(None, {n: part.numpy() for n, part in zip(names, inputs)})))

        return run


CONTAINERS: dict[str, Callable[[], Container]] = {".pt2": Pt2, ".onnx": Onnx}
