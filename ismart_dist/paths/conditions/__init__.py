"""What ends or alters a path: a wall, a date or an obstacle. A new boundary condition goes into this folder."""

from ...problem import Problem
from .absorbing import Absorbing
from .condition import Condition, Conditions, Outcome, Segment
from .dates import Dates
from .exercise import Exercise
from .reflecting import Mirror

__all__ = ["Condition", "Conditions", "Outcome", "Segment", "conditions_of"]


def conditions_of(problem: Problem, exercise: bool = True) -> Conditions:
    """Those of `problem`, in the order in which a path meets them. Without `exercise`, its holder never stops."""
    parts: list[Condition] = []
    if problem.walls is not None:
        wall = problem.reflection
        parts.append(Absorbing(problem, problem.walls) if wall is None else Mirror(problem.walls, wall))
    dates = None
    if (calendar := problem.calendar) is not None:
        dates = Dates(calendar, calendar.rules if exercise else calendar.events[::-1])
    if exercise and problem.obstacle is not None and problem.obstacle.always:
        parts.append(Exercise(problem, dates))
    elif dates is not None:
        parts.append(dates)
    return Conditions(parts)
