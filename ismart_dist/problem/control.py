"""Control problems as they are posed: dynamics, a running cost and bounds."""

import copy
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import ProblemError
from .constants import like
from .diffusion import Diffusion
from .freezing import traced
from .functions import Coefficient, quietly, watch_values
from .minimise import MOST_CANDIDATES, Effort, Minimiser, Objective
from .probing import fixed_normals
from .tracing.algebra import Columns

EFFORTS = tuple(
    Effort(*pair)
    for pair in ((0, 0), (0, 1), (0, 2), (0, 3), (16, 2), (0, 5), (16, 4), (0, 8), (MOST_CANDIDATES, 3), (0, 14))
) + (Effort(MOST_CANDIDATES, 8), Effort(MOST_CANDIDATES, 20))
"""In the order of their cost. The number of one is its *level*."""
NEAR_THE_GUESS = Effort(MOST_CANDIDATES, 5)
SAFE_LEVEL = 1
"""From here on, the control that is found is never worse than the centre."""
REGRET = 2e-4
"""The share of what the best control gains that a cheaper search may miss. The control is within about its root."""
SLIGHT_GAIN = 100.0
"""Where that gain is a slight part of the objective, and so of u, up to this many times as much may be missed."""
TRIAL_NUMBERS = 2**14
UNBOUNDED_SHARE = 0.7
"""Of the trial slopes. Half may have the wrong sign, for which a control with one bound has no minimum."""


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
    if control.maximise not in (True, False):
        raise ProblemError(f"`control.maximise` must be True or False, not {control.maximise!r}.")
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


