"""A function's graph, rewritten with its kinks rounded and its waves damped, as noise would do.

At a kink, relu(a) becomes its Gaussian mean E relu(a + wZ), and a comparison becomes a probability. At a peak, the
largest entry becomes a soft maximum, and a soft one softer. At a wave, the argument and the result are scaled. So is
each argument of a nonlinear operator, which is also shifted unless its sign matters, and each nonlinear term of a sum.
Each is a *site*.

Each node keeps its exact value, and those after a site get a soft one beside it. An operator that makes no sense on a
soft value, such as an index or a test for equality, reads the exact one. So the graph keeps its meaning.
"""

import math
import operator
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

from ..problem.tracing import ROWS, FunctionGraph, name_of
from ..problem.tracing.algebra import JUMPS, MOVES, degrees
from ..problem.tracing.graph import value_inputs
from .transport import FiniteGradient

WAVES = ("sin", "cos", "tanh", "sigmoid", "erf", "softplus", "exp", "atan")
LINEAR_KINDS = ("argument", "term")
_STEPS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_PEAKS = {"amax": 1, "max": 1, "amin": -1, "min": -1, "logsumexp": 1}
_BOUNDS = {"clamp": (1, -1), "hardtanh": (1, -1), "clamp_min": (1,), "clamp_max": (-1,)}
_BOUNDS |= {"maximum": (1,), "fmax": (1,), "minimum": (-1,), "fmin": (-1,)}
"""For each further argument of the operator, whether it bounds the first from below (1) or from above."""
_COUNTING = MOVES | {"add", "sub", "rsub", "mul", "div", "neg", "sum", "mean", "prod", "cumsum"}
"""Operators that mean the same on a probability as on a mask, or on a count of masks."""
_TOTALS = ("sum", "mean", "mv", "mm", "bmm", "dot", "addmm", "cumsum")
_LINEAR = MOVES | {"add", "sub", "rsub", "neg", "sum", "mean", "cumsum", "_to_copy", "where", "masked_fill", "sym_size"}
_PRODUCTS = ("mul", "mv", "mm", "bmm", "dot", "addcmul", "addmm")
_SIGNLESS = (*WAVES, "relu", "abs", "linalg_vector_norm", "_softmax", "_log_softmax")
_INDEXED = ("index", "index_select", "gather")


class Place(NamedTuple):
    """Where a site may be."""

    node: fx.Node
    kind: str
    """A "kink", a "step", a "peak" or a "wave"; or an "argument" or a "term"."""
    shape: tuple[Any, ...]
    """Of its learned numbers, with `ROWS` among the axes."""
    bound: int = 0
    """Which of a clamp's bounds."""


def places_in(function: FunctionGraph) -> list[Place]:
    found = [place for node in function.graph.nodes if node.meta["reads"] for place in _places_at(node)]
    found += _linear_places(function)  # in this order, since stored sites know their places by number
    found.sort(key=lambda place: place.kind == "peak" and name_of(place.node) == "logsumexp")
    return [place for place in found if [size for size in place.shape if not isinstance(size, int)] == [ROWS]]


def _linear_places(function: FunctionGraph) -> Iterator[Place]:
    """The arguments of nonlinear operators, and the nonlinear terms of sums."""
    degree, fragile = degrees(function, "x"), set[fx.Node]()
    for node in reversed(function.graph.nodes):
        if any(_needs_sign(user, node) or (user in fragile and not _hides_sign(user)) for user in node.users):
            fragile.add(node)
    for node in function.graph.nodes:
        if node.op != "call_function" or not degree[node] or not _is_real(node):
            continue
        bent = any(_bends(user, degree) for user in node.users)
        if bent and node not in fragile:
            yield Place(node, "argument", node.meta["shape"])
        elif bent or (degree[node] > 1 and any(name_of(user) in _TOTALS for user in node.users)):
            yield Place(node, "term", node.meta["shape"])


def _bends(node: fx.Node, degree: dict[fx.Node, float]) -> bool:
    """Whether it is a nonlinear function of those of its arguments that depend on x."""
    if node.op != "call_function" or name_of(node) in _LINEAR:
        return False
    if name_of(node) in _PRODUCTS:
        return sum(degree[part] > 0 for part in node.args[-2:] if isinstance(part, fx.Node)) > 1
    return name_of(node) != "div" or (isinstance(node.args[1], fx.Node) and degree[node.args[1]] > 0)


def _is_whole_power(node: fx.Node, step: int = 1) -> bool:
    power = node.args[-1]
    return name_of(node) == "pow" and isinstance(power, int | float) and power > 0 and power % step == 0


