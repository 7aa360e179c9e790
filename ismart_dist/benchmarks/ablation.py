"""What each ingredient of the default recipe is worth: the error of the same run without it.

Ingredients that are no setting are patched out here, so that the solver carries no switch for them.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any
from unittest.mock import patch

from torch import Tensor

from ..errors import DivergenceError
from ..networks import default, features, series
from ..networks.transport import Transport
from ..schemes.increment import Step
from ..training import Settings, pilot, train, tuned
from . import case as built_in
from .scoring import score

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
    patch: Callable[[], AbstractContextManager[Any]] = nullcontext
    steps: int = 1200
    """Fewer for an ingredient that acts early in a run."""


def _replaced(owner: Any, name: str, value: Any) -> Callable[[], AbstractContextManager[Any]]:
    return lambda: patch.object(owner, name, value)


def _silenced(layer: Any) -> Callable[[], AbstractContextManager[Any]]:
    forward = layer.forward

    def nothing(self: Any, *arguments: Any) -> Tensor:
        return 0 * forward(self, *arguments)

    return _replaced(layer, "forward", nothing)


REMOVALS = {
    "targets for the gradient": Removal((OWN,), {"scheme.targets": "values"}, steps=300),
    "relevance of the modes": Removal((OWN,), patch=_replaced(series, "RELEVANCE_PACE", 0.0), steps=300),
    "SOAP": Removal((UNLIKE, RIPPLED), {"optimizer.name": "adam"}),
    "control variate": Removal((UNLIKE,), patch=_replaced(Step, "control", lambda self, along, *rest: 0 * along)),
    "its curvature term": Removal(
        (STIFF, RIPPLED, ROUND), patch=_replaced(Step, "control", lambda self, along, *rest: along)
    ),
    "stencil": Removal((LOW,), patch=_replaced(tuned, "MOST_STENCIL_AXES", 0)),
    "adaptive lookahead": Removal(
        (GROWING, CARRIED), steps=200, patch=_replaced(tuned.TunedRecipe, "_decay", lambda _: tuned.LEAST_DECAY)
    ),
    "full lookahead where errors grow": Removal((VAST,), steps=900, patch=_replaced(tuned, "GROWTH_POWER", 0)),
    "adaptive rate": Removal((RIPPLED, CARRIED), steps=200, patch=_replaced(tuned, "BOOST", 0.0)),
    "adaptive time step": Removal((LOW,), {"scheme.nodes": pilot.NODES}),
    "steered paths": Removal((LOW, STIFF, CARRIED), patch=_replaced(Step, "_tamed", lambda *_: None)),
    "easing": Removal((STIFF,), patch=_replaced(pilot, "STIFF", float("inf"))),
    "brake": Removal((STIFF, HASTY), patch=_replaced(tuned.TunedRecipe, "_brake", lambda *_: None)),
    "doubling of the batch": Removal((RIPPLED,), patch=_replaced(tuned, "DOUBLINGS", ())),
    "pooling": Removal((RIPPLED,), {"network.symmetry": False}),
    "moved g": Removal((UNLIKE, RIPPLED), patch=_silenced(Transport)),
    "histogram": Removal((UNLIKE, RIPPLED), patch=_silenced(features.Histogram)),
    "polynomials": Removal((UNLIKE,), patch=_silenced(features.Profiles)),
    "quadratic form": Removal((UNLIKE,), patch=_silenced(features.Quadratic)),
    "smooth steps": Removal((LOW, RIPPLED), patch=_silenced(features.Steps)),
    "damping": Removal((WIDE,), patch=_replaced(default, "FULL_PACE_UP_TO", 10**7)),
    "aimed projections": Removal((UNLIKE,), patch=_replaced(features.Ridges, "aim", lambda *_: None)),
}


def _error(label: str, keys: dict[str, Any]) -> float:
    """The root mean square of the errors at t = 0 and T/2."""
    name, parameters = PROBLEMS[label]
    case = built_in(name, **parameters)
    try:
        errors = score(case, train(case.problem, Settings.from_keys(SETTINGS.get(label, {}) | keys))).values()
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
            with removal.patch():
                without = _error(label, own | removal.keys)
            row = {"ingredient": ingredient, "problem": label, "steps": own.get("steps")}
            yield row | {"with": error, "without": without, "ratio": without / error}
