"""A round's regression data, made from its paths in one pure function, and the rows of it that each step takes."""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..networks.normalisation import START_WEIGHT
from ..paths.conditions.absorbing import exit_value
from ..paths.mixing import FORGOTTEN
from ..paths.staged import Staged
from ..paths.stepping import Stepping
from ..paths.streams import Streams
from ..paths.walker import Walker
from ..runtime import Samples
from ..runtime.regression import square_along
from ..targets.newton import Sweep, sweep
from .carried import ENDED
from .controllers.controller import SPANS
from .scouts import scout_weights, send_scouts

TRUST, TRUST_POWER = 1.5, 0.25
"""A path ends so many times further out than any trial path went. Under a poor feedback it would else run away, and its
nodes be all that the regression sees. That bound widens as this power of the limit on the targets, to leave no bias."""
MOST_GROWTH = 100.0
"""Of an error along a path, as far as it weights a node. A few heavier ones would be all that the regression sees."""
CARRIED_SHARE = 0.8
"""Of the weight that a round leaves on its way. The other rows start again in the region, so that it is never empty."""


class RoundConstants(NamedTuple):
    """The numbers that change from round to round. They are tensors, so that a graph does not keep their old values."""

    decay: Tensor
    growth_power: Tensor
    continuation: Tensor
    noise: Tensor
    error_limit: Tensor
    release: Tensor
    """The factor by which the limits on the targets have grown."""
    slope_limit: Tensor
    weight: Tensor
    slope_weight: Tensor
    relief: Tensor
    average: Tensor
    trust: Tensor
    """The weight of the nodes in each of the `SPANS`."""


class Sums(NamedTuple):
    """Over the nodes of a table, for `Statistics`."""

    weight: float
    error: float
    error_square: float
    slope_square: float
    slope_along: float
    """The part of that which lies along ∇u."""
    delta: float
    fresh_paths: float
    fresh_weight: float
    delta_size: float
    """On fresh paths alone. Carried ones come from another law in each round, so their residuals cannot be compared."""
    delta_square: float
    lagged: float
    """Of the products of successive δ."""
    lost: float
    """Of |1 − discount|."""
    time: float
    span_weights: list[float]
    span_errors: list[float]
    """Of the weights, and of the sizes of the errors, in each of the `SPANS`."""

    @classmethod
    def of(cls, numbers: list[float]) -> "Sums":
        return cls._make([*numbers[: -2 * SPANS], numbers[-2 * SPANS : -SPANS], numbers[-SPANS:]])


SUMS = len(Sums._fields) + 2 * (SPANS - 1)
"""The numbers that they take."""


class Table(NamedTuple):
    """One row for each node of each path, node by node. The paths' exits, if any, come as a further node."""

    numbers: Tensor
    """(5, rows): the time, the target, its weight; and the weight and the `relief` of the target for ∇u."""
    x: Tensor
    slope: Tensor | None
    sums: Tensor
    """Its `Sums`."""
    ends: Tensor
    """For `Carried`."""

    def samples(self, rows: Tensor, metric: Tensor) -> Samples:
        t, target, weight, slope_weight, relief = self.numbers.index_select(1, rows)
        samples = Samples(t, self.x.index_select(0, rows), target, weight)
        if self.slope is not None:
            samples.slope, samples.slope_weight, samples.metric = self.slope.index_select(0, rows), slope_weight, metric
            samples.relief = relief
        return samples


@lru_cache(maxsize=1024)
def rows_of_step(paths: int, later: int, shift: int, parity: int, exits: bool, device: torch.device) -> Tensor:
    """One of the `later` nodes of every path, and the starts and the exits of every second path."""
    own = torch.arange(paths, device=device)
    half = own[parity::2]
    return torch.cat([(1 + (own + shift) % later) * paths + own, half, *[half + (later + 1) * paths] * exits])


