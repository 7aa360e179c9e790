"""The control of a path that is not steered, which trial paths take and towards which a wild control is tamed.

The centre of the bounds may ruin every path, as when it consumes all wealth within a year. The units that such paths
show would leave the network no digits for u. So the best constant control takes its place, if it saves
more than the cost differs from path to path.
"""

import contextlib
from functools import cache, partial

import torch
from torch import Tensor

from ..paths.integrator import Passage, advance
from ..paths.stepping import NODES
from ..problem.functions import watch_values
from .pilot import MOST_STEPS, Pilot, typical
from .time_scales import drift_rate

FEW_PATHS = 16
TRIAL_STEPS, STEPS = 4, 14
"""Of the search: those that show whether it is worthwhile, and then all."""
MARGIN = 0.01
"""The control stays this share of its first distance from a bound, since the search for the best one starts there."""


@watch_values(False)  # the search may try controls that no path takes
def best_rest(pilot: Pilot) -> tuple[float, ...]:
    """Empty if the centre will do, or if no constant control can be valued without a network."""
    problem, law = pilot.problem, pilot.problem.control
    if law is None or law.is_restricted or law.admissible.choices is not None or problem.ergodic:
        return ()
    if problem.source.uses("du") or problem.source.degree("u") > 1:
        return ()
    if problem.has_breaks or problem.jumps or problem.population or problem.labels:
        return ()
    few = pilot.few(FEW_PATHS, 2)
    if not (span := _span(few)):
        return ()
    needed = max(NODES, span * drift_rate(few, few.t, few.x))
    step = span / needed

    def costs(paths: Pilot, nodes: int, a: Tensor) -> Tensor:
        t, noise, action = 0 * paths.t, paths.streams.fork(12), a.expand(len(paths.t), -1)
        whole = Passage(paths.x, t, t + 1)
        for k in range(nodes):
            whole = whole.then(advance(problem, t + k * step, t + (k + 1) * step, whole.x, noise, action)[0])
        return law.sign * (whole.gain + whole.discount * pilot.guess(t, whole.x))

    def objective(nodes: int, a: Tensor) -> Tensor:
        each = costs(few, nodes, a).nan_to_num(0, 0, 0)
        return (each / (each.detach().abs() + typical(each.detach(), 0.5))).sum()[None]  # no wild path decides

    with contextlib.suppress(RuntimeError):  # the problem's functions need no slope in x
        centre, others = law.centre(few.x[:1]), pilot.again(2)  # so few paths may show a gain that is only their luck
        at_centre = cache(lambda nodes: costs(others, nodes, centre).nan_to_num(torch.inf, torch.inf))
        # Over a part of the span, a control may look best that spends all there is.
        for steps, nodes in ((TRIAL_STEPS, NODES), (STEPS, min(MOST_STEPS, int(needed)))):
            found = law.minimiser.locate(partial(objective, nodes), few.x[:1], False, steps=steps).lerp(centre, MARGIN)
            first, cost = at_centre(nodes), costs(others, nodes, found)
            if not (cost.mean() < first.mean() and (first - cost).median() > typical(cost - cost.median(), 0.5)):
                return ()
        return tuple(found[0].tolist())
    return ()


def _span(pilot: Pilot) -> float:
    """The horizon, or the time of the discount. Else zero."""
    problem, t, x = pilot.problem, pilot.t, pilot.x
    discount = typical(problem.f(t, x, t * 0 + 1, None) - problem.f(t, x, t * 0, None), 0.5)
    return problem.horizon or (1 / discount if discount else 0.0)
