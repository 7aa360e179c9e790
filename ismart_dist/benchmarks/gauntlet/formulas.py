"""Formulas in t, x, u and the rest, which can be put into one another and then become a user's functions.

`(k * X).sin()` is a formula, and `put(it, x=X / 2)` is another. Each knows which symbols it holds, so that its function
asks for those alone. Arithmetic that holds no symbol is done at once, so a constant coefficient stays a constant.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Term = Any
"""A formula, a float64 tensor or a number."""


class Formula:
    """A symbol, or `function(*arguments)`. It has the operators and the methods of a tensor."""

    def __init__(self, function: Callable[..., Any] | str, *arguments: Term) -> None:
        self.function, self.arguments = function, arguments
        own = [function] if isinstance(function, str) else []
        self.symbols: frozenset[str] = frozenset(own).union(*map(symbols_of, arguments))

    def __getattr__(self, name: str) -> Callable[..., Term]:
        if name.startswith("_"):
            raise AttributeError(name)
        return lambda *others: apply(lambda tensor, *rest: getattr(tensor, name)(*rest), self, *others)

    def __getitem__(self, index: Any) -> Term:
        return apply(operator.getitem, self, index)

    def __neg__(self) -> Term:
        return apply(operator.neg, self)

    def __add__(self, other: Term) -> Term:
        return self if equals(other, 0) else apply(operator.add, self, other)

    def __sub__(self, other: Term) -> Term:
        return self if equals(other, 0) else apply(operator.sub, self, other)

    def __rsub__(self, other: Term) -> Term:
        return -self if equals(other, 0) else apply(operator.sub, other, self)

    def __mul__(self, other: Term) -> Term:
        return 0.0 if equals(other, 0) else self if equals(other, 1) else apply(operator.mul, self, other)

    def __truediv__(self, other: Term) -> Term:
        return self if equals(other, 1) else apply(operator.truediv, self, other)

    def __rtruediv__(self, other: Term) -> Term:
        return 0.0 if equals(other, 0) else apply(operator.truediv, other, self)

    def __pow__(self, other: Term) -> Term:
        return apply(operator.pow, self, other)

    def __matmul__(self, other: Term) -> Term:
        return apply(operator.matmul, self, other)

    def __gt__(self, other: Term) -> Term:
        """One where it holds and zero elsewhere, in the dtype of the formula."""
        return apply(lambda left, right: (left > right).to(left.dtype), self, other)

    __radd__, __rmul__ = __add__, __mul__


def symbols_of(term: Term) -> frozenset[str]:
    return term.symbols if isinstance(term, Formula) else frozenset()


T: Term = Formula("t")
X: Term = Formula("x")
U: Term = Formula("u")
DU: Term = Formula("du")
A: Term = Formula("a")
DW: Term = Formula("dw")
GENERATOR: Term = Formula("generator")


def equals(term: Term, number: float) -> bool:
    """Whether it is that constant."""
    return not isinstance(term, Formula) and bool(torch.as_tensor(term == number).all())


def apply(function: Callable[..., Any], *arguments: Term) -> Term:
    return Formula(function, *arguments) if any(map(symbols_of, arguments)) else function(*arguments)


def column(term: Term) -> Term:
    """One number for each point, as (B, 1)."""
    return term[:, None] if isinstance(term, Formula) else term


def put(term: Term, **values: Term) -> Term:
    """`term` with its symbols replaced, all at once. With a tensor for each of them, that is its value."""
    done: dict[int, Term] = {}

    def visit(part: Term) -> Term:
        if symbols_of(part).isdisjoint(values):
            return part
        if id(part) not in done:
            is_symbol = isinstance(part.function, str)
            done[id(part)] = values[part.function] if is_symbol else apply(part.function, *map(visit, part.arguments))
        return done[id(part)]

    return visit(term)


def stated(term: Term) -> Any:
    """What a user would pass: a constant as it is, or a function that asks for the formula's symbols by name."""
    if not isinstance(term, Formula):
        return float(term) if isinstance(term, Tensor) and term.ndim == 0 else term
    names = sorted(term.symbols, key=["t", "x", "u", "du", "a", "dw", "generator"].index)
    versions = {dtype: _cast(term, dtype, {}) for dtype in (torch.float32, torch.float64)}

    def function(*arguments: Any, **named: Any) -> Tensor:
        named |= zip(names, arguments)
        return put(versions[named[names[0]].dtype], **named)

    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return function


def _cast(term: Term, dtype: torch.dtype, done: dict[int, Term]) -> Term:
    """With its real constants in `dtype`, so that a run in float32 computes in float32."""
    if isinstance(term, Tensor) and term.is_floating_point():
        return term.to(dtype) if term.ndim else float(term)
    if not isinstance(term, Formula):
        return term
    if id(term) not in done:
        done[id(term)] = Formula(term.function, *(_cast(part, dtype, done) for part in term.arguments))
    return done[id(term)]
