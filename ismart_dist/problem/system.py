"""Systems. The solver takes the number of the component as one more coordinate, and solves for one number there.

That number is u_i over the size of u_i, so that components of unlike sizes count alike. A function that asks for all
components gets its own as `u`, and the others, which a round takes from its frozen network, as `peers`.
"""

import numbers
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..errors import ProblemError
from .constants import like
from .diffusion import Operator
from .functions import Coefficient, Composed, quietly
from .probing import scattered

MOST_COMPONENTS = 64
"""The network is asked about each of them at every node of a path."""
SOURCE_SHARE = 0.1
"""A component is at least this share of what its source would add over the horizon."""
PEERS = {"u": "peers", "du": "peer_slopes"}


def for_each_component(t: Tensor, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each row of t and of the longer x `count` times, with the number of each component as its last coordinate."""
    labels = torch.arange(count, dtype=x.dtype, device=x.device).repeat(len(x))[:, None]
    return t.repeat_interleave(count), torch.cat([x[:, :-1].repeat_interleave(count, 0), labels], 1)


class System:
    """The user's functions of a system, probed; and each stated again for one component."""

    def __init__(
        self, count: Any, dim: int, variables: list[str], usual: Mapping[str, Tensor], t: Tensor, x: Tensor
    ) -> None:
        if not isinstance(count, numbers.Integral) or isinstance(count, bool) or not 2 <= int(count) <= MOST_COMPONENTS:
            raise ProblemError(f"`components` must be a whole number from 2 to {MOST_COMPONENTS}, not {count!r}.")
        self.count, self._variables, self._usual = int(count), variables, dict(usual)
        self.sizes = torch.ones(self.count, dtype=torch.float64)
        rows = min({3, 5, 7} - {dim, self.count})  # so that a wrong shape shows
        u = torch.linspace(0.1, 0.9, rows * self.count).view(rows, -1)
        du = torch.linspace(0.01, 0.1, u.numel() * dim).view(*u.shape, dim) / dim**0.5
        self._at = {"x": x[:rows].float(), "t": t[:rows].float(), "u": u, "du": du}
        self.values: dict[str, Coefficient] = {}

    def usual(self, dim: int) -> dict[str, Tensor]:
        return {"peers": torch.ones(self.count).double(), "peer_slopes": torch.zeros(self.count, dim).double()}

    def by_component(self, name: str, given: Any, unknowns: list[str]) -> Any:
        """From a function that returns (B, m)."""
        allowed = ["x"] if name == "terminal" else [*self._variables, *unknowns]
        coefficient = self.values[name] = Coefficient(name, 0.0 if given is None else given, allowed, self._usual)
        shape = coefficient.probe(["B,size", "B"], **self._at)
        if shape not in ((), (len(self._at["x"]), self.count) if callable(given) else (self.count,)):
            raise ProblemError(
                f"`{name}` gives shape {shape}, but the problem has {self.count} components. Give one column for each: "
                f"(B, {self.count}), as by torch.stack([first, second], 1)."
            )
        return 0.0 if coefficient.is_zero else _OfComponent(self, coefficient, True)

    def shared(self, name: str, given: Any, unknowns: list[str]) -> Any:
        """From the drift or the diffusion, which all components have in common."""
        function = given.apply if isinstance(given, Operator) else given
        if not callable(function):
            return given
        coefficient = Coefficient(name, function, [*self._variables, *unknowns], self._usual)
        if not coefficient.uses("u", "du"):
            return given
        x, noise_dim = self._at["x"], given.noise_dim if isinstance(given, Operator) else None
        coefficient.probe(["B", "B,d", "B,d,q"], dw=x.new_ones(len(x), noise_dim or x.shape[1]), **self._at)
        wrapped = _OfComponent(self, coefficient, False)
        return Operator(wrapped, noise_dim) if isinstance(given, Operator) else wrapped

    def measure(self, t: Tensor, x: Tensor, wall: Tensor | None, horizon: float | None) -> None:
        """Set the `sizes`. They are powers of two, so that another machine finds the same ones."""

        def size(name: str, x: Tensor, **others: Tensor) -> tuple[Tensor, Tensor]:
            value = self.values[name](x, t=t, **others).expand(len(x), self.count).nan_to_num(0, 0, 0)
            return value, value.square().mean(0).sqrt()

        with quietly():
            u, sizes = size("terminal", x if wall is not None else torch.cat([x[::2], scattered(x[1::2], 0.3, 0)]))
            if wall is not None and "boundary" in self.values:
                data, on_wall = size("boundary", wall)
                u, sizes = u if horizon else data, sizes.maximum(on_wall)
            for _ in range(self.count):  # one component may be fed by another that is fed itself
                fed = size("source", x, u=u, du=u.new_zeros(*u.shape, x.shape[1]))[1] * (horizon or 1.0)
                u, sizes = u.where(sizes > 0, fed), sizes.maximum(SOURCE_SHARE * fed).where(sizes > 0, fed)
        self.sizes = sizes.where(sizes > 0, sizes.max()).log2().round().nan_to_num(0, 0, 0).exp2()

    def couples_gradients(self) -> bool:
        """Whether the source of one component depends on the gradient of another."""
        source = self.values["source"]
        if not source.uses("du"):
            return False
        with quietly(), torch.enable_grad():
            du = self._at["du"].clone().requires_grad_()
            value = source(**self._at | {"du": du})
            if not value.requires_grad:
                return False
            slopes = [torch.autograd.grad(column.sum(), du, retain_graph=True)[0] for column in value.unbind(1)]
        return any(slope[:, torch.arange(self.count) != own].any() for own, slope in enumerate(slopes))


class _OfComponent(Composed):
    def __init__(self, system: System, coefficient: Coefficient, selects: bool) -> None:
        """One that `selects` gives the column of the component, over its size."""
        self.system, self.coefficient, self.selects = system, coefficient, selects
        peers = [other for name, other in PEERS.items() if coefficient.uses(name)]
        self.asks_for(["x", "component", *coefficient.arguments, *peers])

    def __call__(self, x: Tensor, component: Tensor, **given: Any) -> Tensor:
        sizes = like(self.system.sizes, x)
        is_own = component[:, None] == torch.arange(len(sizes), device=x.device)
        if "u" in given:
            given["u"] = given["u"][:, None].where(is_own, given["peers"]) * sizes
        if "du" in given:
            given["du"] = given["du"][:, None].where(is_own[:, :, None], given["peer_slopes"]) * sizes[:, None]
        value = self.coefficient.nested(x, **given)
        return (value / sizes).expand(len(x), -1).gather(1, component[:, None])[:, 0] if self.selects else value

    def of_all(self, x: Tensor, u: Tensor, **given: Any) -> Tensor:
        """(B, m), for a function that is free of ∇u. Both `u` and the result are over the sizes."""
        sizes = like(self.system.sizes, x)
        return (self.coefficient.nested(x, u=u * sizes, **given) / sizes).expand_as(u)
