"""A solution may be called by a function of another problem, such as its source."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_following = ContextVar("following paths", default=False)


@contextmanager
def following_paths(on: bool = True) -> Iterator[None]:
    """Inside, a query comes from a problem's function and not from the user, so it is not checked.

    Some paths always stray far, with little weight. And a check of values would keep a step from being replayed.
    """
    token = _following.set(on)
    try:
        yield
    finally:
        _following.reset(token)


def is_nested() -> bool:
    return _following.get()
