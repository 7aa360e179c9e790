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

MOST_SHAPES = 3
"""Shapes are fixed in a graph. Inputs of further shapes go to the plain function."""
_OPTIONS = {"size_asserts": False, "assert_indirect_indexing": False, "compile_threads": 1}
_CPU_OPTIONS = {
    "cpp_wrapper": True,  # one C++ file for a graph compiles several times faster than one for each kernel
    "cpp.dynamic_threads": True,  # see threads.py
}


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
            with _quiet():
                graph = _build(function, arguments, expected)
                _check(graph(pytree.tree_leaves(arguments)), expected)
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


def _filled(model: Any) -> Callable[[Any], Any]:
    """A function that puts tensors in the places of those of the nest `model`."""
    leaves, layout = pytree.tree_flatten(model)
    slots = [... if isinstance(leaf, Tensor) else leaf for leaf in leaves]

    def fill(tensors: Any) -> Any:
        supply = iter(tensors)
        return pytree.tree_unflatten([next(supply) if slot is ... else slot for slot in slots], layout)

    return fill


def _build(function: Callable[..., Any], arguments: Any, result: Any) -> Callable[[list[Any]], Any]:
    from torch import _inductor
    from torch.fx.experimental.proxy_tensor import make_fx

    as_arguments, as_result = _filled(arguments), _filled(result)

    def flat(*tensors: Tensor) -> list[Tensor]:
        return _tensors(pytree.tree_leaves(function(*as_arguments(tensors))))

    # Copies, since a tensor that is given twice now may be two different ones later.
    examples: list[Any] = [tensor.clone() for tensor in _tensors(pytree.tree_leaves(arguments))]
    rolls: Any = {torch.ops.aten.roll.default: _roll}
    traced = make_fx(flat, rolls, tracing_mode="fake", _allow_non_fake_inputs=True)(*examples)
    if any(torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ()) for node in traced.graph.nodes):
        raise ValueError("a function draws random numbers of its own")
    kernels = _inductor.compile(traced, examples, _OPTIONS | (_CPU_OPTIONS if examples[0].is_cpu else {}))
    return lambda leaves: as_result(kernels(*_tensors(leaves)))


def _roll(x: Tensor, shifts: list[int], dims: list[int] | None = None) -> Tensor:
    """As two copies. Inductor's own roll takes each index modulo the length, which is not vectorised."""
    if not dims:
        return _roll(x.flatten(), shifts, [0]).view_as(x)
    for shift, dim in zip(shifts, dims):
        cut = -shift % max(1, x.shape[dim])
        x = torch.cat([x.narrow(dim, cut, x.shape[dim] - cut), x.narrow(dim, 0, cut)], dim)
    return x


def _check(found: Any, expected: Any) -> None:
    """Fusing changes the rounding, which differences of nearby values magnify. More than that is a fault."""
    ours, theirs = ([part.nan_to_num(0, 0, 0) for part in _tensors(pytree.tree_leaves(n))] for n in (found, expected))
    sizes = [float(part.double().square().mean().sqrt()) for part in theirs]
    for a, b, size in zip(ours, theirs, sizes):
        if (a - b).double().square().mean().sqrt() > 0.1 * size + 1e-4 * max(sizes):
            raise ArithmeticError("its results differ from the plain ones")


def _reason(error: Exception) -> str:
    text = f"{type(error).__name__}: {error}"
    if "InvalidCxxCompiler" in text:
        return "there is no C++ compiler; install g++"
    if any(sign in text for sign in ("DataDependent", "DynamicOutputShape", "numpy", "data-dependent")):
        return "a function of the problem branches on a tensor's values, or leaves torch"
    return text.partition("\n")[0][:200]


@contextmanager
def _quiet() -> Iterator[None]:
    """torch logs a traceback for what is only a reason to fall back."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(level)
