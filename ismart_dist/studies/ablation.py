"""What each ingredient of the default recipe is worth: the error of the same run without it.

A removal changes a setting, leaves out a controller, or builds the network without a layer.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ..benchmarks import case as built_in
from ..benchmarks.scoring import score
from ..errors import DivergenceError
from ..training import Options, Settings, train
from ..training.controllers import batch, continuation, damping, lookahead, rate, time_step, variance

PROBLEMS: dict[str, tuple[str, dict[str, Any]]] = {
    "burgers-1d": ("burgers-1d", {}),
    "hjb-3a, d = 100": ("hjb-3a", {"dim": 100}),
    "hjb-lq, λ = 40": ("hjb-lq", {"strength": 40}),
    "manufactured 3, d = 20": ("manufactured", {"seed": 3, "dim": 20}),
    "manufactured 4, d = 150": ("manufactured", {"seed": 4, "dim": 150}),
    "qlp-2b, d = 100": ("qlp-2b", {"dim": 100}),
    "hjb-1, d = 100": ("hjb-1", {"dim": 100}),
    "burgers-200d": ("burgers-200d", {}),
    "hjb-lq, λ = 40, rate 0.05": ("hjb-lq", {"strength": 40}),
    "qlp-2b, d = 10,000": ("qlp-2b", {}),
    "unlike-lq, d = 200": ("unlike-lq", {"dim": 200}),
}
LOW, RIPPLED, STIFF, UNLIKE, WIDE, GROWING, ROUND, CARRIED, HASTY, VAST, OWN = PROBLEMS
SETTINGS: dict[str, dict[str, Any]] = {HASTY: {"optimizer.rate": 0.05}}
SETTINGS |= dict.fromkeys((UNLIKE, WIDE), {"scheme.targets": "values"})  # they test the network for values


@dataclass(frozen=True)
class Removal:
    problems: tuple[str, ...]
    keys: dict[str, Any] = field(default_factory=dict)
    options: Options = Options()
    steps: int = 1200
    """Fewer for an ingredient that acts early in a run."""


def _without(controller: type) -> Options:
    return Options(without=(controller,))


REMOVALS = {
    "targets for the gradient": Removal((OWN,), {"scheme.targets": "values"}, steps=300),
    "SOAP": Removal((UNLIKE, RIPPLED), {"optimizer.name": "adam"}),
    "stencil": Removal((LOW,), options=_without(variance.VarianceReduction)),
    "adaptive lookahead": Removal((GROWING, CARRIED), options=_without(lookahead.Lookahead), steps=200),
    "full lookahead where errors grow": Removal((VAST,), options=_without(lookahead.FullLookahead), steps=900),
    "adaptive rate": Removal((RIPPLED, CARRIED), options=_without(rate.Boost), steps=200),
    "adaptive time step": Removal((LOW,), options=_without(time_step.TimeStep)),
    "continuation": Removal((STIFF,), options=_without(continuation.Continuation)),
    "going back": Removal((STIFF, HASTY), options=_without(damping.Damping)),
    "doubling of the batch": Removal((RIPPLED,), options=_without(batch.Doubling)),
    "pooling": Removal((RIPPLED,), {"network.symmetry": False}),
    "histogram": Removal((UNLIKE, RIPPLED), options=Options(spec={"waves": 0})),
    "polynomials": Removal((UNLIKE,), options=Options(spec={"modes": 0})),
    "damping": Removal((WIDE,), options=Options(spec={"damping": 1.0})),
}


def _error(label: str, keys: dict[str, Any], options: Options = Options()) -> float:
    """The root mean square of the errors at t = 0 and T/2."""
    name, parameters = PROBLEMS[label]
    case = built_in(name, **parameters)
    try:
        errors = score(
            case, train(case.problem, Settings.from_keys(SETTINGS.get(label, {}) | keys), None, options)
        ).values()
    except DivergenceError:
        return math.inf
    return math.hypot(*errors) / len(errors) ** 0.5


def ablation(keys: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """A budget in `keys` replaces that of each removal."""
    whole: dict[tuple[str, int], float] = {}
    for ingredient, removal in REMOVALS.items():
        own = keys if keys.keys() & {"seconds", "steps"} else keys | {"steps": removal.steps}
        for label in removal.problems:
            error = whole[label, removal.steps] = whole.get((label, removal.steps)) or _error(label, own)
            without = _error(label, own | removal.keys, removal.options)
            row = {"ingredient": ingredient, "problem": label, "steps": own.get("steps")}
            yield row | {"with": error, "without": without, "ratio": without / error}
