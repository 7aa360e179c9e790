"""The best control, for what is known of the solution at a point."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import ProblemError
from .admissible import Admissible, Control
from .constants import like
from .constraint import Constraint
from .diffusion import Diffusion
from .freezing import traced
from .functions import Coefficient, Composed, quietly, show_point, watch_values
from .jumps import JumpLaw
from .minimise import MOST_CANDIDATES, Effort, Limits, Minimiser, Objective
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
LEAK = 0.05
"""Of the usual drift: what may still lead out at a state constraint, after the search for its multipliers."""
TRIAL_NUMBERS = 2**14
MOST_NUMBERS = 2**24
"""For the Hessian in the control, which takes one row of the problem's functions for each of its entries."""
UNBOUNDED_SHARE = 0.7
"""Of the trial slopes. Half may have the wrong sign, for which a control with one bound has no minimum."""
FEWEST_TO_TELL = 24
"""Trial slopes, for all of which one entry must be unbounded if that alone is to count."""


class Stakes(NamedTuple):
    """What the best control at a batch of points depends on, of the solution."""

    du: Tensor
    hessian: Tensor | None = None
    """If σ depends on the control: the diagonal (B, d) of ∇²u if σ is diagonal, and else its `rows` (B, c, d)."""
    u: Tensor | None = None
    gains: Tensor | None = None
    """(B, kinds): the mean change of u by a jump of each kind whose rate the control sets."""