def tabulate(
    staged: Staged,
    gradients: bool,
    t: Tensor,
    x: Tensor,
    fresh: Tensor,
    streams: Streams,
    constants: RoundConstants,
    stepping: Stepping,
    explores: bool,
) -> Table:
    problem, metric = staged.problem, staged.scale.square()
    field, step = staged.for_gradients if gradients else (staged.field, staged.step)
    steering = constants.decay, step, constants.growth_power, constants.continuation
    normalisation: Any = staged.network.normalisation

    def trusted(t: Tensor, x: Tensor) -> Tensor:
        return ~normalisation.strays(problem.time_left(t), x, TRUST * constants.release**TRUST_POWER)  # a NaN must show

    home, scout = x, torch.zeros_like(t, dtype=torch.bool)
    if explores:
        start = Walker(problem, field, stepping, t, x, streams, step=step, continuation=constants.continuation).here
        x, scout = send_scouts(staged, start, fresh, streams.fork(13))
    paths = sweep(problem, field, stepping, t, x, streams, *steering, stepping.window, constants.average, trusted)
    reaching, end = paths.discount.abs().cumprod(0), paths.walker.here
    unfinished = (paths.walker.running > 0) * reaching[-1].clamp(max=1)
    if problem.ergodic:  # forgetting takes the part of a discount, and ends a path that a poor feedback lets run away
        unfinished = unfinished * FORGOTTEN ** ((end.t - t) / stepping.span)
    goes_on = (streams.fork(7).uniform(1)[:, 0] < CARRIED_SHARE * unfinished) & ~scout
    ends = torch.cat([end.t.where(goes_on, ENDED)[:, None], end.x], 1)
    likelihood = torch.ones_like(constants.release) if paths.likelihood is None else paths.likelihood
    limit = constants.error_limit * constants.release / likelihood.clamp(1e-6, 1)
    error = paths.error.clamp(-limit, limit).where(paths.error.isfinite(), torch.nan)  # a NaN must show
    spans = _spans(problem.time_left(paths.t))
    weight = paths.alive * likelihood * paths.fading * paths.precision * (spans @ constants.trust) * (1 - START_WEIGHT)
    if not stepping.tilted:  # an error counts by how much it has grown when it reaches the start
        weight[1:] *= reaching[:-1].nan_to_num(1.0).clamp(1, MOST_GROWTH)
    if explores:
        weight = weight * scout_weights(error, constants.noise).where(scout, 1.0)
    weight[0] *= 2 * START_WEIGHT / (1 - START_WEIGHT)
    weights = weight * constants.weight, weight * constants.slope_weight, constants.relief.expand_as(weight)
    numbers = torch.stack([paths.t, paths.u + error, *weights])
    points, slope, slope_squares, along = paths.x, None, 0 * t, 0 * t
    if paths.du is not None and paths.du_error is not None:
        sizes, most = (paths.du_error.square() @ metric).sqrt(), constants.slope_limit
        clipped = paths.du_error.mul_((most / sizes).clamp(max=1)[..., None])
        slope_squares, along = sizes.minimum(most).square(), square_along(clipped, paths.du, metric)
        slope = paths.du.add_(clipped)
    sums = _sums(paths, likelihood, fresh, ~scout, constants.error_limit, slope_squares, along, spans)
    if (exits := paths.walker.state.last_exit) is not None and not problem.exact_faces(x[:1]):
        t, x, chance = exits
        data = torch.stack(
            [t, exit_value(problem, t, x).where(chance > 0, 0.0), chance * constants.weight, 0 * t, 0 * t]
        )
        numbers, points = torch.cat([numbers, data[:, None]], 1), torch.cat([points, x[None]])
        slope = None if slope is None else torch.cat([slope, torch.zeros_like(x)[None]])
    if explores:  # the equation need not be defined where a scout goes
        sound = ~scout | numbers.isfinite().all(0).all(0) & points.isfinite().all(2).all(0)
        numbers, points = numbers.where(sound, 0.0), points.where(sound[:, None], home)
        slope = None if slope is None else slope.where(sound[:, None] & (slope.isfinite() | ~scout[:, None]), 0.0)
    return Table(numbers.flatten(1), points.flatten(0, 1), None if slope is None else slope.flatten(0, 1), sums, ends)


def _spans(left: Tensor) -> Tensor:
    """For each share of the horizon that is left, a one in the column of its span."""
    ends = torch.arange(SPANS, device=left.device)
    return ((left * SPANS).floor().clamp(0, SPANS - 1)[..., None] == ends).to(left.dtype)


def _sums(
    paths: Sweep,
    likelihood: Tensor,
    fresh: Tensor,
    counted: Tensor,
    limit: Tensor,
    slope_squares: Tensor,
    along: Tensor,
    spans: Tensor,
) -> Tensor:
    """Over the `counted` paths."""
    delta, error = ((likelihood * part).clamp(-limit, limit) for part in (paths.delta, paths.error))
    parts = {
        "weight": paths.alive * likelihood,
        "error": error,
        "error_square": error.square(),
        "slope_square": slope_squares,
        "slope_along": along,
        "delta": delta,
        "fresh_paths": fresh,
        "fresh_weight": paths.alive * likelihood * fresh,
        "delta_size": delta.abs() * fresh,
        "delta_square": delta.square(),
        "lagged": delta[1:] * delta[:-1],
        "lost": (1 - paths.discount).abs() * (paths.alive > 0),
        "time": paths.walker.here.t - paths.t[0],
    }
    # A node counts as it does in the loss, and a whole path as its start.
    parts = {name: part * paths.fading[-len(part) :] if part.ndim > 1 else part for name, part in parts.items()}
    totals = torch.stack([parts[name].where(counted, 0.0).sum() for name in Sums._fields[:-2]])
    sizes = (part.where(counted, 0.0) for part in (paths.alive, paths.alive * error.abs()))
    return torch.cat([totals, *((part[..., None] * spans).sum((0, 1)) for part in sizes)])
