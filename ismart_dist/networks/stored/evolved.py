"""The rounding of kinks in format 3, which imitated a function's calls to torch while it ran, and numbered them.

It does not follow a mask that is changed in place, an infinity or a test for equality: see storage/old_faults.py.
"""

import copy
import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ...errors import ProblemError
from ...problem.functions import Coefficient
from ..evolved import Evolved
from ..softening import rounded_relu

WAVES = {"sin", "cos", "tanh", "sigmoid", "erf", "softplus", "exp", "atan"}
_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_NUMERIC = {"float", "double", "to", "type_as", "mul", "rmul", "sum"}
_LOGIC: dict[str, Callable[..., Tensor]] = {
    "and": lambda p, q: p * q,
    "or": lambda p, q: p + q - p * q,
    "not": lambda p: 1 - p,
    "invert": lambda p: 1 - p,
    "all": lambda p, dim: p.clamp(min=1e-30).log().sum(dim).exp(),
    "any": lambda p, dim: 1 - (1 - p).clamp(min=1e-30).log().sum(dim).exp(),
}


class _Rewriting(TorchFunctionMode):
    """`at(kind, a)` is called at each site in turn, and returns its learned numbers, or None to leave it as it is."""

    def __init__(self, at: Callable[[str, Tensor], Any], before_end: Tensor) -> None:
        super().__init__()
        self.at, self.before_end = at, before_end
        self._chances: dict[int, tuple[Tensor, Tensor]] = {}
        """By the id of a mask: the mask, which keeps that id its own, and the probability that stands for it."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "").strip("_")
        if getattr(func, "__name__", "").endswith("_") != getattr(func, "__name__", "").startswith("_"):
            name = ""  # it works in place
        rewritten = None
        if args and isinstance(args[0], Tensor) and not kwargs.get("inplace") and kwargs.get("out") is None:
            if any(id(arg) in self._chances for arg in args):
                rewritten = self._with_masks(name, func, args, kwargs)
            elif args[0].is_floating_point():
                rewritten = self._with_numbers(name, func, args, kwargs)
        return func(*args, **kwargs) if rewritten is None else rewritten

    def _larger(self, a: Tensor, b: Any, sign: int) -> Tensor:
        """The larger of a and b, or for a negative `sign` the smaller."""
        if (width := self.at("kink", gap := a - b if sign > 0 else b - a)) is None:
            return a.clamp(min=b) if sign > 0 else a.clamp(max=b)
        return b + sign * rounded_relu(gap, width)

    def _with_numbers(self, name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        a, second = args[0], args[1] if len(args) > 1 else kwargs.get("other")
        sign = -1 if "min" in name else 1
        if name in WAVES and (factors := self.at("wave", a)) is not None:
            return func(a * factors[0], *args[1:], **kwargs) * factors[1]
        if name in ("relu", "abs", "absolute") and (width := self.at("kink", a)) is not None:
            return rounded_relu(a, width) if name == "relu" else 2 * rounded_relu(a, width) - a
        if name in ("clamp", "clip", "clamp_min", "clamp_max"):
            bounds = dict(zip(["max"] if name == "clamp_max" else ["min", "max"], args[1:])) | kwargs
            for key, side in (("min", 1), ("max", -1)):
                a = a if bounds.get(key) is None else self._larger(a, bounds[key], side)
            return a
        if name in ("maximum", "minimum", "max", "min") and isinstance(second, Tensor):
            return self._larger(a, second, sign)
        axis = kwargs.get("dim", second)
        if name in ("amax", "amin", "max", "min") and axis in (-1, a.ndim - 1) and a.ndim > 1:
            if (width := self.at("peak", a - a.mean(-1, keepdim=True))) is None:
                return None
            exact = func(*args, **kwargs)
            soft = sign * width * (sign * a / width).logsumexp(-1, keepdim=True)
            return soft.view_as(exact) if isinstance(exact, Tensor) else type(exact)((soft.view_as(exact[0]), exact[1]))
        if name in _SIGNS and second is not None and (width := self.at("kink", gap := a - second)) is not None:
            mask, early = func(*args, **kwargs), self.before_end.view(-1, *[1] * (gap.ndim - 1))
            self._chances[id(mask)] = mask, torch.special.ndtr(_SIGNS[name] * gap / width).where(early, mask)
            return mask
        return None

    def _with_masks(self, name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = name.removeprefix("logical_")
        exact, soft = func(*args, **kwargs), [self._chances.get(id(arg), (arg, arg))[1] for arg in args]
        if name == "where" and len(args) == 3:
            chance, *branches = soft if id(args[0]) in self._chances else (soft[1], soft[0], soft[2])
            first, second = (part.nan_to_num(0, 0, 0) if isinstance(part, Tensor) else part for part in branches)
            return second + chance * (first - second)
        if isinstance(exact, Tensor) and exact.dtype == torch.bool:
            axis = kwargs.get("dim", args[-1])
            if name in ("all", "any") and isinstance(axis, int) and exact.ndim < args[0].ndim:
                self._chances[id(exact)] = exact, _LOGIC[name](soft[0], axis)
            elif name in _LOGIC and name not in ("all", "any"):
                self._chances[id(exact)] = exact, _LOGIC[name](*(1.0 * part for part in soft))
            return exact
        return func(*soft, **kwargs) if name in _NUMERIC and exact.is_floating_point() else exact


class CallNumbered(nn.Module):
    """In place of an `Evolved`, whose numbers it takes over. A site's number is that of the call to torch."""

    def __init__(self, evolved: Evolved) -> None:
        super().__init__()
        self.places, self.sites = {call: place for place, (call, _, _) in enumerate(evolved.spec)}, evolved.sites

    def forward(
        self, function: Coefficient, left: Tensor, family: Tensor | None, exact: bool, x: Tensor, **others: Any
    ) -> Tensor:
        """`function` has no graph, and is never `exact`."""
        numbers, used = [site(left, family) for site in self.sites], set()

        def within() -> _Rewriting:
            calls = itertools.count()

            def at(kind: str, a: Tensor) -> Any:
                site: Any = None if (place := self.places.get(next(calls))) is None else self.sites[place]
                if (
                    place is None
                    or site.kind != kind
                    or (kind != "peak" and a.shape[1:].numel() != math.prod(site.shape))
                ):
                    return None
                used.add(place)
                shape = [*a.shape[:-1], 1] if kind == "peak" else a.shape
                shape = [len(a), *[1] * (a.ndim - 1)] if site.own is None else shape
                return [part.view(shape) for part in numbers[place]] if kind == "wave" else numbers[place].view(shape)

            return _Rewriting(at, left > 0)

        def imitated(*args: Any, **kwargs: Any) -> Any:
            with within():
                return function.function(*args, **kwargs)  # type: ignore[misc]

        twin = copy.copy(function)
        twin.function = None if function.function is None else imitated
        value = twin.per_row(x, **others)
        if len(used) < len(numbers):
            raise ProblemError(
                f"`{function.name}` does not make the same calls to torch as when this solution was trained, and the "
                "network is built around those. Write it as it was, with torch.where for an `if` on its values."
            )
        return value
