"""The user's g, with its kinks rounded and its waves damped as the noise up to T would do.

While g runs, each of its calls to a kinked or wavy function is a *site*. At a kink, relu(a) becomes its Gaussian mean
E relu(a + wZ), with a learned width w ∝ √τ for each entry of a; a comparison becomes a probability. At a wave, the
argument and the result are scaled by learned factors. At T every site is what the user wrote.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..errors import ProblemError
from .transport import FiniteGradient

Site = list[Any]
"""The number of the call within g, its kind, and the shape of one row of its argument."""
MOST_CALLS = 64
"""A g with more, such as another network, is left as it is."""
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


def rounded_relu(a: Tensor, width: Tensor) -> Tensor:
    ratio = a / width
    mean = torch.addcmul(a * torch.special.ndtr(ratio), width, torch.exp(ratio * ratio / -2), value=math.tau**-0.5)
    return mean.clamp(min=0)  # rounding must not hand a negative number to a root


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


def _arguments(g: Callable[..., Tensor], x: Tensor) -> list[tuple[str, Tensor]]:
    seen: list[tuple[str, Tensor]] = []

    def within() -> _Rewriting:
        seen.clear()  # g is called again if its tensors must be cast
        return _Rewriting(lambda kind, a: seen.append((kind, a)), x[:, 0] > 0)

    g(x, within)
    return seen


@torch.no_grad()
def find_sites(g: Callable[..., Tensor], x: Tensor, kicks: Tensor, waves: bool) -> tuple[list[Site], list[Tensor]]:
    """The sites that matter at the points `x`, and for each the size of its argument's noise up to T.

    `kicks` are samples of σ·(B_T − B_0) at those points.
    """
    share = 0.2  # of the noise: small enough for a derivative
    here, there, fewer = _arguments(g, x), _arguments(g, x + share * kicks), _arguments(g, x[:-1])
    if len(here) > MOST_CALLS or not [kind for kind, _ in here] == [kind for kind, _ in there] == [k for k, _ in fewer]:
        return [], []
    sites, widths = [], []
    for call, ((kind, a), (_, moved), (_, shorter)) in enumerate(zip(here, there, fewer)):
        if a.shape[:1] != x.shape[:1] or shorter.shape != (len(x) - 1, *a.shape[1:]) or a.isinf().any():
            continue
        width = ((moved - a).nan_to_num(0, 0, 0) / share).square().mean(0).sqrt()
        if width.any() and (waves if kind == "wave" else kind == "peak" or bool((a > 0).any() and (a < 0).any())):
            width = 0.5 * width.mean(-1, keepdim=True) if kind == "peak" else width
            sites.append([call, kind, list(width.shape)])
            widths.append(width.maximum(1e-3 * width.mean()))
    return sites, widths


class _Numbers(nn.Module):
    """What is learned at one site: weights that all its entries share, plus each one's own."""

    width: Tensor

    def __init__(self, kind: str, shape: list[int], own_gain: float, family: int) -> None:
        super().__init__()
        self.kind, self.shape, self.own_gain = kind, shape, own_gain
        rows, entries = 2 * (2 + family) if kind == "wave" else 3 + family, math.prod(shape) if own_gain else 1
        self.shared = nn.Parameter(torch.zeros(rows, 1))
        self.own = nn.Parameter(torch.zeros(rows, entries)) if entries > 1 else None
        self.register_buffer("width", torch.ones(entries))

    def forward(self, left: Tensor, family: Tensor | None) -> Any:
        weight = self.shared if self.own is None else self.shared + self.own_gain * self.own
        if self.kind == "wave":
            clock = torch.stack([left, left * (1 - left)], 1)
            clock = clock if family is None else torch.cat([clock, left[:, None] * family], 1)
            return [FiniteGradient.apply((clock @ half).exp()) for half in weight.chunk(2)]
        clock = torch.stack([torch.ones_like(left), left, left * (1 - left)], 1)
        clock = clock if family is None else torch.cat([clock, family], 1)
        return FiniteGradient.apply((clock @ weight).exp() * self.width * (left[:, None] + 1e-12).sqrt())


class Evolved(nn.Module):
    def __init__(self, sites: list[Site], own_gain: float, family: int = 0, name: str = "terminal") -> None:
        """With an `own_gain` of zero, all entries of a site are treated alike.

        The widths also depend on `family` features of the problem's parameters. `name` is that of the function.
        """
        super().__init__()
        self.name = name
        self.places = {call: place for place, (call, _, _) in enumerate(sites)}
        self.sites = nn.ModuleList(_Numbers(kind, shape, own_gain, family) for _, kind, shape in sites)

    @torch.no_grad()
    def fit(self, widths: list[Tensor]) -> None:
        for site, width in zip(self.sites, widths):
            assert isinstance(site, _Numbers)
            site.width.copy_(width.flatten() if site.own is not None else width.square().mean().sqrt())

    def forward(self, g: Callable[..., Tensor], left: Tensor, x: Tensor, family: Tensor | None = None) -> Tensor:
        """`g(x, within)` calls the user's function inside the context that `within()` makes."""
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

        value = g(x, within)
        if len(used) < len(numbers):
            raise ProblemError(
                f"`{self.name}` does not make the same calls to torch as when this solution was trained, and the "
                "network is built around those. Write it as it was, with torch.where for an `if` on its values."
            )
        return value
