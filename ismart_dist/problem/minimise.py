"""The minimum over a box of one function for each point of a batch, with a fixed amount of work."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .constants import like

Objective = Callable[[Tensor], Tensor]
"""Maps K trials for each of B points, as (K·B, m), to (K·B,)."""
Limits = tuple[Tensor, Tensor]
"""Bounds of its own for each point, each (B, m)."""
LENGTHS = (1.0, 3.0, 1 / 3, 1 / 9, 1 / 27, 1 / 81, 0.0)
"""The multiples of a step that a line search tries at once. Of equally good ones it takes the first."""
MEMORY, LONG_MEMORY = 4, 16
"""The secant pairs that L-BFGS keeps."""
SECANTS, MOST_SECANTS = 3, 24
"""The steps of the secant method that stand for one of L-BFGS; and those within which it has converged."""
MOST_CANDIDATES = 64
SOBOL_DIMENSIONS = 16
"""In more dimensions so few candidates find nothing."""
CAUCHY_WIDTHS, CAUCHY_CUT = 3.0, 1.48
"""Where there is no bound, candidates follow Cauchy's law: half lie within three widths, and the furthest at 33."""
PLAIN_WIDTHS = 2.0**10
"""Within this factor of one, a control is searched in the user's own units."""
MOST_SIGN_STEPS, SIGN_NUMBERS = 400, 2**26
"""The steps of `locate`, and the entries that all of them together may touch."""
RUNAWAY, APPROACH = 1e30, 0.75
"""A control of this size has run away; and a step of one entry goes at most this share of the way to a bound."""
FAR_WIDTHS = 1000.0
"""Minimisers that exist lie far nearer to the centre, and a search for one that does not ends far beyond."""
MISFIT, ASTRAY = 30.0, 4.0
"""A guessed width is replaced if it is off by this factor, and a guessed centre if it is so many widths away."""


class Effort(NamedTuple):
    candidates: int
    """Fixed points of the box, the best of which is the start. They find the deepest of several valleys."""
    iterations: int
    """Of projected L-BFGS. With none, one Newton step is taken, with the curvature from a secant."""


