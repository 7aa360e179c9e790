"""Neumann and Robin data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..errors import ProblemError
from .functions import Coefficient


@dataclass(frozen=True)
class Reflecting:
    """∂u/∂n + rate·u = flux on the boundary, with n pointing out. Each is a number or a function of `t` and `x`."""

    flux: Any = 0.0
    rate: Any = 0.0


class Reflection:
    """`Reflecting` after its functions have been probed at the points (t, x) of the wall."""

    def __init__(
        self, given: Reflecting, variables: list[str], usual: Mapping[str, Tensor], t: Tensor, x: Tensor
    ) -> None:
        self.flux = Coefficient("boundary.flux", given.flux, variables, usual)
        self.rate = Coefficient("boundary.rate", given.rate, variables, usual)
        for coefficient in (self.flux, self.rate):
            coefficient.probe_number(x, t=t)
        if "t" not in variables and (self.rate.per_row(x) < 0).any():
            raise ProblemError(
                "`boundary.rate` is negative, so the wall feeds u and a stationary solution need not exist. "
                "The condition is ∂u/∂n + rate·u = flux, with n pointing out: check the sign."
            )

    def __str__(self) -> str:
        return f"reflecting, flux {self.flux}, rate {self.rate}"
