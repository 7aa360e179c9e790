"""Functions of tensors, fused into a few kernels by torch's compiler, with the plain function to fall back on.

The function is traced with its calls to autograd, and the whole graph goes to Inductor, the back end of
torch.compile, which caches on disk. Tracing uses tensors without values, so a user's function that
branches on a value, or leaves torch, fails to trace rather than freezing that value into the graph.
"""

import logging
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..problem.functions import is_watching
from .replay import Static, capture_cuda, filled

MOST_SHAPES = 3
"""Shapes are fixed in a graph. Inputs of further shapes go to the plain function."""
SLACK = 0.02
"""The share by which an output may differ in any case: rounding can put a few points beyond a kink."""
_OPTIONS = {"size_asserts": False, "assert_indirect_indexing": False}
_CPU_OPTIONS = {
    "cpp_wrapper": True,  # one C++ file for a graph compiles several times faster than one for each kernel
    "cpp.dynamic_threads": True,  # see threads.py
    "compile_threads": 1,  # there is only that one file
}
_GPU_OPTIONS = {"deterministic": True}
"""Else kernels are chosen by timing them, and the order of a sum changes from run to run."""


class Compiler:
    """Makes fused functions, and keeps their account. `report` is told once why a function stays plain."""

    def __init__(self, report: Callable[[str], None]) -> None:
        self.report = report
        self.seconds = 0.0
        self.graphs = 0
        self._refused: set[str] = set()

    def fuse(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` takes and returns nests of tensors. Any tensor that changes must be among its arguments."""
        graphs: dict[Any, Callable[..., Any]] = {}

        def fused(*arguments: Any) -> Any:
            if name in self._refused or is_watching():
                return function(*arguments)
            leaves = pytree.tree_leaves(arguments)
            key = tuple(leaf.shape if isinstance(leaf, Tensor) else leaf for leaf in leaves)
            if key not in graphs and len(graphs) < MOST_SHAPES and (graph := self._try(name, function, arguments)):
                graphs[key] = graph
            return graphs[key](leaves) if key in graphs else function(*arguments)

        return fused

    def _try(self, name: str, function: Callable[..., Any], arguments: Any) -> Callable[..., Any] | None:
        expected, began = function(*arguments), time.perf_counter()  # the user's own errors surface here
        try:
            with quiet_torch():
                graph = _build(function, arguments, expected)
                _check(graph(pytree.tree_leaves(arguments)), expected, function(*_jittered(arguments)))
        except Exception as error:
            self._refused.add(name)
            self.report(
                f"The {name} could not be compiled ({_reason(error)}), so it runs as it is, more slowly. "
                "Set compile=never to skip the attempt."
            )
            return None
        finally:
            self.seconds += time.perf_counter() - began
        self.graphs += 1
        return graph


def _tensors(leaves: list[Any]) -> list[Tensor]:
    return [leaf.detach().contiguous() for leaf in leaves if isinstance(leaf, Tensor)]


def _build(function: Callable[..., Any], arguments: Any, result: Any) -> Callable[[list[Any]], Any]:
    from torch import _inductor
    from torch.fx.experimental.proxy_tensor import make_fx

    as_arguments, as_result = filled(arguments), filled(result)

    def flat(*tensors: Tensor) -> list[Tensor]:
        return _tensors(pytree.tree_leaves(function(*as_arguments(tensors))))

    # Copies, since a tensor that is given twice now may be two different ones later.
    examples: list[Any] = [tensor.clone() for tensor in _tensors(pytree.tree_leaves(arguments))]
    rolls: Any = {torch.ops.aten.roll.default: _roll}
    traced = make_fx(flat, rolls, tracing_mode="fake", _allow_non_fake_inputs=True)(*examples)
    if any(torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ()) for node in traced.graph.nodes):
        raise ValueError("a function draws random numbers of its own")
    kernels = _inductor.compile(traced, examples, _OPTIONS | (_CPU_OPTIONS if examples[0].is_cpu else _GPU_OPTIONS))
    if examples[0].is_cuda:
        kernels(*examples)  # loads them, which a capture cannot
        static = Static(lambda tensors: kernels(*tensors), examples, capture_cuda)
        return lambda leaves: as_result(static(_tensors(leaves)))
    return lambda leaves: as_result(kernels(*_tensors(leaves)))


def _roll(x: Tensor, shifts: list[int], dims: list[int] | None = None) -> Tensor:
    """As two copies. Inductor's own roll takes each index modulo the length, which is not vectorised."""
    if not dims:
        return _roll(x.flatten(), shifts, [0]).view_as(x)
    for shift, dim in zip(shifts, dims):
        cut = -shift % max(1, x.shape[dim])
        x = torch.cat([x.narrow(dim, cut, x.shape[dim] - cut), x.narrow(dim, 0, cut)], dim)
    return x


def _jittered(arguments: Any) -> Any:
    """`arguments` with each real number moved in its last bits."""

    def jitter(tensor: Tensor) -> Tensor:
        if not tensor.is_floating_point():
            return tensor
        wave = torch.arange(1, tensor.numel() + 1, device=tensor.device).view(tensor.shape).sin()
        return tensor.detach() * (1 + 4 * torch.finfo(tensor.dtype).eps * wave.to(tensor.dtype))

    return pytree.tree_map_only(Tensor, jitter, arguments)


def _check(found: Any, expected: Any, jittered: Any) -> None:
    """Fusing changes the rounding, which differences of nearby values magnify. More than that is a fault.

    Each output is judged by its own size, and by how far `jittered`, the result of rounded inputs, has moved it.
    """

    def size(values: Tensor) -> float:
        return float(values.double().square().mean().sqrt())

    parts = [
        [part.nan_to_num(0, 0, 0) for part in _tensors(pytree.tree_leaves(n))] for n in (found, expected, jittered)
    ]
    last_bit = max(size(part) * torch.finfo(part.dtype).eps for part in parts[1])
    for ours, theirs, moved in zip(*parts):
        if size(ours - theirs) > SLACK * size(theirs) + 10 * size(moved - theirs) + last_bit:
            raise ArithmeticError("its results differ from the plain ones")


def _reason(error: Exception) -> str:
    text = f"{type(error).__name__}: {error}"
    if "InvalidCxxCompiler" in text:
        return "there is no C++ compiler; install g++"
    if any(sign in text for sign in ("DataDependent", "DynamicOutputShape", "numpy", "data-dependent")):
        return "a function of the problem branches on a tensor's values, or leaves torch"
    return text.partition("\n")[0][:200]


@contextmanager
def quiet_torch() -> Iterator[None]:
    """torch logs a traceback for what is only a reason to fall back."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(level)