class NetSource(Composed):
    """The source less a running cost that depends on u. Newton's method must linearise the two together."""

    def __init__(self, source: Coefficient, cost: Coefficient) -> None:
        self.source, self.cost = source, cost
        self.asks_for(["x", *source.arguments, *cost.arguments])

    def __call__(self, x: Tensor, **others: Any) -> Tensor:
        source, cost = (part.nested(x, **others).reshape(-1).expand(len(x)) for part in (self.source, self.cost))
        return source - cost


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
        admissible: Admissible,
        minimiser: Minimiser,
        cost: Coefficient,
        drift: Coefficient,
        diffusion: Diffusion,
        source: Coefficient,
        jumps: JumpLaw | None,
        constraint: Constraint | None,
    ) -> None:
        self.given, self.admissible, self.minimiser, self.constraint = given, admissible, minimiser, constraint
        self.cost, self.drift, self.diffusion, self.source = cost, drift, diffusion, source
        self.jumps = [] if jumps is None else jumps.controlled
        self.size, self.sign = admissible.size, -1 if given.maximise else 1
        self.rows = torch.zeros(0, dtype=torch.long)
        """The coordinates whose noise the control may set."""
        self.is_quadratic = False
        """Whether the graphs prove the objective a sum of quadratics in one entry each. One Newton step is exact."""
        self.level = self._least_level = len(EFFORTS) - 1
        self._slope_size = 1.0
        if not (drift.uses("a") or diffusion.uses("a") or source.uses("a") or self.jumps):
            raise ProblemError(
                "Neither `drift` nor `diffusion` asks for the control, nor does `source` or a rate of jumps. Give one "
                "the argument `a`."
            )
        if drift.uses("u", "du") or diffusion.uses("u"):
            raise ProblemError(
                "With a `control`, the drift and the diffusion may not ask for `u` or `du`. They describe the system, "
                "and the solver finds the feedback: ask for `a`."
            )

    @property
    def _coefficients(self) -> list[Coefficient]:
        rates = (kind.intensity for kind in self.jumps)
        return [self.cost, self.drift, self.diffusion.coefficient, self.source, *rates]

    @property
    def is_restricted(self) -> bool:
        """Whether a control that is allowed at one point may not be at another."""
        return self.admissible.varies or self.constraint is not None

    @property
    def only_steers(self) -> bool:
        """Whether it acts through the drift and the diffusion alone, and may be anything in a fixed box."""
        return not (self.is_restricted or self.admissible.choices is not None or self.jumps or self.source.uses("a"))

    @property
    def searches(self) -> bool:
        return not self.is_quadratic and self.admissible.choices is None

    def probe(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> None:
        self.cost.probe_number(x, t=t, a=self.rest(t, x))
        if self.admissible.choices is not None:
            return
        a, dw = self.some_controls(x), x.new_ones(len(x), self.diffusion.noise_dim)
        for coefficient in self._coefficients:
            coefficient.probe_gradient(["a"], x, t=t, u=u, du=du, a=a, dw=dw)

    @property
    def effort(self) -> Effort:
        return EFFORTS[0 if self.is_quadratic else self.level]

    @property
    def trial_rows(self) -> int:
        return max(2, min(256, TRIAL_NUMBERS // max(self.diffusion.entries, self.size)))

    def search(self, level: int | None, rest: Sequence[float] = ()) -> "ControlLaw":
        """A copy that searches at this level, or at the least that `calibrate` found enough. None is the highest.

        Whoever asks for less than the highest must `review` the result at the points where it is used. A given `rest`
        becomes the centre.
        """
        twin = copy.copy(self)
        twin.level = len(EFFORTS) - 1 if level is None else max(level, self._least_level)
        if rest:
            twin.minimiser = self.minimiser.centred(self.minimiser.centre.new_tensor(rest))
        return twin

    def use(self, minimiser: Minimiser) -> None:
        """Its centre becomes the control of a path that is not steered."""
        self.minimiser = minimiser
        for coefficient in self._coefficients:
            coefficient.usual["a"] = minimiser.centre

    def centre(self, x: Tensor) -> Tensor:
        return like(self.minimiser.centre, x).expand(len(x), -1)

    def rest(self, t: Tensor, x: Tensor) -> Tensor:
        """The control of a path that is not steered: the centre, moved inside the bounds at each point."""
        if not self.admissible.varies:
            return self.centre(x)
        return self.admissible.rest(self.minimiser, t, x)

    def ran_away(self, action: Tensor) -> Tensor:
        """(B,): whether the search ended so far out that there is probably no minimum."""
        if self.is_quadratic or self.admissible.choices is not None:
            return torch.zeros_like(action[:, 0], dtype=torch.bool)
        return self.minimiser.ran_away(action)

    def tamed(self, t: Tensor, x: Tensor, action: Tensor, share: Tensor) -> Tensor:
        """That `share` of the way from `rest` to `action`. Between two choices there is no control."""
        if self.admissible.choices is not None:
            return action
        return torch.lerp(self.rest(t, x), action, share[:, None])

    def some_controls(self, x: Tensor) -> Tensor:
        """One for each row of `x`, within the search's box, and the same on every call."""
        if (choices := self.admissible.choices) is not None:
            return choices[torch.arange(len(x)) % len(choices)].to(x)
        return self.centre(x) + (0.9 * self.minimiser.width * fixed_normals(7, len(x), self.size).sin()).to(x)

    def objective(self, t: Tensor, x: Tensor, stakes: Stakes) -> Objective:
        """The part of μ·∇u + ½Tr(σσᵀ∇²u) + the jump term + cost − f that depends on a, negated if it is maximised."""
        du, hessian, u, gains = stakes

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
            if self.source.uses("a"):
                level = torch.zeros_like(times) if u is None else each(u)
                total = total - self.source.per_row(points, t=times, u=level, du=each(du), a=a)
            for kind, gain in zip(self.jumps, () if gains is None else gains.unbind(1)):
                total = total + kind.rate(times, points, a) * each(gain)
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

    def best(self, t: Tensor, x: Tensor, stakes: Stakes) -> Tensor:
        """The minimiser, (B, size)."""
        with watch_values(False):  # the search may try controls that no path takes
            free = self._best_within_bounds(t, x, stakes)
            if self.constraint is None:
                return free
            return self.constraint.enforce(
                x,
                free,
                stakes.du.abs().amax(1, keepdim=True) + self._slope_size,
                lambda push: self._best_within_bounds(t, x, stakes._replace(du=stakes.du + self.sign * push)),
                lambda a: as_drift(self.drift, self.drift(x, t=t, a=a), x),
                self.minimiser.box(x, self.admissible.limits(t, x))[:2] if self.admissible.choices is None else None,
            )

    def _best_within_bounds(self, t: Tensor, x: Tensor, stakes: Stakes) -> Tensor:
        objective, limits = self.objective(t, x, stakes), self.admissible.limits(t, x)
        if limits is not None and self.admissible.choices is not None:
            return self.admissible.best_choice(objective, limits)
        followed = torch.is_grad_enabled() and stakes.du.requires_grad and stakes.hessian is None
        a = self.minimiser(objective, x, None if self.is_quadratic else self.effort, followed, limits)
        # At a bound that moves with x, autograd must see the control move with it.
        return a if limits is None else limits[0].where(a <= limits[0], limits[1].where(a >= limits[1], a))

    def calibrate(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> None:
        """Read the graphs; then measure the control's units and a first level, for slopes of about the size of `du`."""
        self._read_graphs(x.shape[1])
        rows = min(len(x), max(2, self.trial_rows // 2))
        t, x = torch.linspace(0, t[-1], rows, dtype=t.dtype), x[:rows]
        u, du = (part[:rows].nan_to_num(0, 0, 0) for part in (u, du))
        size = self._slope_size = float(du.square().mean().sqrt()) or x.shape[1] ** -0.5
        if self.admissible.choices is not None:
            return
        factors = torch.logspace(0.5, -1, rows, dtype=x.dtype)[:, None]
        du, hessian = factors * (du + size * fixed_normals(3, *x.shape)), self._some_hessian(x, size * factors)
        guessed = Minimiser(self.minimiser.low, self.minimiser.high)
        with quietly():
            limits, moves = self.admissible.limits(t, x), [kind.representatives(t, x).mean(0) for kind in self.jumps]

            def stakes(du: Tensor) -> Stakes:
                return Stakes(du, hessian, u, torch.stack([(du * move).sum(1) for move in moves], 1) if moves else None)

            # Slopes of both signs, so that the centre is where the control costs least.
            both = [self.objective(t, x, stakes(sign * du)) for sign in (1, -1)]
            found = [self._located(guessed, part, x, limits) for part in both]
            self._check_bounded(found[0])
            self.use(guessed.fitted_to(torch.cat(found)))
            if self.is_quadratic:
                return
            best = _better(both[0], self.thoroughly(both[0], x, limits), found[0])
            best = best.where(found[0].isfinite(), torch.nan)
            self._least_level = self.least_level(both[0], x, best, 0, limits)
            plain = self.minimiser
            self._try_instead(plain.entrywise(), both[0], x, best, limits)
            if self._least_level > SAFE_LEVEL and self.size > 1 and self.size * self.diffusion.entries < MOST_NUMBERS:
                first = Stakes._make(None if part is None else part[:1] for part in stakes(du))  # type: ignore[misc]
                other = plain.preconditioned(self.objective(t[:1], x[:1], first), x)
                self._try_instead(other, both[0], x, best, limits)

    def _try_instead(
        self, other: Minimiser | None, objective: Objective, x: Tensor, best: Tensor, limits: Limits | None
    ) -> None:
        """Go over to the `other` search, if it finds the `best` controls with less work."""
        for level in range(SAFE_LEVEL, self._least_level):
            if other and self.regret(objective, other(objective, x, EFFORTS[level], False, limits), best) <= REGRET:
                self.minimiser, self._least_level = other, level
                return

    def _located(self, guessed: Minimiser, objective: Objective, x: Tensor, limits: Limits | None) -> Tensor:
        """A search that knows no units takes long strides, and may pass over the deepest valley."""
        found = guessed.locate(objective, x, self.is_quadratic, limits)
        if self.is_quadratic:
            return found
        return _better(objective, found, guessed(objective, x, NEAR_THE_GUESS, False, limits))

    def review(self, t: Tensor, x: Tensor, stakes: Stakes) -> int:
        """The least level, from the present one on, that does as well as the highest at these points."""
        with quietly():
            objective, limits = self.objective(t, x, stakes), self.admissible.limits(t, x)
            return self.least_level(objective, x, self.thoroughly(objective, x, limits), self.level, limits)

    def thoroughly(self, objective: Objective, x: Tensor, limits: Limits | None = None) -> Tensor:
        return self.minimiser(objective, x, None if self.is_quadratic else EFFORTS[-1], False, limits)

    def least_level(
        self, objective: Objective, x: Tensor, best: Tensor, first: int, limits: Limits | None = None
    ) -> int:
        for level in range(first, len(EFFORTS) - 1):
            if self.regret(objective, self.minimiser(objective, x, EFFORTS[level], False, limits), best) <= REGRET:
                return level
        return len(EFFORTS) - 1

    def check_constraint(self, t: Tensor, x: Tensor, jumps: JumpLaw | None) -> None:
        """Refuse a wall that no control can hold, from its points `x`."""
        assert self.constraint is not None
        with quietly():
            du = self._slope_size * fixed_normals(3, *x.shape)
            a = self.search(None).best(t, x, Stakes(du, self._some_hessian(x, du[:, :1].abs())))
            kicks = self.diffusion.at(t, x, None, self.some_controls(x))(
                fixed_normals(4, len(x), self.diffusion.noise_dim)
            )
            drift, usual = (as_drift(self.drift, self.drift(x, t=t, a=one), x) for one in (a, self.rest(t, x)))
            thrown = torch.zeros_like(t, dtype=torch.bool)
            for kind in [] if jumps is None else jumps.kinds:
                lands = x + kind.draw(t, x, torch.Generator().manual_seed(0))
                thrown |= self.constraint.is_outside(lands) & (kind.rate(t, x, self.some_controls(x)) > 0)
        shaken = (self.constraint.outward(x, kicks).abs() > 1e-6 * kicks.abs().amax()).any(1)
        leaves = (self.constraint.outward(x, drift) > LEAK * (usual.abs().mean() + drift.abs().mean())).any(1)
        for faulty, cause, remedy in (
            (shaken, "the noise acts across the wall", "Let it vanish there, or use Reflecting()"),
            (thrown, "a jump leads out of the domain", "Make its rate zero there, as by a factor (x[:, 0] > 0.5)"),
            (leaves, "no control stops the drift out of the domain", "Widen the control's bounds, or move the wall"),
        ):
            if faulty.any():
                point = show_point({"x": x}, int(faulty.nonzero()[0]))
                raise ProblemError(f"The state cannot be kept inside at {point}: {cause}. {remedy}.")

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
        for coefficient in (part for part in self._coefficients if part.uses("a")):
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
        shares = found.isinf().double().mean(0)
        if shares.mean() > UNBOUNDED_SHARE or (shares.max() == 1 and len(found) >= FEWEST_TO_TELL):
            word, other = ("maximum", "minimised") if self.sign < 0 else ("minimum", "maximised")
            raise ProblemError(
                f"μ·∇u + cost has no {word} over the control. Give `control` the bounds `low` and `high`, or a cost "
                f"that outgrows the drift, such as ‖a‖². If it is to be {other}, change `maximise`."
            )

    def __str__(self) -> str:
        goal = "maximise; reward" if self.sign < 0 else "minimise; cost"
        return f"{self.size} to {goal} {self.cost}"
