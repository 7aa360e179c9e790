"""The equation."""

import numbers
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..errors import ProblemError
from .capture import HoldsFunctions
from .constants import like, positive
from .diffusion import Diffusion
from .domains import Bounded, Domain, SignedDistance, Torus
from .functions import Coefficient, Context, quietly, show_point
from .identity import LINES, NUMBERS, Fingerprint, Lines, Part
from .jumps import JumpLaw, Jumps
from .modes import plain_modes
from .probing import signed_sum
from .regions import Gaussian, Region

MAX_DIM = 10_000_000


@dataclass(frozen=True)
class Origin:
    """How to build a problem again. It is written into run folders; the solver never reads it."""

    name: str
    parameters: dict[str, Any] = field(default_factory=dict)


class Problem(HoldsFunctions):
    """∂t u + μ·∇u + ½ Tr(σσᵀ∇²u) = f on [0, T) × R^d, with u(T, x) = g(x).

    `drift` (μ), `diffusion` (σ), `source` (f) and `boundary` say what they depend on by the names of
    their parameters: `t` (B,), `x` (B, d), `u` (B,) and `du` (B, d), which is ∇u. `region` is where
    the answer is wanted. With `horizon=None` the problem is stationary and has no ∂t u or `terminal`.
    """

    @plain_modes()
    def __init__(
        self,
        dim: int,
        horizon: float | None,
        terminal: Callable[..., Any] | float | None = None,
        *,
        diffusion: Any,
        drift: Any = None,
        source: Any = None,
        region: Region | None = None,
        domain: Domain | Callable[[Tensor], Tensor] | None = None,
        boundary: Any = None,
        jumps: Jumps | None = None,
    ) -> None:
        if not isinstance(dim, numbers.Integral) or isinstance(dim, bool) or not 1 <= int(dim) <= MAX_DIM:
            raise ProblemError(f"`dim` must be a whole number from 1 to {MAX_DIM:,}, not {dim!r}.")
        self.dim: int = int(dim)
        self.horizon: float | None = None if horizon is None else positive(horizon, "horizon")
        self.origin: Origin | None = None
        if (terminal is None) != (horizon is None):
            raise ProblemError(
                "`horizon` and `terminal` go together: give both, or horizon=None and no terminal "
                "for a stationary problem."
            )
        self._set_geometry(region, domain, boundary)
        place = ["x"] if self.horizon is None else ["t", "x"]
        self.terminal: Coefficient = Coefficient("terminal", 0.0 if terminal is None else terminal, ["x"])
        self.boundary: Coefficient = Coefficient("boundary", 0.0 if boundary is None else boundary, place)
        self.drift: Coefficient = Coefficient("drift", 0.0 if drift is None else drift, [*place, "u", "du"])
        self.source: Coefficient = Coefficient("source", 0.0 if source is None else source, [*place, "u", "du"])

        t, x, u, du = self._probe_data()
        self.drift.probe_vector(x, t=t, u=u, du=du)
        self.source.probe_number(x, t=t, u=u, du=du)
        for coefficient in (self.drift, self.source):
            coefficient.probe_gradient(["u", "du"], x, t=t, u=u, du=du)
        self.diffusion: Diffusion = Diffusion(diffusion, [*place, "u"], x, t, u)
        self.jumps: JumpLaw | None = None if jumps is None else JumpLaw(jumps, place, t, x)
        if isinstance(self.domain, Torus):
            self._check_periodic(self.domain, t, x, u, du)
        if self.horizon is None and self.walls is None and not self.source.uses("u"):
            raise ProblemError(
                "A stationary problem needs an exit or a discount, or its solution is not unique. Give it "
                "a `domain` with `boundary` data, or a `source` that grows with u, such as 0.1 * u - cost."
            )

    def _set_geometry(self, region: Any, domain: Any, boundary: Any) -> None:
        if callable(domain):
            domain = SignedDistance(domain)
        if domain is not None and not isinstance(domain, Domain):
            given = "regions." * isinstance(domain, Region) + repr(domain)
            raise ProblemError(f"`domain` must come from ismart_dist.domains or be a signed distance, not {given}.")
        self.domain: Domain | None = domain
        self.walls: Bounded | None = domain if isinstance(domain, Bounded) else None
        """The domain, if it has a boundary."""
        if self.walls is not None and boundary is None:
            raise ProblemError("`domain` has a boundary but no data on it. Add boundary=lambda x: ..., or a number.")
        if self.walls is None and boundary is not None:
            raise ProblemError("`boundary` needs a `domain` with a boundary, such as domains.Ball(1.0).")
        self.region: Region = region if region is not None else domain or Gaussian()
        if not isinstance(self.region, Region):
            raise ProblemError(f"`region` must come from ismart_dist.regions, as regions.Point(x), not {region!r}.")
        for shape in (domain, region):
            if shape is not None:
                shape.check(self.dim)
        if self.walls is not None:
            self._check_inside(self.walls)

    def _check_inside(self, walls: Bounded) -> None:
        x = self.region.sample(max(4, min(512, 2**20 // self.dim)), self.dim, dtype=torch.float64)
        excess = walls.distance(x).nan_to_num(torch.inf) - 1e-6 * x.norm(dim=-1).nan_to_num()
        if x.isfinite().all() and not (excess > 0).any() and (excess < 0).any():
            return
        if self.region is walls:
            raise ProblemError(
                "This `domain` cannot serve as the region: it is unbounded, or its `center` is not inside. "
                "Give a `region` inside it. (A signed distance must be negative inside.)"
            )
        raise ProblemError(
            f"`region` reaches outside `domain`, for example at {show_point({'x': x}, int(excess.argmax()))}. "
            "Shrink the region, or leave it out to use the whole domain."
        )

    def _probe_data(self, dtype: torch.dtype = torch.float32) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Probe g and the boundary data, and return plausible (t, x, u, ∇u) at B ≠ d points."""
        rows = 5 if self.dim == 3 else 3
        x = self.region.sample(rows, self.dim, dtype=torch.float64).to(dtype)
        t = torch.linspace(0.1, 0.9, rows, dtype=dtype) * (self.horizon or 0.0)
        self.terminal.probe_number(x)
        self.terminal.probe_gradient(["x"], x)
        u = self.g(x)
        if self.walls is not None:
            edge = self.walls.project(x)
            self.boundary.probe_number(edge, t=t)
            self.boundary.probe_gradient(["x"], edge, t=t)
            u = u if self.horizon else self.b(t, edge)
        du = torch.linspace(0.01, 0.1, x.numel(), dtype=dtype).view_as(x) / self.dim**0.5
        return t, x, u + 0.1 * (u == 0), du

    def _check_periodic(self, torus: Torus, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> None:
        turns = torch.randint(-1, 3, x.shape, generator=torch.Generator().manual_seed(0))
        here = self._values(t, x, u, du)
        there = self._values(t, x + turns * like(torus.period, x), u, du)
        for name in here:
            if (here[name] - there[name]).norm() > 1e-3 * here[name].norm() + 1e-5:
                raise ProblemError(f"`{name}` does not repeat with the Torus's period. Correct one of the two.")

    def parts(self) -> dict[str, Part]:
        """Each function of the equation under one signature, by the name that the user gave it."""

        def diffusion(t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
            noise = torch.linspace(0.5, 1.5, self.diffusion.noise_dim, dtype=x.dtype).expand(len(x), -1)
            return self.diffusion.at(t, x, u)(noise)

        parts: dict[str, Part] = {"terminal": lambda t, x, u, du: self.g(x), "drift": self.mu}
        parts |= {"diffusion": diffusion, "source": self.f}
        if (walls := self.walls) is not None:
            parts["boundary"] = lambda t, x, u, du: self.b(t, walls.project(x))
            parts["domain"] = lambda t, x, u, du: walls.distance(x)
        if (jumps := self.jumps) is not None:
            parts["jumps.rate"] = lambda t, x, u, du: jumps.rate(t, x)
            parts["jumps.displacement"] = lambda t, x, u, du: jumps.draw(t, x, torch.Generator().manual_seed(0))
        return parts

    def _values(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> dict[str, Tensor]:
        return {name: part(t, x, u, du) for name, part in self.parts().items() if name != "jumps.displacement"}

    @plain_modes()
    def fingerprint(self) -> Fingerprint:
        """Values of each part at fixed points, and its integrals along fixed lines."""
        with quietly():
            t, x, u, du = self._probe_data(torch.float64)
            sample = partial(self.region.sample, dim=self.dim, dtype=x.dtype)
            lines = Lines(sample, self.horizon or 0.0, float(u.abs().mean()), self.diffusion.entries)
            region = signed_sum(sample(max(1, min(4096, NUMBERS // self.dim))))
            marks = {"region" + LINES: [float(signed_sum(region[None])), float(region.abs().sum())]}
            return self._marks_at_points(t, x, u, du) | marks | lines.marks(self.parts())

    def _marks_at_points(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Fingerprint:
        """The whole fingerprint of formats 1 and 2, so no number here may change."""
        # Points beside the region too, since a Point shows nothing of a function's shape.
        wave = torch.arange(1, x.numel() + 1, dtype=x.dtype).view_as(x).square().sin()
        scale = x.abs() + x.abs().mean() + (x == 0).all()
        beside = torch.cat([x + size * scale * wave for size in (0.0, 0.05, 0.4)] + [0.5 * x, 2 * x])
        values = self._values(t.repeat(5), beside, u.repeat(5), du.repeat(5, 1)) | {"region": x}
        if self.jumps is not None:
            values["jumps.displacement"] = self.jumps.draw(t, x, torch.Generator().manual_seed(0))
        weights = torch.linspace(1, 2, self.dim, dtype=x.dtype)
        rows = {k: (v * weights).mean(-1) if v.ndim == 2 else v for k, v in values.items()}
        marks = {name: row.nan_to_num(0.0, 0.0, 0.0).tolist() for name, row in rows.items()}
        return {"dim": [self.dim], "horizon": [self.horizon or 0.0], **marks}

    def captures_graph(self) -> bool:
        """Whether a function reads a tensor that autograd follows, such as the weights of a module."""
        point = [part.detach() for part in self._probe_data()]
        with torch.enable_grad():
            return any(value.requires_grad for value in self._values(*point).values())

    @property
    def timed_coefficients(self) -> list[Coefficient]:
        """Those that depend on t."""
        rate = [] if self.jumps is None else [self.jumps.intensity]
        return [c for c in (self.source, self.diffusion.coefficient, self.drift, self.boundary, *rate) if c.uses("t")]

    @property
    def uses_gradient(self) -> bool:
        """Whether the drift or the source asks for `du`."""
        return self.drift.uses("du") or self.source.uses("du")

    def time_left(self, t: Tensor) -> Tensor:
        """The share of the horizon that is left; zero for a stationary problem."""
        return torch.zeros_like(t) if self.horizon is None else ((self.horizon - t) / self.horizon).clamp(min=0)

    def g(self, x: Tensor, within: Context = nullcontext) -> Tensor:
        """The terminal data, (B,)."""
        return self.terminal.per_row(x, within=within)

    def b(self, t: Tensor, x: Tensor) -> Tensor:
        """The boundary data, (B,)."""
        return self.boundary.per_row(x, t=t)

    def f(self, t: Tensor, x: Tensor, u: Tensor | None, du: Tensor | None) -> Tensor:
        """The source, (B,)."""
        return self.source.per_row(x, t=t, u=u, du=du)

    def mu(self, t: Tensor, x: Tensor, u: Tensor | None = None, du: Tensor | None = None) -> Tensor:
        """The drift, as a (B, d) view."""
        drift = self.drift(x, t=t, u=u, du=du)
        one_per_row = self.drift.function is not None and drift.ndim == 1
        return (drift[:, None] if one_per_row else drift).expand_as(x)

    def __repr__(self) -> str:
        time = "" if self.horizon is None else "∂t u + "
        span = "stationary" if self.horizon is None else f"T = {self.horizon:g}"
        rows: dict[str, Any] = {"drift μ": self.drift, "diffusion σ": self.diffusion, "source f": self.source}
        rows |= {"terminal g": self.horizon and self.terminal, "boundary": self.walls and self.boundary}
        rows |= {"domain": self.domain, "jumps": self.jumps, "region": self.region}
        lines = [f"  {name:<12} {value}" for name, value in rows.items() if value is not None]
        return "\n".join([f"Problem: {time}μ·∇u + ½Tr(σσᵀ∇²u) = f, d = {self.dim}, {span}", *lines])
