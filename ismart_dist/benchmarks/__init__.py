"""Built-in problems with their references."""

import inspect
from collections.abc import Callable
from typing import Any

from ..errors import InputError, suggestion
from ..problem import Origin, Problem
from ..training.settings import checked
from . import (
    chains,
    contracts,
    control,
    coupled,
    dated,
    desk,
    ergodic,
    fields,
    gauntlet,
    hard,
    media,
    paper,
    posed,
    reflecting,
    rugged,
    standard,
    steering,
    stopped,
    switching,
    systems,
    textbook,
    unlike,
    walled,
)
from .case import Case
from .manufactured import manufactured

__all__ = ["CATALOGUE", "Case", "build", "case", "parameters_of"]

CATALOGUE: dict[str, Callable[..., Case]] = {
    **paper.CASES,
    **standard.CASES,  # type: ignore[dict-item]
    **stopped.CASES,  # type: ignore[dict-item]
    **chains.CASES,  # type: ignore[dict-item]
    **unlike.CASES,
    **coupled.CASES,
    **contracts.CASES,
    **control.CASES,
    **reflecting.CASES,
    **hard.CASES,
    **textbook.CASES,
    **steering.CASES,
    **desk.CASES,
    **media.CASES,
    **dated.CASES,
    **posed.CASES,
    **walled.CASES,
    **ergodic.CASES,
    **systems.CASES,
    **switching.CASES,
    **fields.CASES,
    "committor-rugged": rugged.committor_rugged,
    "manufactured": manufactured,
    "gauntlet": gauntlet.one_case,
}


def parameters_of(name: str) -> dict[str, Any]:
    """What `--set problem.KEY=VALUE` may change, with the defaults."""
    return {key: p.default for key, p in inspect.signature(CATALOGUE[name]).parameters.items()}


def case(name: str, /, **parameters: Any) -> Case:
    if name not in CATALOGUE:
        raise InputError(f"There is no built-in problem {name!r}. {suggestion(name, CATALOGUE)} See `ismart list`.")
    defaults = parameters_of(name)
    for key, value in parameters.items():
        if key not in defaults:
            raise InputError(f"{name} has no parameter `problem.{key}`. It takes: {', '.join(defaults) or 'none'}.")
        least = 0 if defaults[key] == 0 else 1 if key == "dim" else 1e-300
        most = 1000 if (name, key) == ("manufactured", "dim") else 1e7 if key == "dim" else 1e18
        parameters[key] = checked(f"problem.{key}", value, type(defaults[key]), least, most)
    built = CATALOGUE[name](**parameters)
    built.problem.origin = Origin(name, parameters)
    return built


def build(name: str, /, **parameters: Any) -> Problem:
    """A built-in problem, such as build("hjb-2a", dim=10_000)."""
    return case(name, **parameters).problem