def _needs_sign(user: fx.Node, node: fx.Node) -> bool:
    """Whether `user` may be undefined if `node` changes its sign, as a root or a quotient is."""
    name = name_of(user)
    if name == "div":
        return user.args[1] is node
    harmless = user.op == "output" or name in _LINEAR or name in _PRODUCTS or name in _BOUNDS or name in _PEAKS
    return not (harmless or _is_whole_power(user) or _hides_sign(user))


def _hides_sign(node: fx.Node) -> bool:
    """Whether it is defined everywhere, and has the same range whatever is added to its argument."""
    return name_of(node) in _SIGNLESS or name_of(node) in _STEPS or _is_whole_power(node, 2)


def _is_real(value: Any) -> bool:
    return isinstance(value, fx.Node) and value.meta.get("dtype", torch.bool).is_floating_point


def _places_at(node: fx.Node) -> Iterator[Place]:
    name, shape = name_of(node), node.meta.get("shape", ())
    if name in _STEPS and any(map(_is_real, node.args)):
        yield Place(node, "step", shape)
    elif not _is_real(node) or (name == "abs" and not _is_real(node.args[0])):
        return
    elif name in WAVES:
        yield Place(node, "wave", shape)
    elif (peak := _peak(node)) is not None:
        source, axis, _ = peak
        yield Place(node, "peak", tuple(1 if k == axis else size for k, size in enumerate(source.meta["shape"])))
    else:
        yield from (Place(node, "kink", shape, index) for index, _ in enumerate(_bounds(node)))


def _bounds(node: fx.Node) -> list[tuple[Any, int]]:
    name = name_of(node)
    if name in ("relu", "abs"):
        return [(0.0, 1)]
    given = [*node.args[1:], *[-1.0, 1.0][len(node.args) - 1 :] * (name == "hardtanh")]
    return [(bound, sign) for bound, sign in zip(given, _BOUNDS.get(name, ())) if bound is not None]


def _peak(node: fx.Node) -> tuple[fx.Node, int, int] | None:
    """The argument, the axis and the sign, if it is the largest or the least entry along one axis."""
    call: Any = node.args[0] if name_of(node) == "getitem" else node
    if name_of(call) not in _PEAKS or len(call.args) < 2:
        return None
    source, axes = call.args[0], [call.args[1]] if isinstance(call.args[1], int) else call.args[1]
    if not isinstance(axes, list | tuple) or len(axes) != 1 or source.meta["shape"][axes[0]] in (1, ROWS):
        return None
    return source, axes[0] % len(source.meta["shape"]), _PEAKS[name_of(call)]


def rounded_relu(a: Tensor, width: Tensor) -> Tensor:
    ratio = a / width
    mean = torch.addcmul(a * torch.special.ndtr(ratio), width, torch.exp(ratio * ratio / -2), value=math.tau**-0.5)
    return mean.clamp(min=0)  # rounding must not hand a negative number to a root


def _gap(a: Any, b: Any, sign: int) -> Tensor:
    return (a if isinstance(b, int | float) and b == 0 else a - b) if sign > 0 else b - a


def _bounded(a: Tensor, b: Any, sign: int) -> Tensor:
    return a.clamp(min=b) if sign > 0 else a.clamp(max=b)


def _rounded_bound(a: Tensor, b: Any, sign: int, width: Tensor) -> Tensor:
    excess = rounded_relu(_gap(a, b, sign), width)
    return b - excess if sign < 0 else excess if isinstance(b, int | float) and b == 0 else b + excess


def _rounded_abs(a: Tensor, width: Tensor) -> Tensor:
    return 2 * rounded_relu(a, width) - a


def _chance(a: Any, b: Any, sign: int, width: Tensor) -> Tensor:
    return torch.special.ndtr(_gap(a, b, sign) / width)


def _soft_peak(a: Tensor, axis: int, sign: int, width: Tensor, keeps_axis: bool) -> Tensor:
    signed = width if sign > 0 else -width
    value = signed * (a / signed).logsumexp(axis, keepdim=True)
    return value if keeps_axis else value.squeeze(axis)


def _warmer(width: Tensor) -> Tensor:
    """A `logsumexp` is a soft maximum of width one already."""
    return (1 + width * width).sqrt()


def _rescaled(a: Tensor, numbers: list[Tensor]) -> Tensor:
    return a * numbers[0] if len(numbers) == 1 else torch.addcmul(numbers[1], a, numbers[0])