class Minimiser:
    """For low ≤ a ≤ high, each (m,). A bound may be infinite.

    The minimisers lie within some `width`s of the `centre`. If those have not been measured, they are guessed.
    """

    def __init__(self, low: Tensor, high: Tensor, centre: Tensor | None = None, width: Tensor | None = None) -> None:
        self.low, self.high = low, high
        closed = (high - low).isfinite()
        open_centre = torch.where(low >= 0, low + 1, torch.where(high <= 0, high - 1, 0.0))
        self.centre = ((low + high) / 2).where(closed, open_centre) if centre is None else centre
        """The control of a path that is not steered."""
        room = torch.minimum(self.centre - low, high - self.centre)
        self.width = (room.where(closed, room.clamp(max=1)) if width is None else width).clamp(min=1e-30)
        self._far = (FAR_WIDTHS * self.width).where(~closed, torch.inf)
        # A power of two rounds nothing, and keeps curvatures within the range of float32.
        plain = (self.width < PLAIN_WIDTHS) & (self.width > 1 / PLAIN_WIDTHS)
        self.unit = None if plain.all() else self.width.log2().round().exp2()
        if self.unit is not None:
            self._in_units = Minimiser(*(part / self.unit for part in (low, high, self.centre, self.width)))
        # Alternating signs, so that a coupling through the sum of all entries does not show as curvature of each.
        self.secant = self.width.minimum(room) / 2 * (1 - 2 * (torch.arange(len(low)) % 2))
        self.inverse: Tensor | None = None
        """Of a Hessian that serves all points; see `preconditioned`."""
        self.is_entrywise = False
        """Whether each entry is first searched by itself; see `entrywise`."""
        self.candidates = self.centre[None]
        if len(low) <= SOBOL_DIMENSIONS:
            spread = 2 * torch.quasirandom.SobolEngine(len(low)).draw(MOST_CANDIDATES, dtype=torch.float64) - 1
            spread = torch.cat([spread[1:2], spread[:1], -spread[:1], spread[2:-1]])
            outwards = CAUCHY_WIDTHS * torch.tan(CAUCHY_CUT * spread)
            # In a box far wider than the minimisers have been, half of them stay near those.
            whole = closed & ((high - low <= 2.01 * self.width) | (torch.arange(MOST_CANDIDATES) % 4 > 1)[:, None])
            points = torch.lerp(low, high, (spread + 1) / 2).where(whole, self.centre + self.width * outwards)
            self.candidates = points.clamp(low, high)

    def __call__(
        self,
        objective: Objective,
        x: Tensor,
        effort: Effort | None,
        followed: bool = False,
        limits: Limits | None = None,
    ) -> Tensor:
        """The minimisers (B, m) for the points `x`. With `followed`, autograd can follow a Newton step back.

        With no `effort`, the objective is known to be a sum of quadratics in one variable each. `limits` take the place
        of `low` and `high`.
        """
        if self.unit is None:
            return self._search(objective, x, effort, followed, limits)
        unit = like(self.unit, x)
        limits = limits and (limits[0] / unit, limits[1] / unit)
        return unit * self._in_units._search(lambda z: objective(unit * z), x, effort, followed, limits)

    def ran_away(self, a: Tensor) -> Tensor:
        """(B,): whether an entry that has no bound lies `FAR_WIDTHS` from the centre."""
        return ((a - like(self.centre, a)).abs() > like(self._far, a)).any(1)

    def box(self, x: Tensor, limits: Limits | None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The bounds, a centre for each point that lies inside them, and a secant that stays inside."""
        low, high, centre, secant = (like(part, x) for part in (self.low, self.high, self.centre, self.secant))
        if limits is None:
            return low, high, centre.expand(len(x), -1), secant
        low, high = (limit.detach() for limit in limits)
        room = (2 * secant.abs()).minimum((high - low) / 2)
        return low, high, centre.clamp(low + room, high - room), (room / 2).clamp(min=_tiny(x)).copysign(secant)

    def _search(
        self, objective: Objective, x: Tensor, effort: Effort | None, followed: bool, limits: Limits | None
    ) -> Tensor:
        low, high, start, secant = self.box(x, limits)
        if effort is None:
            return _least_of_quadratics(start, *_slope_and_curvature(objective, start, followed), low, high)
        if self.is_entrywise and effort.iterations:
            steps = min(MOST_SECANTS, SECANTS * effort.iterations)
            start = _secants(objective, start, secant, low, high, like(self.width, x), steps)
            if not effort.candidates:
                return start
        if effort.candidates:
            trials = like(self.candidates, x)[: effort.candidates, None].expand(-1, len(x), -1)
            if limits is not None or self.is_entrywise:
                trials = torch.cat([start[None], trials.clamp(low, high)])
            start = best_of(objective, trials)[0]
            secant = secant.where((start + secant >= low) & (start + secant <= high), -secant)
        slope = _slope(objective, start, followed and not effort.iterations)
        if self.inverse is not None and effort.iterations:
            return _descend(objective, start, slope, like(self.inverse, x)[None], low, high, effort.iterations)
        curvature = (_slope(objective, start + secant) - slope.detach()) / secant
        if not effort.iterations:
            return _least_of_quadratics(start, slope, curvature, low, high)
        # Where the curvature is slight, a step is many times as long as the box is wide.
        scale = torch.maximum(curvature.abs(), slope.abs() / like(self.width, x) / 100)
        return _descend(objective, start, slope, scale.clamp(min=_tiny(x)), low, high, effort.iterations)

    def _twin(self, centre: Tensor, inverse: Tensor | None, is_entrywise: bool) -> "Minimiser":
        twin = Minimiser(self.low, self.high, centre, self.width)
        twin._working.inverse, twin._working.is_entrywise = inverse, is_entrywise
        return twin

    @property
    def _working(self) -> "Minimiser":
        """The one that searches."""
        return self if self.unit is None else self._in_units

    def centred(self, centre: Tensor) -> "Minimiser":
        return self._twin(centre, self._working.inverse, self._working.is_entrywise)

    def entrywise(self) -> "Minimiser":
        """One for a sum of functions of one entry each, whose curvatures differ too much for one line search.

        Only its searches among candidates go on by L-BFGS, and so tell if the entries are coupled after all.
        """
        return self._twin(self.centre, None, True)

    def preconditioned(self, objective: Objective, x: Tensor) -> "Minimiser | None":
        """One that starts from the objective's Hessian at the one point `x`; None unless that is positive definite.

        Where the controls are coupled alike at all points, as by a matrix of costs, its first step is then exact.
        """
        centre, secant = (like(part, x) for part in (self.centre, self.secant))
        slopes = _slope(objective, torch.cat([centre[None], centre + secant.diag()]))
        hessian = (slopes[1:] - slopes[0]) / secant[:, None]
        hessian = hessian if self.unit is None else hessian * self.unit * self.unit[:, None]
        factor, failed = torch.linalg.cholesky_ex((hessian + hessian.T) / 2)
        return None if failed else self._twin(self.centre, torch.cholesky_inverse(factor), False)

    def locate(
        self, objective: Objective, x: Tensor, is_quadratic: bool, limits: Limits | None = None, steps: int = 0
    ) -> Tensor:
        """Local minimisers, found with no knowledge of their size or place; infinite where there seems to be none.

        Unless it `is_quadratic`, each entry has a step of its own, which grows while its slope keeps its sign and
        shrinks when that turns, as in Riedmiller and Braun's Rprop. The work is not fixed, so this is for measuring.
        """
        low, high, a, _ = self.box(x, limits)
        step = like(self.width, x).repeat(len(x), 1) / 2
        if is_quadratic:
            slope, curvature = _slope_and_curvature(objective, a, False)
            downhill = a - (slope * torch.inf).nan_to_num(0, torch.inf, -torch.inf)
            return (a - slope / curvature).where(curvature > 0, downhill).clamp(low, high)
        last, growth = torch.zeros_like(a), torch.full_like(a, 3.0)
        for _ in range(steps or max(20, min(MOST_SIGN_STEPS, SIGN_NUMBERS // max(a.numel(), x.numel())))):
            slope = _raw_slope(objective, a)
            sign = slope.sign().where(~slope.isnan(), -last)  # from where it is undefined, go back
            growth = growth.where(sign * last >= 0, 1.2)
            step = step * torch.where(sign * last > 0, growth, torch.where(sign * last < 0, 0.5, 1.0))
            wanted = a - sign * step  # a bound is neared by degrees: a log may be clamped flat just before it
            moved = wanted.clamp(a + APPROACH * (low - a), a + APPROACH * (high - a)).clamp(-RUNAWAY, RUNAWAY)
            move = (moved - a).abs()
            a, last, step = moved, sign, move.where(move > 0, step).clamp(max=RUNAWAY)
            finite = a.where(a.abs() < RUNAWAY, torch.nan)
            if (move <= 1e-4 * (finite - finite.nanmedian(0).values).abs().nanmedian(0).values.nan_to_num(0)).all():
                break
        a = low.where(wanted < low, high.where(wanted > high, a))
        return a.where(a.abs() < RUNAWAY, a * torch.inf)

    def fitted_to(self, found: Tensor) -> "Minimiser":
        """One whose centre and width suit the minimisers `found` (B, m). A guess that suits them is kept."""
        inside = found.where((found > self.low) & (found < self.high), torch.nan)
        middle = (inside.nanmedian(0).values - (-inside).nanmedian(0).values) / 2
        spread = (inside - middle).abs().nanmedian(0).values
        usual = spread.nanmedian()  # so few rows tell apart only entries that are far from alike
        spread = usual.where((spread < MISFIT * usual) & (spread > usual / MISFIT), spread)
        known, closed = spread > 0, (self.high - self.low).isfinite()
        narrower, wider = self.width > MISFIT * spread, (self.width < spread / MISFIT) & ~closed
        astray = ((self.centre - middle).abs() > ASTRAY * spread) & (narrower | ~closed)
        # Beside a single bound, the guess lies one unit inside, whatever the unit is.
        astray |= (narrower | wider) & ~closed & (self.centre != 0)
        centre = middle.where(known & astray, self.centre)
        return Minimiser(self.low, self.high, centre, spread.where(known & (narrower | wider), self.width))


def _least_of_quadratics(start: Tensor, slope: Tensor, curvature: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Where there is no minimum, `start`."""
    inner = (start - slope / curvature.clamp(min=_tiny(start))).clamp(low, high)
    # One that is linear or concave is least at the end towards which it falls in the middle.
    falling = torch.addcmul(slope.detach(), curvature, ((low + high) / 2 - start).nan_to_num(0, 0, 0))
    end = low.where(low.abs() < torch.inf, start).where(falling > 0, high.where(high.abs() < torch.inf, start))
    return inner.where(curvature > 0, end.where(falling != 0, start))


@torch.no_grad()
def _secants(
    objective: Objective, start: Tensor, secant: Tensor, low: Tensor, high: Tensor, width: Tensor, steps: int
) -> Tensor:
    """The secant method for a zero of each entry's slope, kept within a bracket."""
    slope = _slope(objective, start)
    curvature = (_slope(objective, start + secant) - slope) / secant
    a, below, above, reach = start, low.expand_as(start), high.expand_as(start), 4 * width.expand_as(start)
    for step in range(steps):
        below, above = a.where(slope < 0, below), a.where(slope > 0, above)
        wanted = a - (slope / curvature.clamp(min=_tiny(a))).clamp(-reach, reach)
        moved = wanted.clamp(a + APPROACH * (below - a), a + APPROACH * (above - a))
        if step + 1 < steps:
            new_slope, move = _slope(objective, moved), moved - a
            is_told = move.abs() > 16 * torch.finfo(a.dtype).eps * a.abs()  # else the change is rounding
            curvature, slope = ((new_slope - slope) / move).where(is_told, curvature), new_slope
            reach = reach.maximum(4 * move.abs())
        a = moved
    at_bounds = low.where((wanted < low) & (below == low), high.where((wanted > high) & (above == high), a))
    return best_of(objective, torch.stack([at_bounds, a, start]))[0]


def descend_from(objective: Objective, start: Tensor, low: Tensor, high: Tensor, iterations: int) -> Tensor:
    """A local minimiser near each row of `start`, for many coupled variables."""
    slope = _slope(objective, start)
    return _descend(
        objective, start, slope, slope.norm(dim=1, keepdim=True) + _tiny(start), low, high, iterations, True
    )


def _tiny(x: Tensor) -> float:
    return torch.finfo(x.dtype).tiny ** 0.5


def _derivative(value: Tensor, leaf: Tensor, graph: bool = False) -> Tensor:
    if not value.requires_grad:
        return torch.zeros_like(leaf)
    return torch.autograd.grad(value.sum(), leaf, retain_graph=True, create_graph=graph, materialize_grads=True)[0]


@torch.enable_grad()
def _raw_slope(objective: Objective, a: Tensor, graph: bool = False) -> Tensor:
    return _derivative(objective(leaf := a.detach().clone().requires_grad_()), leaf, graph)


def _slope(objective: Objective, a: Tensor, graph: bool = False) -> Tensor:
    return _raw_slope(objective, a, graph).nan_to_num(0, 0, 0)


def _slope_and_curvature(objective: Objective, a: Tensor, graph: bool) -> tuple[Tensor, Tensor]:
    """The second is the sum of each row of the Hessian."""
    with torch.enable_grad():
        slope = _derivative(objective(leaf := a.detach().clone().requires_grad_()), leaf, True)
        curvature = _derivative(slope, leaf)
    return (slope if graph else slope.detach()).nan_to_num(0, 0, 0), curvature


@torch.no_grad()
def best_of(objective: Objective, trials: Tensor) -> tuple[Tensor, Tensor]:
    """Of `trials` (K, B, m), the best for each point, and its number."""
    values = objective(trials.flatten(0, 1)).nan_to_num(torch.inf, torch.inf, torch.inf)
    index = values.view(trials.shape[:2]).argmin(0)
    return trials.take_along_dim(index[None, :, None], 0)[0], index


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)


