"""Compound Poisson jumps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..errors import ProblemError
from .functions import Coefficient, is_watching, show_point


@dataclass(frozen=True)
class Jumps:
    """Adds rate·E[u(t, x + J) − u(t, x)] to the left side of the equation.

    `rate` is a number or a function of `t` and `x`. `displacement(x, generator)` draws J as (B, d),
    and may also ask for `t`.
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


class JumpLaw:
    """`Jumps` after its functions have been probed."""

    def __init__(self, jumps: Jumps, variables: list[str], usual: Mapping[str, Tensor], t: Tensor, x: Tensor) -> None:
        if not isinstance(jumps, Jumps) or not callable(jumps.displacement):
            raise ProblemError("`jumps` must be Jumps(rate, displacement), with displacement(x, generator).")
        self.intensity = Coefficient("jumps.rate", jumps.rate, variables, usual)
        self.displacement = Coefficient("jumps.displacement", jumps.displacement, [*variables, "generator"], usual)
        self.intensity.probe_number(x, t=t)
        self._check_sign(self.intensity.per_row(x, t=t), t, x)
        self.displacement.probe(["B,d"], x, t=t, generator=torch.Generator())
        first, second = (self.draw(t, x, torch.Generator()) for _ in range(2))
        if not torch.equal(first, second):
            raise ProblemError(
                "`jumps.displacement` draws from a global random state, so runs could not be repeated or "
                "sharded. Pass on its generator, as in torch.randn(x.shape, generator=generator)."
            )

    @staticmethod
    def _check_sign(rate: Tensor, t: Tensor, x: Tensor) -> None:
        if (rate < 0).any():
            row = int(rate.argmin())
            raise ProblemError(
                f"`jumps.rate` is negative ({rate[row]:.6g}) at {show_point({'t': t, 'x': x}, row)}. "
                "It counts jumps per unit of time: make it zero or more, for example with .clamp(min=0)."
            )

    def rate(self, t: Tensor, x: Tensor) -> Tensor:
        """The rate as (B,). A negative one comes back as NaN, so that it cannot go unnoticed."""
        rate = self.intensity.per_row(x, t=t)
        if is_watching():
            self._check_sign(rate, t, x)
        return rate.where(rate >= 0, torch.nan)

    def draw(self, t: Tensor, x: Tensor, generator: torch.Generator | None) -> Tensor:
        if x.device.type == "cpu":
            return self.displacement(x, t=t, generator=generator)
        with torch.device(x.device), _DrawingOn(x.device):
            return self.displacement(x, t=t, generator=generator)

    def __str__(self) -> str:
        return f"rate {self.intensity}"