def _centred(a: Tensor, axis: int) -> Tensor:
    return a - a.nan_to_num(0, 0, 0).mean(axis, keepdim=True)


def _blend(mask: Tensor, chance: Tensor, first: Any, second: Any) -> Tensor:
    """Where a branch is infinite or undefined, as it may be on the other side, the choice stays sharp."""
    first, second = (
        part.to(chance.dtype) if isinstance(part, Tensor) else chance.new_full((), part) for part in (first, second)
    )
    return torch.addcmul(
        first.where(mask, second), chance - mask.to(chance.dtype), (first - second).nan_to_num(0, 0, 0)
    )


def _all(p: Tensor, axes: Any, keepdim: bool = False) -> Tensor:
    return p.clamp(min=1e-30).log().sum(axes, keepdim).exp()


_LOGIC: dict[str, Callable[..., Tensor]] = {
    "and": lambda p, q: p * q,
    "or": lambda p, q: p + q - p * q,
    "xor": lambda p, q: p + q - 2 * p * q,
    "not": lambda p: 1 - p,
    "all": _all,
    "any": lambda p, *axes: 1 - _all(1 - p, *axes),
}
_LOGIC |= {"mul": _LOGIC["and"], "add": _LOGIC["or"]}


def _logic(name: str, *arguments: Any) -> Tensor:
    return _LOGIC[name](*arguments)


def _guarded(value: Tensor) -> Tensor:
    return FiniteGradient.apply(value)


def _exact_at_the_end(left: Tensor, soft: Tensor, exact: Tensor) -> Tensor:
    return soft.reshape(-1).where(left > 0, exact.reshape(-1))