@torch.no_grad()
def _descend(
    objective: Objective,
    a: Tensor,
    slope: Tensor,
    scale: Tensor,
    low: Tensor,
    high: Tensor,
    iterations: int,
    coupled: bool = False,
) -> Tensor:
    """Projected L-BFGS, in which no step makes the objective worse.

    It starts from `scale`: a diagonal Hessian for each point, or one inverse Hessian (1, m, m) for all.

    If the variables are strongly `coupled`, a diagonal tells little: it follows the last step, and more are kept.
    """
    lengths = torch.stack([a.new_full((1, 1), length) for length in LENGTHS])
    pairs: list[tuple[Tensor, Tensor, Tensor]] = []
    trust = torch.ones_like(a[:, :1])
    for iteration in range(iterations):
        free = ~(((a <= low) & (slope > 0)) | ((a >= high) & (slope < 0)))
        direction, shares = slope * free, []
        for move, change, inverse in reversed(pairs):
            shares.append(inverse * _dot(move, direction))
            direction = direction - shares[-1] * change * free
        direction = direction / scale if scale.ndim == 2 else direction @ scale[0] * free
        for (move, change, inverse), share in zip(pairs, reversed(shares)):
            direction = direction + (share - inverse * _dot(change, direction)) * move * free
        moved, index = best_of(objective, (a - lengths * (trust * direction)).clamp(low, high))
        if iteration + 1 < iterations:
            trust = (trust * LENGTHS[-2] / 3).where(index[:, None] == len(LENGTHS) - 1, 1.0)
            new_slope = _slope(objective, moved)
            move, change = moved - a, new_slope - slope
            bend = _dot(move, change)
            pairs = [*pairs, (move, change, (1 / bend).where(bend > _tiny(a), 0.0))]
            pairs = pairs[-(LONG_MEMORY if coupled else MEMORY) :]
            if coupled:
                scale = (_dot(change * free, change) / bend).where(bend > _tiny(a), scale).clamp(min=_tiny(a))
            slope = new_slope
        a = moved
    return a
