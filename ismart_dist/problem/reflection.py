"""Neumann and Robin data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..errors import ProblemError
from .domains import Bounded
from .functions import Coefficient
from .oblique import Directions, Oblique


@dataclass(frozen=True)
class Reflecting:
    """∂u/∂n + rate·u = flux on the boundary, with n pointing out. Each is a number or a function of `t` and `x`.

    With a `direction` γ in which the wall pushes a path back, −γ·∇u takes the place of ∂u/∂n. It is a vector, a
    function of `x`, or on a Box a matrix whose column i pushes off the lower face i. `flux` is the cost of a unit of
    that push.
    """

    flux: Any = 0.0
    rate: Any = 0.0
    direction: Any = None


def function_of_x(name: str, given: Any, usual: Mapping[str, Tensor]) -> Coefficient:
    """One that may not ask for the time, which its only argument might else be taken to be."""
    if Coefficient(name, given, ["t", "x"], usual).uses("t"):
        raise ProblemError(f"`{name}` asks for `t`, but it may only depend on x. Let the data of its part depend on t.")
    return Coefficient(name, given, ["x"], usual)


def read_direction(name: str, given: Any, usual: Mapping[str, Tensor], dim: int) -> Coefficient | None:
    if given is None:
        return None
    direction = function_of_x(name, given, usual)
    if direction.function is None and direction.value.shape not in ((dim,), (dim, dim)):
        raise ProblemError(
            f"`{name}` has shape {tuple(direction.value.shape)}. Give a vector ({dim},), a matrix ({dim}, {dim}) with "
            "a column for each lower face, or a function of x."
        )
    return direction


class Reflection:
    """`Reflecting` after its functions have been probed at the points (t, x) of the wall."""

    def __init__(
        self,
        given: Reflecting,
        walls: Bounded,
        directions: Directions,
        variables: list[str],
        usual: Mapping[str, Tensor],
        t: Tensor,
        x: Tensor,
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
        is_oblique = any(direction is not None for _, direction in directions)
        self.oblique = Oblique(walls, directions, x.shape[1]) if is_oblique else None
        self.walls = walls

    @property
    def mirror(self) -> Bounded | Oblique:
        """What gives the image of a point outside."""
        return self.oblique or self.walls

    def __str__(self) -> str:
        return f"reflecting{' obliquely' * (self.oblique is not None)}, flux {self.flux}, rate {self.rate}"
