"""Control problems as they are posed: dynamics, a running cost and bounds."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import ProblemError
from .constants import like
from .diffusion import Diffusion
from .functions import Coefficient, quietly, watch_values
from .minimise import MOST_CANDIDATES, Effort, Minimiser, Objective
from .probing import fixed_normals

EFFORTS = tuple(
    Effort(*pair)
    for pair in ((0, 0), (0, 1), (0, 2), (0, 3), (16, 2), (0, 5), (16, 4), (0, 8), (MOST_CANDIDATES, 3), (0, 14))
) + (Effort(MOST_CANDIDATES, 8), Effort(MOST_CANDIDATES, 20))
"""In the order of their cost."""
REGRET = 2e-4
"""The share of what the best control gains that a cheaper search may miss. The control is within about its root."""
TRIAL_NUMBERS = 2**14


@dataclass(frozen=True)
class Control:
    """∂t u + min over a of {μ·∇u + ½Tr(σσᵀ∇²u) + cost} = f, for `a` (B, size) between `low` and `high`.

    The drift, the diffusion and `cost` may ask for `a`. With `maximise`, the cost is a reward.
    """

    size: int
    cost: Any = None
    low: Any = None
    high: Any = None
    maximise: bool = False


def make_minimiser(control: Control) -> Minimiser:
    if not isinstance(control, Control):
        raise ProblemError(f"`control` must be Control(size, cost, low, high), not {control!r}.")
    if not isinstance(control.size, numbers.Integral) or isinstance(control.size, bool) or control.size < 1:
        raise ProblemError(f"`control.size` must be a whole number of 1 or more, not {control.size!r}.")
    bounds = []
    for name, given, default in (("low", control.low, -torch.inf), ("high", control.high, torch.inf)):
        try:
            bound = torch.as_tensor(default if given is None else given, dtype=torch.float64, device="cpu")
            bounds.append(bound.detach().expand(int(control.size)).clone())
        except (TypeError, ValueError, RuntimeError) as error:
            raise ProblemError(f"`control.{name}` must be one number, or {control.size} numbers.") from error
    if not (bounds[0] < bounds[1]).all():
        raise ProblemError("`control.low` must be below `control.high` in every entry. Swap them, or widen them.")
    return Minimiser(*bounds)


def as_drift(coefficient: Coefficient, value: Tensor, x: Tensor) -> Tensor:
    """The result of a drift, as a (B, d) view."""
    return (value[:, None] if coefficient.function is not None and value.ndim == 1 else value).expand_as(x)


class ControlLaw:
    """`Control` after its functions have been probed. It finds the best control for a given ∇u and ∇²u."""

    def __init__(
        self,
        given: Control,
        minimiser: Minimiser,
        drift: Coefficient,
        diffusion: Diffusion,
        variables: list[str],
        usual: Mapping[str, Tensor],
    ) -> None:
        self.given, self.minimiser, self.drift, self.diffusion = given, minimiser, drift, diffusion
        self.size, self.sign = int(given.size), -1 if given.maximise else 1
        self.cost = Coefficient("control.cost", 0.0 if given.cost is None else given.cost, variables, usual)
        self.rows = torch.zeros(0, dtype=torch.long)
        """The coordinates whose noise the control sets."""
        self.effort = EFFORTS[-1]
        if not drift.uses("a") and not diffusion.uses("a"):
            raise ProblemError("Neither `drift` nor `diffusion` asks for the control. Give one the argument `a`.")
        if drift.uses("u", "du") or diffusion.uses("u"):
            raise ProblemError(
                "With a `control`, the drift and the diffusion may not ask for `u` or `du`. They describe the system, "
                "and the solver finds the feedback: ask for `a`."
            )

    def probe(self, t: Tensor, x: Tensor) -> None:
        self.cost.probe_number(x, t=t)
        a = self.some_controls(x)
        for coefficient in (self.cost, self.drift, self.diffusion.coefficient):
            coefficient.probe_gradient(["a"], x, t=t, a=a, dw=x.new_ones(len(x), self.diffusion.noise_dim))
        if self.diffusion.uses("a"):
            noise = fixed_normals(0, len(x), self.diffusion.noise_dim).to(x)
            change = self.diffusion.at(t, x, None, a)(noise) - self.diffusion.at(t, x, None)(noise)
            self.rows = change.any(0).nonzero()[:, 0]

    def centre(self, x: Tensor) -> Tensor:
        return like(self.minimiser.centre, x).expand(len(x), -1)

    def some_controls(self, x: Tensor) -> Tensor:
        """One for each row of `x`, within the bounds, and the same on every call."""
        return self.centre(x) + (0.9 * self.minimiser.width * fixed_normals(7, len(x), self.size).sin()).to(x)

    def objective(self, t: Tensor, x: Tensor, du: Tensor, hessian: Tensor | None) -> Objective:
        """The part of μ·∇u + ½Tr(σσᵀ∇²u) + cost that depends on a, negated if it is to be maximised.

        `hessian` is the diagonal (B, d) of ∇²u if σ is diagonal, and else its `rows` (B, c, d).
        """

        def value(a: Tensor) -> Tensor:
            copies = len(a) // len(x)

            def each(part: Tensor) -> Tensor:
                return part if copies == 1 else part.repeat(copies, *[1] * (part.ndim - 1))

            times, points = each(t), each(x)
            total = self.cost.per_row(points, t=times, a=a)
            if self.drift.uses("a"):
                drift = as_drift(self.drift, self.drift(points, t=times, a=a), points)
                total = total + (drift.reshape(copies, *x.shape) * du).sum(2).flatten()
            if hessian is not None:
                total = total + self._trace(times, points, a, each(hessian)) / 2
            return total if self.sign > 0 else -total

        return value

    def _trace(self, t: Tensor, x: Tensor, a: Tensor, hessian: Tensor) -> Tensor:
        """The terms of Tr(σσᵀ∇²u) with a controlled row of σ in them."""
        if self.diffusion.is_diagonal:
            return (self.diffusion.at(t, x, None, a)(torch.ones_like(x)).square() * hessian).sum(1)
        sigma, rows = self.diffusion.matrices(t, x, a), like(self.rows, x)
        # A pair of a controlled and a free coordinate stands twice in the trace, and once in `hessian`.
        twice = x.new_full((x.shape[1], 1), 2.0).index_fill(0, rows, 1.0)
        return (sigma[:, rows] * (hessian @ (sigma * twice))).sum((1, 2))

    def best(self, t: Tensor, x: Tensor, du: Tensor, hessian: Tensor | None = None) -> Tensor:
        """The minimiser, (B, size)."""
        with watch_values(False):  # the search may try controls that no path takes
            followed = torch.is_grad_enabled() and du.requires_grad and hessian is None
            return self.minimiser(self.objective(t, x, du, hessian), x, self.effort, followed)

    def calibrate(self, t: Tensor, x: Tensor, du: Tensor) -> None:
        """Choose the least effort that does as well as any, at these points and for slopes of the size of `du`."""
        rows = max(2, min(len(x), TRIAL_NUMBERS // max(self.diffusion.entries, self.size)))
        t, x, du = t[:rows], x[:rows], du[:rows].nan_to_num(0, 0, 0)
        size = float(du.square().mean().sqrt()) or x.shape[1] ** -0.5
        factors = torch.logspace(0.5, -1, rows, dtype=x.dtype)[:, None]
        du = factors * (du + size * fixed_normals(3, *x.shape))
        with quietly():
            objective = self.objective(t, x, du, self._some_hessian(x, size * factors))
            found = [self.minimiser(objective, x, effort) for effort in (EFFORTS[0], EFFORTS[-1])]
            least = torch.minimum(*map(objective, found))
            self._check_bounded(objective, found[1], least)
            gain = (objective(self.centre(x)) - least).nan_to_num(0, 0, 0)
            weight = 1 / (gain + 0.1 * gain.mean() + 1e-300)
            for self.effort in EFFORTS:
                regret = objective(self.minimiser(objective, x, self.effort)) - least - 1e-12 * least.abs()
                if (regret.nan_to_num(0, 0, 0).clamp(min=0) * weight).mean() <= REGRET:
                    break

    def _some_hessian(self, x: Tensor, sizes: Tensor) -> Tensor | None:
        """Of either sign if the control is bounded, and else of the sign for which there is a minimum."""
        if not len(self.rows):
            return None
        diagonal = sizes * fixed_normals(4, *x.shape)
        if not (self.minimiser.high - self.minimiser.low).isfinite().all():
            diagonal = self.sign * (diagonal.abs() + sizes)
        if self.diffusion.is_diagonal:
            return diagonal
        rest = sizes[:, None] * fixed_normals(5, len(x), len(self.rows), x.shape[1]) * (0.3 / x.shape[1])
        return rest + diagonal[:, None] * torch.nn.functional.one_hot(self.rows, x.shape[1])

    def _check_bounded(self, objective: Objective, best: Tensor, least: Tensor) -> None:
        """Refuse an objective that goes on falling far beyond the best control found."""
        far = (best + 1e3 * (best - self.centre(best))).clamp(self.minimiser.low, self.minimiser.high)
        if ((objective(far) < least - least.abs()) & (far.abs().amax(1) > 1e6)).double().mean() > 0.5:
            word, other = ("maximum", "minimised") if self.sign < 0 else ("minimum", "maximised")
            raise ProblemError(
                f"μ·∇u + cost has no {word} over the control. Give `control` the bounds `low` and `high`, or a cost "
                f"that outgrows the drift, such as ‖a‖². If it is to be {other}, change `maximise`."
            )

    def __str__(self) -> str:
        return f"{self.size} to {'maximise' if self.sign < 0 else 'minimise'}; cost {self.cost}"
