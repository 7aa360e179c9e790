"""Problems drawn from a seed by composing features, so that there are more kinds than anyone can tune to.

A core with a known solution (`lifts` of `profiles`, `linear`, `integrals`, `nonlinear`) gives a `Statement`. `changes`
disguises it, `places` gives it a region, and `compose` keeps it if it is fair. `trial` solves it, and `tally`
judges. The solver is reached through its documented interface alone, so that any release can be scored.

A new class of problem is a new entry of `compose.CORES`, or a new option of a choice in `profiles`. A new argument of
`Problem` is a field of `Equation`, with its rule in each change of variable; or else an entry of `classes`.
"""

from ..case import Case
from . import compose
from .classes import DrawnClass, draw_class
from .compose import Drawn

__all__ = ["Drawn", "DrawnClass", "draw", "one_case"]


def draw(seed: int) -> Drawn | DrawnClass:
    return draw_class(seed) or compose.draw(seed)


def one_case(seed: int = 0) -> Case:
    """One problem of the gauntlet."""
    drawn = draw(seed)
    return drawn.case if isinstance(drawn, DrawnClass) else Case(drawn.problem(), drawn.reference)
