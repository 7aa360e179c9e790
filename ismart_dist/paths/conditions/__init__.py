"""What ends or alters a path: a wall, a date or an obstacle. A new boundary condition goes into this folder."""

from ...problem import Problem
from .absorbing import Absorbing
from .condition import Condition, Conditions, Outcome, Segment
from .dates import Dates
from .exercise import Exercise
from .held import Held
from .reflecting import Mirror

__all__ = ["Condition", "Conditions", "Outcome", "Segment", "conditions_of", "dates_of"]


def conditions_of(problem: Problem, exercise: bool = True) -> Conditions:
    """Those of `problem`, in the order in which a path meets them. Without `exercise`, its holder never stops."""
    walls: list[Condition] = []
    if problem.absorbing is not None:
        walls.append(Absorbing(problem, problem.absorbing))
    if problem.reflection is not None:
        walls.append(Mirror(problem, problem.reflection))
    if problem.constraint is not None:
        walls.append(Held(problem.constraint.walls))
    dates = None if problem.calendar is None else Dates(problem, problem.calendar, Conditions(walls), exercise)
    if exercise and problem.obstacle is not None and problem.obstacle.always:
        return Conditions(walls, [Exercise(problem, dates)])
    return Conditions(walls, [] if dates is None else [dates])


def dates_of(problem: Problem) -> Dates:
    assert problem.calendar is not None
    return Dates(problem, problem.calendar, Conditions(conditions_of(problem).walls), True)
