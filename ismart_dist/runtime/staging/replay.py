"""A recording, run again on a CPU as the straight Python that torch.fx writes for it.

A step is some thousand operators on small tensors, and half of its plain time goes to Python, autograd and dispatch.
The kernels are the usual ones, so no compiler is needed, and no bit changes.
"""

import re
from collections.abc import Sequence

import torch
from torch import Tensor, fx

from .. import private
from .recording import Flat, Recording

aten = torch.ops.aten
_ARITHMETIC = re.compile(r"(add|sub|mul|div)_?|gt|ge|lt|le|eq|ne")
METHODS = re.compile(
    rf"{_ARITHMETIC.pattern}|addcmul_?|addmm|atan|b?mm|clamp|clone|copy_|cos|exp|expand|lerp_|mean|nan_to_num|neg|"
    "permute|pow|reciprocal|r?sqrt|select|sigmoid|sin|split_with_sizes|(un)?squeeze|sum|t|tanh|transpose|unbind|view"
)
"""The commonest operators. A call of the method of that name takes 2 µs, and one through `torch.ops` 4 µs."""


def replayed(recording: Recording) -> Flat:
    """It uses up the recording's graph."""
    numbers = _Numbers(recording.graph)
    for node in recording.graph.nodes:
        if isinstance(node.target, private.Operator) and node.target.namespace == "aten":
            _quicken(node, numbers)
    run, rest = recording.module().forward, [*recording.captured, *numbers.tensors]

    def replay(*inputs: Tensor) -> Sequence[Tensor]:
        with private.below_autograd():
            return run(*inputs, *rest)

    return replay


class _Numbers:
    """Torch turns a Python number into a tensor at every call, which costs more than the operator. Here, once."""

    def __init__(self, graph: fx.Graph) -> None:
        self.graph, self.tensors = graph, list[Tensor]()
        self._first_step = next(node for node in graph.nodes if node.op != "placeholder")

    def node_for(self, number: float, dtype: torch.dtype) -> fx.Node:
        self.tensors.append(torch.tensor(number, dtype=dtype, device="cpu"))
        with self.graph.inserting_before(self._first_step):
            return self.graph.placeholder(f"number_{len(self.tensors)}")


def _quicken(node: fx.Node, numbers: _Numbers) -> None:
    name, first = node.target.overloadpacket.__name__, next(iter(node.args), None)  # type: ignore[union-attr]
    if not isinstance(first, fx.Node) or "out" in node.kwargs:
        return
    number, dtype = node.args[-1], first.meta["dtype"]
    if len(node.args) == 2 and type(number) in (int, float) and dtype.is_floating_point and not node.kwargs:
        assert isinstance(number, int | float)
        if name == "pow" and number == 2:
            name, node.args = "mul", (first, first)
        elif name == "rsub":
            name, node.args = "sub", (numbers.node_for(number, dtype), first)
        elif _ARITHMETIC.fullmatch(name):
            node.args = first, numbers.node_for(number, dtype)
    if METHODS.fullmatch(name):
        node.op, node.target = "call_method", name
