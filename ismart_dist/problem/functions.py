"""Users' functions: called by parameter name, probed once, and watched for non-finite values."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import ProblemError
from ..runtime.private import writes_to
from .constants import check_vector, constant, like
from .harmonise import Harmonised, Refusals
from .tracing import FunctionGraph, algebra
from .tracing.watch import Watch

_watching = ContextVar("watching", default=False)
RAISED_IN = "It was raised in the problem's"
"""Begins the note that an exception from a user's function gets."""
_NEEDS = {"a": "a `control`", "m": "a `population`", "regime": "`regimes`"}
FLOWING = ("m", "price")
MOVES, SMALL_MOVE, ALIKE = 9, 1e-4, 0.02
"""Over so many moves of this relative size, the changes of a smooth function differ by less than this share."""
_USE_TORCH = (
    "Write it with torch operations (torch.sin for np.sin, torch.where for `if`), "
    "without .numpy(), .item() or .detach()."
)


@contextmanager
def watch_values(on: bool = True) -> Iterator[None]:
    """Inside, a user's function that turns finite input into NaN or infinity raises."""
    token = _watching.set(on)
    try:
        yield
    finally:
        _watching.reset(token)


@contextmanager
def quietly() -> Iterator[None]:
    """For a look at functions where paths may never go: no graph, no watch for NaN and no warnings."""
    with torch.no_grad(), watch_values(False), warnings.catch_warnings(action="ignore"):
        yield


def is_watching() -> bool:
    return _watching.get()


def show_point(arguments: Mapping[str, Tensor], row: int) -> str:
    """One row of a function's arguments, short enough for a message."""
    parts = []
    for name, values in arguments.items():
        value = values[row].detach().cpu()
        if value.ndim == 0:
            parts.append(f"{name} = {value:.6g}")
            continue
        text = ", ".join(f"{v:.6g}" for v in value[:6].tolist())
        rest = f", ...] (coordinates from {value.min():.6g} to {value.max():.6g})" if len(value) > 6 else "]"
        parts.append(f"{name} = [{text}{rest}")
    return ", ".join(parts)


def _finite_rows(values: Tensor) -> Tensor:
    return values.isfinite().reshape(len(values), -1).all(1)


