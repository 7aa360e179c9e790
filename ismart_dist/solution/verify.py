"""The error of a network, estimated without a reference: one Newton step by Monte Carlo."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..paths.field import value_and_gradient
from ..paths.stepping import Stepping
from ..paths.streams import Key
from ..problem import Problem
from ..runtime import Grid, Stager, Threads
from ..targets.newton import Patience
from .remainder import has_remainder
from .sizing import copies, rows_at_once
from .tally import BIAS, ERROR, Tally, beyond_noise, moments, quietest
from .value import Value

MOST_WORK = 2e9
"""Steps of a path, times its coordinates with 100 more for the fixed cost: about two minutes on two cores."""
MOST_STEPS = 2048
"""A path at the training's step that has not ended after so many is given up, and its weight enters `stderr`."""
MOST_HALVINGS = 4
"""Of the time step, while its bias is the largest doubt; or half as many if the caller has fixed the paths."""
FEWEST_PROBES, PATHS_A_PROBE = 12, 16
PROBE_BATCHES, SHARED_PROBES = 4, 256
"""A remainder may lie in one step of many, so few points share at least so many batches, or so many probes."""
ROUNDING = 1e-4
"""A doubt below this share of u is not worth more work."""
MOST_DOUBT = 0.05
"""What is not noise is itself only estimated, to within a factor. Beyond this share of u, nothing is reliable."""
SMALL_REMAINDER = 2e-3
"""Of u. A larger remainder must stay below half the error that the Newton step finds, or it does not contract."""


@dataclass(frozen=True)
class Verification:
    """Each field but `paths` has one entry per point."""

    error: Any
    """The estimate of u − u_θ."""
    stderr: Any
    """Its standard error: the Monte Carlo noise, and what may be left by the time step, by a single Newton step and by
    paths that reached no end."""
    value: Any
    """The corrected value, u_θ + error."""
    bias: Any
    """The change from the last halving of the time step. `error` is extrapolated by a third of it."""
    reliable: Any
    """False where the network is too poor, the steps too long or the paths too short for the estimate to hold."""
    paths: int
    gradient: Any = None
    """The corrected ∇u as (B, d), if it was asked for."""
    gradient_stderr: Any = None


