"""The errors that the package raises on purpose. Each message names a cause and a remedy."""

import difflib
from collections.abc import Iterable


class IsmartError(Exception):
    """Base class. The command line prints these without a traceback, and exits with `exit_code`."""

    exit_code = 2


class ProblemError(IsmartError, ValueError):
    """The equation, its region or its domain cannot be used as given."""


class InputError(IsmartError, ValueError):
    """A setting, a file or a query point cannot be used as given."""


class StorageError(IsmartError, OSError):
    """A run folder, checkpoint or solution cannot be read or written."""


class DivergenceError(IsmartError, ArithmeticError):
    """Training left the range of finite numbers."""

    exit_code = 3


class RankLost(IsmartError, RuntimeError):
    """Another rank died or stopped answering."""

    exit_code = 4


class Interrupted(IsmartError):
    """A scheduler's signal stopped the run after a checkpoint; the same call resumes it."""

    exit_code = 75


class IsmartWarning(UserWarning):
    """A result that should not be taken at face value."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that points to the nearest of `choices`, or lists them all."""
    choices = list(choices)
    close = difflib.get_close_matches(word, choices, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(choices)}."
