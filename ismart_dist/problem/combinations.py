"""The arguments of a `Problem` that cannot go together."""

from collections.abc import Mapping
from typing import Any

from ..errors import ProblemError
from .constraint import Constrained
from .reflection import Reflecting

EXCLUDED = {
    "components": {
        "control": "several values have no one best control",
        "stopping": "several values have no one best time to stop",
        "events": "an event takes one value",
        "population": "its statistics take one value",
        "ergodic": "each component would have an average of its own",
    },
    "population": {
        "stopping": "its agents would leave",
        "events": "its paths do not stop on dates",
        "parameters": "each member would have a population of its own",
        "regimes": "its initial region gives no regime",
    },
}
"""For an argument, those that it excludes, with the reasons."""


def check_combination(name: str, arguments: Mapping[str, Any]) -> None:
    for other, reason in EXCLUDED[name].items():
        if arguments[other]:
            raise ProblemError(f"`{name}` cannot go with `{other}`, since {reason}. Leave one of them out.")
    if name == "population" and arguments["horizon"] is None:
        raise ProblemError("A `population` needs a `horizon`, from whose start it evolves. Give one.")
    wall = arguments["boundary"]
    has_parts = isinstance(wall, list | tuple) and any(isinstance(part, list | tuple) for part in wall)
    has_flux = isinstance(wall, Reflecting) and (callable(wall.flux) or wall.flux != 0)
    if name == "components" and (has_parts or has_flux or isinstance(wall, Constrained)):
        raise ProblemError("A system takes Dirichlet data (B, m) as its `boundary`, or Reflecting() with no flux.")