def verify(
    problem: Problem,
    network: nn.Module,
    stepping: Stepping,
    t: Tensor,
    x: Tensor,
    paths: int | None,
    key: Key,
    gradient: bool,
) -> Verification:
    """With tensors on the CPU."""
    if not len(x):
        return Verification(t, t, t, t, t > 0, 0, *[x[:, : problem.moving]] * (2 * gradient))
    stepping, columns = quietest(problem, network, stepping), problem.moving * gradient
    # The graph of a differentiated path grows with its steps.
    patience = Patience(max(Patience.lengths, (not gradient) * MOST_STEPS * stepping.refinement / stepping.count))
    bar = tqdm(desc="verify", unit=" paths", unit_scale=True, delay=5, leave=False, disable=None)
    with Stager() as stager, Threads(x.device) as threads, bar:
        for halvings in reversed(range(1 + MOST_HALVINGS // (2 if paths else 1))):
            tally = Tally(problem, network, stepping, t, x, stager, columns, patience=patience, slope_bias=True)
            if _follow(tally, key, paths, halvings > 0, threads, bar):
                break
            stepping = stepping.refined(2)
    return _result(tally, gradient)


def regret_of(
    problem: Problem, network: nn.Module, stepping: Stepping, t: Tensor, x: Tensor, paths: int, key: Key
) -> Tensor:
    """By about how much the network's policy misses the best one, in a problem that is otherwise linear in u."""
    if not problem.has_policy:
        return torch.zeros(len(t), dtype=torch.float64)
    stepping = quietest(problem, network, stepping)
    with Stager() as stager:
        tally = Tally(problem, network, stepping, t, x, stager)
        _probe(tally, paths, key)
        if not tally.stopping_gain.isfinite().any():
            return tally.remainder()[0].abs()
        for block in Grid(len(t), max(16, paths // 8), rows_at_once(problem, network, stepping)).blocks:
            tally.add(block, key)
    at_start = tally.error()[0] - moments(tally.sums[ERROR])[0] * (tally.stopping_gain <= 0)
    return tally.remainder()[0].abs() + at_start.abs()


def _probe(tally: Tally, paths: int, key: Key) -> None:
    shared = min(PROBE_BATCHES * tally.probes_at_once, SHARED_PROBES) // len(tally.t)
    for block in Grid(len(tally.t), max(FEWEST_PROBES, paths // PATHS_A_PROBE, shared), tally.probes_at_once).blocks:
        tally.add_probes(block, key)


def _follow(tally: Tally, key: Key, paths: int | None, may_halve: bool, threads: Threads, bar: tqdm) -> bool:
    """Follow `paths` from each point; or add paths until the noise is a third of the error. False to halve the step.

    Past a tenth of MOST_WORK, a noise of 0.6 times the error will do.
    """
    problem, points, stepping = tally.problem, len(tally.t), tally.stepping
    gradient, price = bool(tally.slopes.numel()), (problem.dim + 100) * (3 + stepping.substeps) / 3 / MOST_WORK
    planned = 3 * stepping.count * points * copies(problem, stepping) * (1 + 2 * gradient) * price
    more, before = paths or max(16, min(256, 4096 // points, int(1 / planned))), _cost(tally)
    while more > 0:
        batch_key = (*key, tally.paths)
        for block in Grid(points, more, rows_at_once(problem, tally.network, stepping, gradient)).blocks:
            threads.review()
            tally.add(block, batch_key)
            bar.update(block.rows)
        used, own = _cost(tally) * price, (_cost(tally) - before) * price
        pairs = tally.error(), tally.gradient_error()
        (error, noise), slopes = ([_norm(part) for part in pair] for pair in pairs)
        wanted = max(noise, error / 3, ROUNDING * tally.sizes.typical * points**0.5)
        if may_halve and used + 2 * own < 1 and tally.order_doubt * _norm(beyond_noise(*tally.bias())) > wanted:
            return False
        share = 1 / 3 if used < 0.1 else 0.6
        if paths or (noise <= share * error and slopes[1] <= share * slopes[0]):
            break
        more = min(tally.paths, int(tally.paths * (1 - used) / own))
    if has_remainder(problem):
        _probe(tally, tally.paths, key)
    return True


def _cost(tally: Tally) -> float:
    """A step of any batch costs as much as half the paths that fit it at once."""
    return tally.patience.work + tally.patience.steps * min(1024, rows_at_once(tally.problem, tally.network) / 2)


def _norm(values: Tensor) -> float:
    return float(values.nan_to_num(0.0).norm())


def _result(tally: Tally, gradient: bool) -> Verification:
    problem, value, rows = (
        tally.problem,
        Value(tally.problem, tally.network),
        rows_at_once(tally.problem, tally.network),
    )
    batches = [value_and_gradient(value, *batch) for batch in zip(tally.t.split(rows), tally.x.split(rows))]
    u, du = (torch.cat(parts).cpu() for parts in zip(*batches))
    (error, noise), remainder = tally.error(), tally.remainder()
    dropped = remainder[0].abs() + tally.unfollowed()
    doubt, size = tally.step_doubt().hypot(dropped), (u + error).abs().clamp(min=tally.sizes.typical)
    found = error.abs().clamp(min=_norm(error) / len(error) ** 0.5)
    reliable = (doubt <= MOST_DOUBT * size) & (beyond_noise(*remainder) <= found / 2 + noise + SMALL_REMAINDER * size)
    slope: list[Tensor] = []
    if gradient:
        correction, stderr = tally.gradient_error()
        length = tally.network.get_buffer("normalisation.scale")[: problem.moving].cpu() * problem.moving**0.5
        stderr = stderr.hypot(tally.order_doubt * beyond_noise(*tally.gradient_error(BIAS)))
        slope = [du[:, : problem.moving] + correction, stderr.hypot(dropped[:, None] / length)]
    return Verification(error, noise.hypot(doubt), u + error, tally.bias()[0], reliable, tally.paths, *slope)
