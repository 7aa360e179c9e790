"""The arguments of an operator: lists, tuples and dicts, with leaves of one `kind` that matter."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def mapped(kind: type[T], nest: Any, change: Callable[[T], Any]) -> Any:
    """Several times as fast as torch's general `tree_map`. Tuples come back as lists."""
    if isinstance(nest, kind):
        return change(nest)
    if isinstance(nest, dict):
        return {name: mapped(kind, part, change) for name, part in nest.items()}
    return [mapped(kind, part, change) for part in nest] if isinstance(nest, list | tuple) else nest


def leaves(kind: type[T], nest: Any) -> list[T]:
    found: list[T] = []
    mapped(kind, nest, found.append)
    return found