class Softening:
    """`graph` takes the function's arguments, then `left` (B,), and then the learned numbers of each active place.

    Those are a width, or for a wave a pair of factors. If `exact_at_end`, it is the function itself, to the last bit
    and in its slopes too, where `left` is zero.
    """

    def __init__(self, function: FunctionGraph, active: Collection[Place], exact_at_end: bool) -> None:
        self.graph, self._exact = fx.Graph(), dict[fx.Node, fx.Node]()
        self._soft: dict[fx.Node, fx.Node] = {}
        self._guards: dict[fx.Node, fx.Node] = {}
        for node in function.graph.find_nodes(op="placeholder"):
            self._exact[node] = self.graph.node_copy(node)
        left = self.graph.placeholder("left_")
        self.numbers = {place: self.graph.placeholder(f"site_{index}") for index, place in enumerate(active)}
        self._by_node = {
            (place.node, place.kind if place.kind in LINEAR_KINDS else place.bound): node
            for place, node in self.numbers.items()
        }
        self._chooses = exact_at_end and any(place.kind != "wave" for place in active)  # a wave is scaled by one
        self._dtype, self._line = function.result.meta["dtype"], None
        result = self.graph.graph_copy(function.graph, self._exact)
        for node in function.graph.nodes:
            self._line = node.meta.get("line")
            if node.op == "call_function" and (soft := self._at_site(node) or self._after_site(node)) is not None:
                self._soft[node] = soft
            if numbers := self._by_node.get((node, "argument")) or self._by_node.get((node, "term")):
                self._soft[node] = self._call(_rescaled, self._value(node), numbers)
        if (soft := self._soft.get(function.result)) is not None:
            soft = self._cast(soft, self._dtype)
            result = self._call(_exact_at_the_end, left, soft, result) if self._chooses else soft
        self.graph.output(result)
        self.graph.eliminate_dead_code()

    def _call(self, target: Any, *args: Any, **kwargs: Any) -> fx.Node:
        node = self.graph.call_function(target, args, kwargs)
        node.meta["line"] = self._line
        return node

    def _cast(self, value: fx.Node, dtype: torch.dtype) -> fx.Node:
        return self.graph.call_method("to", (value, dtype))

    def _value(self, node: Any, soft: bool = True) -> Any:
        """What a soft operator reads. A slope that is NaN in the soft part must not spoil that of the exact part."""
        if not isinstance(node, fx.Node):
            return node
        if soft and node in self._soft:
            return self._soft[node]
        if self._chooses and _is_real(node) and node.meta["reads"] and node not in self._guards:
            self._guards[node] = self._call(_guarded, self._exact[node])
        return self._guards.get(node, self._exact[node])

    def _real(self, node: Any) -> Any:
        return self._value(node, _is_real(node))

    def _at_site(self, node: fx.Node) -> fx.Node | None:
        numbers = [self._by_node.get((node, bound)) for bound in (0, 1)]
        if not any(numbers):
            return None
        name, own = name_of(node), numbers[0]
        if (peak := _peak(node)) is not None:
            keeps_axis = len(node.meta["shape"]) == len(peak[0].meta["shape"])
            own = self._call(_warmer, own) if name == "logsumexp" else own
            return self._call(_soft_peak, self._real(peak[0]), *peak[1:], own, keeps_axis)
        value = self._real(node.args[0])
        if name in WAVES:
            inner, outer = (self._call(operator.getitem, own, index) for index in (0, 1))
            wave = self._call(node.target, self._call(operator.mul, value, inner), *node.args[1:], **node.kwargs)
            return self._call(operator.mul, wave, outer)
        if name in _STEPS:
            return self._call(_chance, value, self._real(node.args[1]), _STEPS[name], own)
        if name == "abs":
            return self._call(_rounded_abs, value, own)
        for (bound, sign), width in zip(_bounds(node), numbers):
            given = value, self._real(bound), sign
            value = self._call(_bounded, *given) if width is None else self._call(_rounded_bound, *given, width)
        return value

    def _after_site(self, node: fx.Node) -> fx.Node | None:
        if not any(source in self._soft for source in value_inputs(node)):
            return None
        name = name_of(node)
        dtype: Any = node.meta.get("dtype")
        if name in JUMPS or name == "detach" or node.kwargs.get("rounding_mode") is not None:
            return None
        first: Any = node.args[0]
        if name == "getitem":
            keeps = _is_real(node) or name_of(first) in MOVES
            return self._call(node.target, self._soft[first], node.args[1]) if keeps else None
        if name in ("where", "masked_fill"):
            return self._choice(*(node.args if name == "where" else (*node.args[1:], first)))
        if name == "_to_copy":
            counts = first.meta["dtype"] == torch.bool
            return self._cast(self._soft[first], dtype) if _is_real(node) else self._soft[first] if counts else None
        if dtype == torch.bool and name not in MOVES:
            return self._of_masks(node, name.removeprefix("bitwise_").removeprefix("logical_"))
        counting = name in _COUNTING and (name not in _INDEXED or first in self._soft)
        sources = [first] if name in _INDEXED else value_inputs(node)
        chosen = [source for source in sources if source in self._soft and (counting or _is_real(source))]
        if not chosen or not (counting or dtype is None or _is_real(node)):
            return None
        args, kwargs = fx.map_arg((node.args, dict(node.kwargs)), lambda source: self._value(source, source in chosen))
        if all(map(_is_real, chosen)):
            return self._call(node.target, *args, **kwargs)
        soft = self._call(node.target, *args, **{key: value for key, value in kwargs.items() if key != "dtype"})
        return self._cast(soft, dtype) if _is_real(node) else soft

    def _choice(self, mask: Any, first: Any, second: Any) -> fx.Node:
        branches = self._value(first), self._value(second)
        if mask not in self._soft:
            return self._call(torch.where, self._exact[mask], *branches)
        return self._call(_blend, self._exact[mask], self._soft[mask], *branches)

    def _of_masks(self, node: fx.Node, name: str) -> fx.Node | None:
        masks = node.all_input_nodes
        if name not in _LOGIC or any(mask.meta["dtype"] != torch.bool for mask in masks):
            return None
        chances = {mask: self._soft.get(mask) or self._cast(self._exact[mask], self._dtype) for mask in masks}
        return self._call(_logic, name, *fx.map_arg(node.args, chances.__getitem__))


def arguments_graph(function: FunctionGraph, places: Collection[Place]) -> fx.Graph:
    """For each place, what is rounded or damped there: the gap that changes sign at a kink or a step."""
    graph, exact = fx.Graph(), dict[fx.Node, fx.Node]()
    graph.graph_copy(function.graph, exact)

    def argument(place: Place) -> Any:
        node = place.node
        if place.kind in LINEAR_KINDS:
            return exact[node]
        if place.kind == "peak":
            source, axis, _ = _peak(node)  # type: ignore[misc]
            return graph.call_function(_centred, (exact[source], axis))
        value, *rest = fx.map_arg(node.args, exact.__getitem__)
        if place.kind != "kink":
            return value if place.kind == "wave" else graph.call_function(_gap, (value, rest[0], 1))
        bound, sign = fx.map_arg(_bounds(node)[place.bound], exact.__getitem__)
        return graph.call_function(_gap, (value, bound, sign))

    graph.output([argument(place) for place in places])
    graph.eliminate_dead_code()
    return graph