def _better(objective: Objective, first: Tensor, second: Tensor) -> Tensor:
    return second.where((objective(second) < objective(first))[:, None], first)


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
        """The coordinates whose noise the control may set."""
        self.is_quadratic = False
        """Whether the graphs prove the objective a sum of quadratics in one entry each. One Newton step is exact."""
        self.level = self._least_level = len(EFFORTS) - 1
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

    @property
    def effort(self) -> Effort:
        return EFFORTS[0 if self.is_quadratic else self.level]

    @property
    def trial_rows(self) -> int:
        return max(2, min(256, TRIAL_NUMBERS // max(self.diffusion.entries, self.size)))

    def search(self, level: int | None) -> "ControlLaw":
        """A copy that searches at this level, or at the least that `calibrate` found enough. None is the highest.

        Whoever asks for less than the highest must `review` the result at the points where it is used.
        """
        twin = copy.copy(self)
        twin.level = len(EFFORTS) - 1 if level is None else max(level, self._least_level)
        return twin

    def use(self, minimiser: Minimiser) -> None:
        """Its centre becomes the control of a path that is not steered."""
        self.minimiser = minimiser
        for coefficient in (self.cost, self.drift, self.diffusion.coefficient):
            coefficient.usual["a"] = minimiser.centre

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
            effort = None if self.is_quadratic else self.effort
            return self.minimiser(self.objective(t, x, du, hessian), x, effort, followed)

    def calibrate(self, t: Tensor, x: Tensor, du: Tensor) -> None:
        """Read the graphs; then measure the control's units and a first level, for slopes of about the size of `du`."""
        self._read_graphs(x.shape[1])
        rows = min(len(x), max(2, self.trial_rows // 2))
        t, x, du = torch.linspace(0, t[-1], rows, dtype=t.dtype), x[:rows], du[:rows].nan_to_num(0, 0, 0)
        size = float(du.square().mean().sqrt()) or x.shape[1] ** -0.5
        factors = torch.logspace(0.5, -1, rows, dtype=x.dtype)[:, None]
        du, hessian = factors * (du + size * fixed_normals(3, *x.shape)), self._some_hessian(x, size * factors)
        guessed = Minimiser(self.minimiser.low, self.minimiser.high)
        with quietly():
            # Slopes of both signs, so that the centre is where the control costs least.
            both = [self.objective(t, x, sign * du, hessian) for sign in (1, -1)]
            found = [self._located(guessed, part, x) for part in both]
            self._check_bounded(found[0])
            self.use(guessed.fitted_to(torch.cat(found)))
            if not self.is_quadratic:
                best = _better(both[0], self.thoroughly(both[0], x), found[0])
                self._least_level = self.least_level(both[0], x, best.where(found[0].isfinite(), torch.nan), 0)

    def _located(self, guessed: Minimiser, objective: Objective, x: Tensor) -> Tensor:
        """A search that knows no units takes long strides, and may pass over the deepest valley."""
        found = guessed.locate(objective, x, self.is_quadratic)
        return found if self.is_quadratic else _better(objective, found, guessed(objective, x, NEAR_THE_GUESS))

    def review(self, t: Tensor, x: Tensor, du: Tensor, hessian: Tensor | None) -> int:
        """The least level, from the present one on, that does as well as the highest at these points."""
        with quietly():
            objective = self.objective(t, x, du, hessian)
            return self.least_level(objective, x, self.thoroughly(objective, x), self.level)

    def thoroughly(self, objective: Objective, x: Tensor) -> Tensor:
        return self.minimiser(objective, x, None if self.is_quadratic else EFFORTS[-1])

    def least_level(self, objective: Objective, x: Tensor, best: Tensor, first: int) -> int:
        for level in range(first, len(EFFORTS) - 1):
            if self.regret(objective, self.minimiser(objective, x, EFFORTS[level]), best) <= REGRET:
                return level
        return len(EFFORTS) - 1

    def regret(self, objective: Objective, found: Tensor, best: Tensor) -> float:
        """The mean share of what `best` gains over the centre that `found` misses, beyond rounding."""
        least, value = objective(best), objective(found).nan_to_num(torch.inf, torch.inf)
        gain = (objective(self.centre(best)) - least).nan_to_num(0, 0, 0).abs()
        missed = (value - least - 16 * torch.finfo(least.dtype).eps * least.abs()).where(least.isfinite(), 0.0)
        stake = gain + 0.1 * gain.mean()
        stake = (0.1 * least.nan_to_num(0, 0, 0).abs()).clamp(stake, SLIGHT_GAIN * stake)
        return float((missed.clamp(min=0).double() / stake.double().clamp(min=1e-300)).mean())

    def _read_graphs(self, dim: int) -> None:
        """Set `is_quadratic` and `rows`. What no graph rules out is taken to be so."""
        sigma, self.is_quadratic = self.diffusion.coefficient, True
        for coefficient in (part for part in (self.cost, self.drift, sigma) if part.uses("a")):
            own = traced(coefficient, [torch.float64])
            columns = Columns(own.graphs[torch.float64], "a") if own.graphs else None
            if coefficient is not sigma:
                self.is_quadratic &= columns is not None and own.degree("a") <= 2 and columns.is_separable()
                continue
            apart = columns is not None and self.diffusion.is_diagonal and columns.has_one_each(columns.function.result)
            self.is_quadratic &= own.degree("a") <= 1 and (apart or self.size == 1)
            steered = torch.ones(1, dtype=torch.bool) if columns is None else columns.dependent()
            self.rows = steered.reshape(len(steered) if steered.ndim else 1, -1).any(1).expand(dim).nonzero()[:, 0]
            self.rows = self.rows[self.rows < dim - self.diffusion.passive]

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

    def _check_bounded(self, found: Tensor) -> None:
        """Refuse an objective that goes on falling at most points."""
        if found.isinf().any(1).double().mean() > UNBOUNDED_SHARE:
            word, other = ("maximum", "minimised") if self.sign < 0 else ("minimum", "maximised")
            raise ProblemError(
                f"μ·∇u + cost has no {word} over the control. Give `control` the bounds `low` and `high`, or a cost "
                f"that outgrows the drift, such as ‖a‖². If it is to be {other}, change `maximise`."
            )

    def __str__(self) -> str:
        goal = "maximise; reward" if self.sign < 0 else "minimise; cost"
        return f"{self.size} to {goal} {self.cost}"
