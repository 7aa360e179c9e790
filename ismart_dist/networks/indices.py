"""Indices: the few numbers to which the problem's own functions reduce x, such as a basket, a radius or an energy.

A solution often depends on little else, and a perceptron would be slow to find them among d coordinates. The part of a
function's graph that forms one is copied as a `Formula`, which a solution stores. So it does not matter how the
function is written when that is loaded.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypedDict

import torch
from torch import Tensor, fx, nn

from ..errors import StorageError
from ..problem import Problem
from ..problem.tracing import ROWS, FunctionGraph, name_of
from ..runtime.staging.nests import all_leaves
from .transport import FiniteGradient

MOST_AT_ONCE, MOST_INDICES = 4, 8
"""From one operator, and in all."""
MOST_OPERATORS, MOST_NUMBERS = 24, 2**16
"""In a formula; and in one of its constants, unless that has only a few for each coordinate."""
ALIKE = 0.999
"""An index whose ranks are so well correlated with those of an earlier one is a function of it."""
FURTHEST = 8.0
"""In standard deviations: the most that the perceptron is shown."""
_REDUCTIONS = {"sum", "mean", "mv", "mm", "addmm", "linalg_vector_norm", "prod", "logsumexp"}
_GUARDS = {"clamp", "clamp_min", "clamp_max", "relu", "abs"}
"""Taken only where they change nothing on the trial paths, as before a logarithm. Else they would give u a kink."""
_SMOOTH = "add sub rsub mul div neg reciprocal pow sqrt rsqrt exp expm1 log log1p sin cos tanh sigmoid softplus erf"
_MOVES = {"reshape", "slice", "select", "unsqueeze", "squeeze", "roll", "cat", "stack"}
OPERATORS = _REDUCTIONS | _GUARDS | _MOVES | {*_SMOOTH.split()}
"""All that a formula may hold, also one that is read from a file."""


class Formula(TypedDict):
    """Its values are x, its constants, and then the result of each step. An argument {"value": n} is the n-th."""

    constants: list[list[int]]
    """Their shapes."""
    steps: list[list[Any]]
    """Each is an operator of aten, its overload, and its arguments by place and by name."""
    columns: int


def _values(formula: Formula, x: Tensor, constants: Sequence[Tensor]) -> list[Tensor]:
    values = [x, *constants]

    def filled(argument: Any) -> Any:
        if isinstance(argument, dict):
            return values[argument["value"]]
        return list(map(filled, argument)) if isinstance(argument, list) else argument

    for name, overload, placed, named in formula["steps"]:
        operator = getattr(getattr(torch.ops.aten, name), overload)
        values.append(operator(*filled(placed), **{key: filled(own) for key, own in named.items()}))
    return values


class Index(nn.Module):
    def __init__(self, formula: Formula) -> None:
        super().__init__()
        if unknown := {step[0] for step in formula["steps"]} - OPERATORS:
            raise StorageError(f"This solution asks for the operator {min(unknown)!r}, which none has. It is damaged.")
        self.formula = formula
        for number, shape in enumerate(formula["constants"]):
            self.register_buffer(f"constant{number}", torch.zeros(shape))

    def forward(self, x: Tensor) -> Tensor:
        return _values(self.formula, x, list(self.buffers()))[-1].reshape(-1, self.formula["columns"])


class Indices(nn.Module):
    """Those of its formulas after some `given` ones, each less its trend in time and of size one."""

    statistics: Tensor

    def __init__(self, formulas: Sequence[Formula], given: int) -> None:
        super().__init__()
        self.parts = nn.ModuleList(map(Index, formulas))
        self.outputs = given + sum(formula["columns"] for formula in formulas)
        self.register_buffer("statistics", torch.ones(3, self.outputs))

    def _raw(self, x: Tensor, given: list[Tensor]) -> Tensor:
        return torch.cat([*given, *(part(FiniteGradient.apply(x)) for part in self.parts)], 1)

    @torch.no_grad()
    def fit(self, left: Tensor, x: Tensor, given: list[Tensor]) -> None:
        values, centred = self._raw(x, given).nan_to_num(0, 0, 0), left - left.mean()
        trend = centred @ (values - values.mean(0)) / (centred @ centred + 1e-9)
        values = values - left[:, None] * trend
        self.statistics.copy_(torch.stack([values.mean(0), trend, values.std(0) + torch.finfo(x.dtype).tiny]))

    def forward(self, left: Tensor, x: Tensor, given: list[Tensor]) -> Tensor:
        """A formula need not be defined where no path goes."""
        mean, trend, size = self.statistics.unbind()
        z = FiniteGradient.apply((self._raw(x, given) - mean - left[:, None] * trend) / size).nan_to_num(0, 0, 0)
        return z * (1 + (z / FURTHEST).square()).rsqrt()


@torch.no_grad()
def find_indices(problem: Problem, x: Tensor) -> list[Index]:
    """Those that are smooth on the points `x` of trial paths, and differ from each other."""
    found, ranks = list[Index](), x.new_zeros(len(x), 0)
    for index in _candidates(problem, x):
        values = index(x)
        own = nn.functional.normalize(values.argsort(0).argsort(0) - (len(x) - 1) / 2, dim=0).to(x)
        is_new = ((own.T @ ranks).abs() < ALIKE).all(1) & (values.std(0) > 0)
        if is_new.any() and ranks.shape[1] + own.shape[1] <= MOST_INDICES:
            found.append(index)
            ranks = torch.cat([ranks, own], 1)
    return found


def _candidates(problem: Problem, x: Tensor) -> Iterator[Index]:
    for function in problem.coefficients:
        graph = function.graphs.get(x.dtype)
        if graph is None or (width := function.example["x"].shape[1]) not in (problem.dim, problem.moving):
            continue
        for node in filter(_reduces, graph.graph.nodes):
            if (index := _copied(graph, node, width)) is not None and _is_smooth(index.to(x), x):
                yield index


def _columns(node: fx.Node) -> int:
    """Its numbers at one point; zero unless its first axis, and no other, is that of the points."""
    first, *others = node.meta.get("shape") or (1,)
    return math.prod(others) if first == ROWS and all(isinstance(size, int) for size in others) else 0


def _reduces(node: fx.Node) -> bool:
    if name_of(node) not in _REDUCTIONS or node.meta["reads"] != {"x"}:
        return False
    return 0 < _columns(node) <= MOST_AT_ONCE and _columns(node) < max(map(_columns, node.all_input_nodes))


def _arguments(node: fx.Node) -> tuple[Any, ...]:
    return (node.args[0], [-1, *node.meta["shape"][1:]]) if name_of(node) == "reshape" else node.args


def _copied(graph: FunctionGraph, last: fx.Node, width: int) -> Index | None:
    """All that leads from the first `width` coordinates to `last`; None if a formula cannot hold that."""
    needed = {last}
    for node in reversed(graph.graph.nodes):
        if node in needed and node.meta["reads"]:
            if not _columns(node) or (node.op != "placeholder" and name_of(node) not in OPERATORS):
                return None
            fx.map_arg((_arguments(node), node.kwargs), needed.add)
    x, *steps = (node for node in graph.graph.nodes if node in needed and node.meta["reads"])
    fixed = [node for node in graph.graph.nodes if node in needed and not node.meta["reads"]]
    if len(steps) > MOST_OPERATORS or (constants := _constants(graph, fixed, width)) is None:
        return None
    numbers, written = {node: {"value": number} for number, node in enumerate([*fixed, x, *steps], 1)}, []
    for node in steps:
        placed, named = _arguments(node), node.kwargs
        if not all(map(_is_plain, all_leaves((placed, named)))) or _is_kinked_norm(node):
            return None
        named = {key: _plain(own, numbers) for key, own in named.items()}
        written.append([name_of(node), str(node.target).rpartition(".")[2], _plain(placed, numbers), named])
    first = ["slice", "Tensor", [{"value": 0}, 1, 0, width], {}]
    shapes = [list(constant.shape) for constant in constants]
    index = Index({"constants": shapes, "steps": [first, *written], "columns": _columns(last)}).to(last.meta["dtype"])
    for buffer, constant in zip(index.buffers(), constants):
        buffer.copy_(constant)
    return index


def _is_plain(leaf: Any) -> bool:
    """Whether JSON can hold it."""
    return leaf is None or isinstance(leaf, fx.Node) or (isinstance(leaf, int | float) and math.isfinite(leaf))


def _is_kinked_norm(node: fx.Node) -> bool:
    order: Any = node.args[1] if len(node.args) > 1 else 2
    return name_of(node) == "linalg_vector_norm" and order < 2


def _plain(argument: Any, numbers: dict[fx.Node, Any]) -> Any:
    """As JSON has it."""
    if isinstance(argument, list | tuple):
        return [_plain(part, numbers) for part in argument]
    return numbers[argument] if isinstance(argument, fx.Node) else argument


def _constants(graph: FunctionGraph, nodes: list[fx.Node], width: int) -> Sequence[Tensor] | None:
    """The values of nodes that read no argument; None unless all are real, small, and free of the number of points."""
    for node in nodes:
        shape, dtype = node.meta.get("shape", (ROWS,)), node.meta.get("dtype", torch.bool)
        if not (dtype.is_floating_point and all(isinstance(size, int) for size in shape)):
            return None
        if math.prod(shape) > max(MOST_NUMBERS, MOST_AT_ONCE * width):
            return None
    own, copies = fx.Graph(), dict[fx.Node, fx.Node]()
    own.graph_copy(graph.graph, copies)
    own.output([copies[node] for node in nodes])
    own.eliminate_dead_code()
    values: Any = graph.runner(own)(*[torch.zeros(1, device="cpu")] * len(graph.arguments))
    return values if all(value.layout == torch.strided for value in values) else None


def _is_smooth(index: Index, x: Tensor) -> bool:
    steps, values = index.formula["steps"], _values(index.formula, x, list(index.buffers()))
    guards = ((step, result) for step, result in zip(steps, values[-len(steps) :]) if step[0] in _GUARDS)
    is_idle = all(torch.equal(values[step[2][0]["value"]], result) for step, result in guards)
    return is_idle and bool(values[-1].isfinite().all())
