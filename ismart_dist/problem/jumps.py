"""Compound Poisson jumps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..errors import ProblemError
from .constants import like
from .functions import Coefficient, is_watching, show_point
from .regions import uniform

STRATA = 16
"""The displacements by which a control judges random jumps whose rate it sets. The equation itself takes their law."""


@dataclass(frozen=True)
class Jumps:
    """Adds rate·E[u(t, x + J) − u(t, x)] to the left side of the equation.

    `rate` is a number or a function of `t`, `x` and a control `a`. `displacement(x, generator)` draws J as (B, d),
    and may also ask for `t`. A problem takes one of these, or a list.
    """

    rate: Any
    displacement: Callable[..., Tensor]


class _DrawingOn(TorchFunctionMode):
    """Sends a draw of a given size to the generator's device. `torch.device` misses torch.normal(0., 1., size)."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if "generator" in kwargs and not any(isinstance(value, Tensor) for value in (*args, *kwargs.values())):
            kwargs = kwargs | {"device": self.device}
        return func(*args, **kwargs)


class JumpKind:
    """`Jumps` after its functions have been probed."""

    def __init__(
        self, name: str, jumps: Jumps, variables: list[str], usual: Mapping[str, Tensor], t: Tensor, x: Tensor, a: Any
    ) -> None:
        """`a` holds a control for each point, if the problem has one. Only the rate may ask for it."""
        if not isinstance(jumps, Jumps) or not callable(jumps.displacement):
            raise ProblemError(f"`{name}` must be Jumps(rate, displacement), with displacement(x, generator).")
        self.intensity = Coefficient(f"{name}.rate", jumps.rate, variables, usual)
        self.displacement = Coefficient(f"{name}.displacement", jumps.displacement, [*variables, "generator"], usual)
        if self.displacement.uses("a"):
            raise ProblemError(
                f"`{name}.displacement` asks for `a`, but a control can only set the rate of jumps. Give `jumps` a "
                "list, with one Jumps(rate, displacement) for each way in which the state can jump."
            )
        self.intensity.probe_number(x, t=t, a=a)
        self._check_sign(self.intensity.per_row(x, t=t, a=a), t, x)
        self.displacement.probe(["B,d"], x, t=t, generator=torch.Generator())
        first, second = (self.draw(t, x, torch.Generator()) for _ in range(2))
        if not torch.equal(first, second):
            raise ProblemError(
                f"`{name}.displacement` draws from a global random state, so runs could not be repeated or "
                "sharded. Pass on its generator, as in torch.randn(x.shape, generator=generator)."
            )
        self.is_random = self.displacement.uses("generator")
        self.typical = self._typical(t, x) if self.is_random and self.intensity.uses("a") else None

    def _typical(self, t: Tensor, x: Tensor) -> Tensor:
        """(STRATA, d): displacements that stand for their law, one from each stratum along its longest axis."""
        count = STRATA * max(1, min(256, 2**16 // x.shape[1]))
        here, there = (
            self.draw(t[row].double().expand(count), x[row].double().repeat(count, 1) * factor + row, torch.Generator())
            for row, factor in ((0, 1.0), (1, 1.5))
        )
        if not torch.allclose(here, there):
            raise ProblemError(
                f"`{self.intensity.name}` asks for `a`, and then a random displacement may not depend on t or x. "
                "Change variables, as to the logarithm of a price; or give `jumps` a list of displacements without "
                "`generator`."
            )
        axis = torch.linalg.svd(here - here.mean(0), full_matrices=False).Vh[0]
        return here[(here @ axis).argsort()].view(STRATA, -1, x.shape[1]).mean(1)

    def _check_sign(self, rate: Tensor, t: Tensor, x: Tensor) -> None:
        if (rate < 0).any():
            row = int(rate.argmin())
            raise ProblemError(
                f"`{self.intensity.name}` is negative ({rate[row]:.6g}) at {show_point({'t': t, 'x': x}, row)}. "
                "It counts jumps per unit of time: make it zero or more, for example with .clamp(min=0)."
            )

    def rate(self, t: Tensor, x: Tensor, a: Tensor | None = None) -> Tensor:
        """The rate as (B,). A negative one comes back as NaN, so that it cannot go unnoticed."""
        rate = self.intensity.per_row(x, t=t, a=a)
        if is_watching():
            self._check_sign(rate, t, x)
        return rate.where(rate >= 0, torch.nan)

    def draw(self, t: Tensor, x: Tensor, generator: torch.Generator | None) -> Tensor:
        if x.device.type == "cpu":
            return self.displacement(x, t=t, generator=generator)
        with torch.device(x.device), _DrawingOn(x.device):
            return self.displacement(x, t=t, generator=generator)

    def representatives(self, t: Tensor, x: Tensor) -> Tensor:
        """(n, B, d): equally likely displacements, the same at every call, by which a control judges this kind."""
        if self.typical is None:
            return self.draw(t, x, None)[None]
        return like(self.typical, x)[:, None].expand(-1, len(x), -1)


class JumpLaw:
    """All the kinds of jumps of a problem, as one."""

    def __init__(
        self, given: Any, variables: list[str], usual: Mapping[str, Tensor], t: Tensor, x: Tensor, a: Any = None
    ) -> None:
        named = {"jumps": given}
        if isinstance(given, list | tuple) and given:
            named = {f"jumps[{index}]": one for index, one in enumerate(given)}
        self.kinds = [JumpKind(name, one, variables, usual, t, x, a) for name, one in named.items()]

    @property
    def controlled(self) -> list[JumpKind]:
        return [kind for kind in self.kinds if kind.intensity.uses("a")]

    def rate(self, t: Tensor, x: Tensor, a: Tensor | None = None) -> Tensor:
        first, *others = (kind.rate(t, x, a) for kind in self.kinds)
        return sum(others, first)

    def draw(
        self, t: Tensor, x: Tensor, generator: torch.Generator | None, a: Tensor | None = None, least: Any = 0.0
    ) -> Tensor:
        """A displacement of a kind chosen by the rates. Where they add up to less than `least`, it may be none."""
        if len(self.kinds) == 1 and self.kinds[0].is_random and not self.controlled:
            return self.kinds[0].draw(t, x, generator)
        sums = torch.stack([kind.rate(t, x, a) for kind in self.kinds]).cumsum(0)
        level, move = uniform(x, 1, generator)[:, 0] * sums[-1].clamp(min=least), torch.zeros_like(x)
        for kind, end in reversed(list(zip(self.kinds, sums))):
            move = kind.draw(t, x, generator).where((level < end)[:, None], move)
        return move

    def __str__(self) -> str:
        return "; ".join(f"rate {kind.intensity}" for kind in self.kinds)