class Coefficient:
    """A constant, or a function that asks for some of `t`, `x`, `u`, `du` and others by the names of its arguments."""

    def __init__(
        self, name: str, value: Any, allowed: Sequence[str], usual: Mapping[str, Tensor] | None = None
    ) -> None:
        """`usual` holds further names that it may ask for, each with the value that it gets if none is given.

        Those are the problem's parameters, at the middle of their ranges, and the control `a`.
        """
        self.name, self.usual = name, dict(usual or {})
        self.function: Callable[..., Any] | None = value if callable(value) else None
        self.value = torch.zeros((), device="cpu") if self.function is not None else constant(value, name)
        self.is_zero = self.function is None and not self.value.any()
        self.arguments: tuple[str, ...] = ()
        self.example: dict[str, Tensor] = {}
        """A few rows of `x` and of its other tensors, at which it has been probed."""
        self.times: Tensor | None = None
        """The only times at which it is called, if it belongs to dates."""
        self.graphs: dict[torch.dtype, FunctionGraph] = {}
        """In a frozen problem these are called in place of the function, if it could be traced."""
        self.untraced: str | None = None
        """If it could not, the reason."""
        self.watch: Watch | None = None
        self.flow: Callable[[str, Tensor | None, Tensor], Tensor] | None = None
        """In a run with a population, this gives the arguments in `FLOWING` in place of their usual values."""
        self.may_be_infinite = False
        """As a bound may be, or the value of an action that is not allowed."""
        self._by_position = False
        self._writes = False
        """Whether it writes into its arguments, and so must be given copies."""
        self._mixed: dict[tuple[torch.device, torch.dtype], Refusals] = {}
        if self.function is not None:
            self._read_signature(self.function, allowed)

    def _read_signature(self, function: Callable[..., Any], allowed: Sequence[str]) -> None:
        try:
            signature = inspect.signature(getattr(function, "forward", function))
        except (TypeError, ValueError):  # a built-in, such as torch.sin
            names = ["?"]
        else:
            named = [p for p in signature.parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
            names = [p.name for p in named if p.default is p.empty]
            for name in [p.name for p in named if p.name not in names and p.name in self.usual.keys() - {"a"}]:
                raise ProblemError(
                    f"`{self.name}` gives `{name}` a value of its own, as a default or by partial(), and `{name}` is "
                    "also one of the `parameters`, or `m` or `regime`. Remove that value, or rename one of the two."
                )
        if len(allowed) == 1 and len(names) == 1 and names[0] not in self.usual:
            self.arguments, self._by_position = tuple(allowed), True
            return
        allowed = [*allowed, *self.usual]
        for name in names:
            if name not in allowed:
                hint = " `du` is the gradient itself, not the z = σᵀ∇u of a BSDE." if name == "z" else ""
                hint += " At T, fill it in: lambda x: payoff(x.new_full((len(x),), T), x)." * (
                    (self.name, name) == ("terminal", "t")
                )
                hint += f" To ask for `{name}`, give the problem {_NEEDS[name]}." if name in _NEEDS else ""
                raise ProblemError(
                    f"`{self.name}` has the parameter `{name}`, but it may only ask for "
                    f"{', '.join(allowed)}. Rename it, or give it a default value if it is your own.{hint}"
                )
        self.arguments = tuple(names)

    def uses(self, *names: str) -> bool:
        """Whether it depends on any of `names`."""
        return any(name in self.arguments for name in names)

    def degree(self, *names: str) -> float:
        """Its degree as a polynomial in these arguments, as far as its graph proves one; or else infinity."""
        if not self.uses(*names):
            return 0
        return algebra.degree(self.graphs[torch.float64], *names) if self.graphs else math.inf

    def __call__(self, x: Tensor, **others: Any) -> Tensor:
        """Its value at the rows of `x`. A constant is returned unexpanded."""
        return like(self.value, x) if self.function is None else self.through(self.evaluate, x, others)

    def through(self, evaluate: Callable[[Any, Tensor], Tensor], x: Tensor, others: Mapping[str, Any]) -> Tensor:
        """As a call, with a rewritten graph in place of `evaluate`."""
        arguments = self.gathered(x, others)
        try:
            result = evaluate(arguments, x)
        except Exception as error:
            error.add_note(f"{RAISED_IN} `{self.name}`.")
            raise
        if is_watching() and not self.may_be_infinite:
            self._check_finite(result, arguments)
        return result

    def evaluate(self, arguments: Mapping[str, Any], x: Tensor) -> Tensor:
        """The function's value, in the dtype and on the device of `x`. `arguments` are just those that it asks for."""
        if (graph := self.graphs.get(x.dtype)) is not None:
            return graph(x, *(arguments[name].to(x.dtype) for name in graph.arguments[1:]))
        result = self._invoke(arguments, x)
        if isinstance(result, int | float):
            return x.new_full((), result)  # a copy from the host would wait for a GPU
        return (result if isinstance(result, Tensor) else torch.as_tensor(result, dtype=x.dtype)).to(x.device, x.dtype)

    def at(self, points: Mapping[str, Tensor]) -> Tensor:
        """Its value at `points`, which are as `example` is. Random numbers are the same at every call."""
        given = {**points, "generator": torch.Generator().manual_seed(0)}
        with quietly():
            return self.evaluate({name: given[name] for name in self.arguments}, points["x"])

    def gathered(self, x: Tensor, others: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments that it asks for, with the usual value of each that is not among the `others`."""
        given = {**others, "x": x}
        for name, value in self.usual.items():
            if name in self.arguments and given.get(name) is None:
                if self.flow is not None and name in FLOWING:
                    given[name] = self.flow(name, given.get("t"), x)
                else:
                    given[name] = like(value, x).expand(len(x), *value.shape)
        return {name: given[name] for name in self.arguments}

    def nested(self, x: Tensor, **others: Any) -> Tensor:
        """Its value within another coefficient, which sees to dtypes, devices and the watch for NaN."""
        if self.function is None:
            return like(self.value, x)
        if self.graphs:
            return self.evaluate(self.gathered(x, others), x)
        result = self._plainly(self.gathered(x, others))
        return x.new_full((), result) if isinstance(result, int | float) else torch.as_tensor(result).to(x.dtype)

    def per_row(self, x: Tensor, **others: Any) -> Tensor:
        """Its value as (B,), for a coefficient that is one number at each point."""
        return self(x, **others).reshape(-1).expand(len(x))

    def _invoke(self, arguments: Mapping[str, Any], x: Tensor) -> Any:
        if (x.device, x.dtype) not in self._mixed:
            try:
                return self._plainly(arguments)
            except (RuntimeError, TypeError):
                pass  # Perhaps a captured tensor lives elsewhere. Any other error recurs below.
        refusals = self._mixed.get((x.device, x.dtype), set())
        with nullcontext() if x.is_cpu else x.device, Harmonised(x, refusals):
            result = self._plainly(arguments)
        self._mixed[x.device, x.dtype] = refusals
        return result

    def _plainly(self, arguments: Mapping[str, Any]) -> Any:
        assert self.function is not None
        labels = [name for name in arguments if name in self.usual and not self.usual[name].is_floating_point()]
        arguments = {**arguments, **{name: arguments[name].round().long() for name in labels}}
        if self._writes:
            arguments = {
                name: value.clone() if isinstance(value, Tensor) else value for name, value in arguments.items()
            }
        return self.function(*arguments.values()) if self._by_position else self.function(**arguments)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_mixed": {}}

    def _check_finite(self, result: Tensor, arguments: Mapping[str, Any]) -> None:
        tensors = {name: value for name, value in arguments.items() if isinstance(value, Tensor)}
        if result.isfinite().all():
            return
        where = ""
        if tensors and result.ndim:
            bad = ~_finite_rows(result)
            for value in tensors.values():  # an overflow of huge input is divergence, not this function's fault
                bad &= _finite_rows(value**4)
            if not bad.any():
                return
            where = f" at {show_point(tensors, int(bad.nonzero()[0]))}"
        raise ProblemError(
            f"`{self.name}` is not finite{where}. Paths leave the region, so it must be defined wherever "
            "they go: clamp the argument of a log, root or division, as in x.clamp(min=1e-8)."
        )

    def probe(self, shapes: Sequence[str], x: Tensor, **others: Any) -> tuple[int, ...]:
        """Call it once, and check the result against `shapes`, written like "B", "B,d" or "B,d,q"."""
        if self.function is None:
            return tuple(self.value.shape)
        arguments = self.gathered(x, others)
        copies = {name: value.clone() for name, value in arguments.items() if isinstance(value, Tensor)}
        raw = self._try(arguments | copies, x)
        self._writes = self._writes or any(writes_to(copy) or copy.requires_grad for copy in copies.values())
        if not isinstance(raw, Tensor | np.ndarray | int | float):
            hint = " Write x.amax(-1) for x.max(-1), and y.clamp(min=0) for max(y, 0)." * isinstance(raw, tuple)
            raise ProblemError(f"`{self.name}` returned {type(raw).__name__}. Return a tensor.{hint}")
        shape = tuple(np.shape(raw))
        rows, dim = x.shape
        fits = {
            "B": shape in ((rows,), (rows, 1)) or isinstance(raw, int | float),
            "B,d": shape == (rows, dim),
            "B,size": len(shape) == 2 and shape[0] == rows,
            "B,m,m": len(shape) == 3 and shape[0] == rows,
            "B,d,q": len(shape) == 3 and shape[:2] == (rows, dim),
        }
        if not any(fits[pattern] for pattern in shapes):
            wanted = " or ".join(f"({pattern}{',' * (pattern == 'B')})" for pattern in shapes)
            remedy = "reduce over coordinates with .sum(-1), and write t[:, None] or u[:, None] to combine them with x"
            if "B,d,q" in shapes and len(shape) == 2 and shape[0] == dim:
                remedy = "for a matrix S, ask for the noise `dw` too and return dw @ S.T"
            if self.uses("dw"):
                remedy += ". If the noise has q entries and not d, pass Operator(function, noise_dim=q)"
            if self.name in ("terminal", "source") and len(shape) == 2 and shape[0] == rows:
                remedy += f". For a system of equations, pass components={shape[1]}"
            raise ProblemError(
                f"`{self.name}` returned shape {shape} for B = {rows} points in d = {dim}, but it must "
                f"return {wanted}. Give one row per point: {remedy}."
            )
        with watch_values(), warnings.catch_warnings(action="ignore"):
            self(x, **others)
        used = {name: value.to(x.dtype) for name, value in arguments.items() if isinstance(value, Tensor)}
        self.example = {"x": x if self.uses("x") else x[:, :1]} | used
        return shape

    def probe_number(self, x: Tensor, **others: Any) -> None:
        """Probe a coefficient that is one number at each point."""
        self.probe(["B"], x, **others)
        if self.value.numel() != 1:
            raise ProblemError(f"`{self.name}` must be a number or a function, not an array.")

    def probe_vector(self, x: Tensor, **others: Any) -> None:
        """Probe a coefficient that is a vector at each point."""
        self.probe(["B", "B,d"], x, **others)
        check_vector(self.value, self.name, x.shape[1])

    def probe_gradient(self, wanted: Sequence[str], x: Tensor, **others: Any) -> None:
        """Check that autograd can follow the function back to the arguments in `wanted`."""
        if not self.uses(*wanted):
            return
        given = self.gathered(x, others)
        leaves = {k: v.clone().requires_grad_() if k in wanted else v for k, v in given.items()}
        with torch.enable_grad():
            raw = self._try(leaves, x)
        if isinstance(raw, int | float) or getattr(raw, "requires_grad", False):
            return
        # A function of steps has no graph either. But like moves of its input do not change it by like amounts.
        given = {name: value.double() if value.is_floating_point() else value for name, value in given.items()}
        moves = (
            {k: given[k] + n * SMALL_MOVE * (1 + given[k].abs()) for k in wanted if k in given} for n in range(MOVES)
        )
        values = [torch.as_tensor(self._try(given | move, x.double()), dtype=torch.float64) for move in moves]
        changes = torch.stack(values).diff(dim=0)
        if (changes.std(0) < ALIKE * changes.mean(0).abs()).any():
            raise ProblemError(f"`{self.name}` hides its derivative from autograd. {_USE_TORCH}")

    def _try(self, arguments: Mapping[str, Any], x: Tensor) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._invoke(arguments, x)
        except Exception as error:
            shapes = ", ".join(f"{k} {tuple(v.shape)}" for k, v in arguments.items() if isinstance(v, Tensor))
            reason = str(error).partition("\n")[0].rstrip(".")
            if "mat1" in reason:
                remedy = "It gets one row per point: write x @ A.T for the product Ax."
            elif "numpy.ndarray" in reason:
                remedy = "Turn the NumPy array into a tensor first, with torch.as_tensor."
            elif "size" in reason or "shape" in reason:
                remedy = "It gets one row per point: write t[:, None] or u[:, None] to combine them with x."
            else:
                remedy = _USE_TORCH
            raise ProblemError(
                f"`{self.name}` failed on tensors of shape {shapes}, with {type(error).__name__}: {reason}. {remedy}"
            ) from error

    def __str__(self) -> str:
        if self.function is not None:
            return f"function of {', '.join(self.arguments) or 'nothing'}"
        return f"{float(self.value):.6g}" if self.value.numel() == 1 else f"array {tuple(self.value.shape)}"


class Composed:
    """A function of ours that is built from users' functions, and says which arguments it asks for."""

    def asks_for(self, names: Sequence[str]) -> None:
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in dict.fromkeys(names)])
