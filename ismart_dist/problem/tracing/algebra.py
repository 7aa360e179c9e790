"""What a graph proves of its function. Each answer errs on the safe side: too high a degree, or too wide a reach."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

from ...runtime.staging.pointwise import Batch
from .graph import FunctionGraph, is_entrywise, name_of, value_inputs


def _names(words: str) -> frozenset[str]:
    return frozenset(words.split())


MOVES = _names(
    "reshape expand squeeze unsqueeze select slice t transpose permute cat stack unbind split split_with_sizes getitem "
    "flip roll repeat diagonal diag_embed tril triu constant_pad_nd select_scatter slice_scatter diagonal_scatter "
    "index index_select gather unfold"
)
"""Operators that only move, repeat or drop entries."""
JUMPS = _names("sign sgn floor ceil round trunc frac remainder fmod floor_divide heaviside atan2 threshold")
_SUMS = MOVES | _names(
    "add sub rsub neg sum mean cumsum _to_copy where masked_fill index_put index_add scatter scatter_add fill"
)
"""Linear in all their real arguments together. A mask or an index that varies has no degree itself."""
_PRODUCTS = ("mul", "mm", "bmm", "mv", "dot")
_SUM_AND_PRODUCT = ("addcmul", "addmm", "addmv", "baddbmm")


def degrees(function: FunctionGraph, *names: str) -> dict[fx.Node, float]:
    """Of each node as a polynomial in these arguments, or infinity. Its coefficients may depend on the others."""
    found: dict[fx.Node, float] = {}
    for node in function.graph.nodes:
        found[node] = 0 if node.meta["reads"].isdisjoint(names) else _degree(node, found)
    return found


def degree(function: FunctionGraph, *names: str) -> float:
    return degrees(function, *names)[function.result]


def _degree(node: fx.Node, found: dict[fx.Node, float]) -> float:
    name, own = name_of(node), [found[arg] if isinstance(arg, fx.Node) else 0 for arg in node.args]
    if node.op == "placeholder":
        return 1
    if not node.meta.get("dtype", torch.float32).is_floating_point:
        return math.inf
    if name in _SUMS and "reduce" not in node.kwargs:
        return max(found[source] for source in node.all_input_nodes)
    if name in _PRODUCTS:
        return own[0] + own[1]
    if name in _SUM_AND_PRODUCT:
        return max(own[0], own[1] + own[2])
    if name == "lerp":
        return max(own[:2]) + own[2]
    if name == "div" and not own[1] and node.kwargs.get("rounding_mode") is None:
        return own[0]
    if name == "pow" and isinstance(power := node.args[1], int | float) and power >= 1 and power % 1 == 0:
        return own[0] * power
    return math.inf


def is_continuous(function: FunctionGraph, *names: str) -> bool:
    """Whether it has no jump in these arguments, and hides no slope from autograd."""
    return not any(
        name_of(node) in JUMPS | {"detach"}
        or node.kwargs.get("rounding_mode") is not None
        or not node.meta.get("dtype", torch.float32).is_floating_point
        or getattr(node.target, "namespace", "aten") != "aten"
        for node in function.graph.nodes
        if not node.meta["reads"].isdisjoint(names)
    )


def switches_of(function: FunctionGraph, name: str) -> Callable[[Tensor], Tensor] | None:
    """For an argument (B,): its comparisons and roundings that read no other, as (B, n). None if there are none."""
    graph, copies, found = fx.Graph(), dict[fx.Node, Any](), []
    source = graph.placeholder(name)
    for node in function.graph.nodes:
        if node.op == "placeholder":
            copies[node] = source  # of any other, only the number of points may be asked
        elif node.op != "output" and node.meta["reads"] <= {name} and _needs_only(node, copies, name):
            copies[node] = graph.node_copy(node, copies.__getitem__)
            jumps = name_of(node) in JUMPS or not node.meta.get("dtype", torch.float32).is_floating_point
            found += [copies[node]] * (jumps and bool(node.meta["reads"]) and node.meta["shape"][:1] == (Batch(),))
    if not found:
        return None
    graph.output(found)
    runner = function.runner(graph)
    return lambda given: torch.stack([part.reshape(len(given), -1).to(given).sum(1) for part in runner(given)], 1)


def _needs_only(node: fx.Node, known: dict[fx.Node, Any], name: str) -> bool:
    def serves(source: fx.Node) -> bool:
        foreign = source.op == "placeholder" and source.target != name
        return source in known and (not foreign or (name_of(node) == "sym_size" and node.args[1:] == (0,)))

    return all(map(serves, node.all_input_nodes))


class Reach(NamedTuple):
    """For each entry of a node, at two points, the range of the columns of an argument on which it may depend.

    Both are zero where it depends on none, so that the reach of several entries together is their maximum.
    """

    end: Tensor
    """One more than the last column."""
    lead: Tensor
    """The number of columns less the first one."""


class Columns:
    """On which columns of the argument `name` (B, m) each entry of each node depends."""

    def __init__(self, function: FunctionGraph, name: str) -> None:
        self.function, self.name = function, name
        self._reach: dict[fx.Node, Any] = {}
        source = function.graph.find_nodes(op="placeholder")[function.arguments.index(name)]
        self.count = source.meta["shape"][1]
        columns = torch.arange(self.count, dtype=torch.int32).expand(2, -1)
        self._reach[source] = Reach(columns + 1, self.count - columns)
        for node in function.graph.nodes:
            if name in node.meta["reads"] and node.op == "call_function":
                self._reach[node] = self._moved(node) or self._combined(node)

    def dependent(self) -> Tensor:
        """Which entries of one row of the result may depend on the argument."""
        return self._of(self.function.result).end[0] > 0

    def has_one_each(self, node: fx.Node) -> bool:
        """Whether no entry of `node` depends on two columns."""
        end, lead = self._of(node)
        return self.count == 1 or bool((end + lead <= self.count + 1).all())

    def is_separable(self) -> bool:
        """Whether a polynomial has no term with two different columns in it."""
        found = degrees(self.function, self.name)

        def multiplies(node: fx.Node) -> bool:
            factors = node.args[1:] if name_of(node) in _SUM_AND_PRODUCT else node.args
            varying = sum(found[factor] > 0 for factor in factors if isinstance(factor, fx.Node))
            return name_of(node) not in _SUMS and varying > (name_of(node) != "pow")

        return all(self.has_one_each(node) for node in found if multiplies(node))

    def _of(self, node: fx.Node) -> Any:
        return self._reach[node] if node in self._reach else self._uniform(node, 0)

    def _uniform(self, node: fx.Node, reach: int) -> Reach:
        shape = [2 * size.slope + size.offset if isinstance(size, Batch) else size for size in node.meta["shape"]]
        return Reach(*[torch.tensor(reach, dtype=torch.int32).expand(shape)] * 2)

    def _moved(self, node: fx.Node) -> Any:
        """The operator itself moves the reaches, if its indices are constants."""
        if name_of(node) not in MOVES:
            return None

        def given(side: int, source: fx.Node) -> Any:
            if "shape" not in source.meta:
                return self._reach[source][side] if source in self._reach else _length(source)
            if source.meta["dtype"].is_floating_point:
                return self._of(source)[side]
            return self.function.constants[str(source.target)]

        move: Any = node.target
        args = node.args[:2] if name_of(node) == "constant_pad_nd" else node.args
        try:
            ends = [move(*fx.map_arg(args, partial(given, side)), **node.kwargs) for side in (0, 1)]
        except (KeyError, TypeError, RuntimeError, IndexError):
            return None
        return Reach(*ends)

    def _combined(self, node: fx.Node) -> Any:
        if "shape" not in node.meta:  # several results, each of which will be given all columns
            return None
        sources = [source for source in value_inputs(node) if self.name in source.meta["reads"]]
        if not is_entrywise(node):
            return self._uniform(node, self.count)
        end, lead = self._uniform(node, 0)
        for source in sources:
            end, lead = end.maximum(self._of(source).end), lead.maximum(self._of(source).lead)
        for source in node.all_input_nodes if name_of(node) == "mul" else ():
            if source.op == "get_attr":
                kept = self.function.constants[str(source.target)] != 0
                end, lead = end * kept, lead * kept
        return Reach(end, lead)


def _length(node: fx.Node) -> int:
    """The value of a node that holds a size, for two points."""
    if name_of(node) == "sym_size":
        return 2
    if node.target not in (operator.add, operator.mul):
        raise TypeError("It is no size.")
    return node.target(_length(node.args[0]), node.args[1])  # type: ignore[operator, arg-type]
