"""Nests: lists, tuples and dicts, with leaves of one `kind` that matter.

Each step of a path walks through several. Torch's general `tree_map` would take a fifth of a run for that.
"""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def mapped(kind: type[T], nest: Any, change: Callable[[T], Any]) -> Any:
    """A named tuple keeps its type."""
    if isinstance(nest, kind):
        return change(nest)
    if isinstance(nest, (tuple, list)):
        parts = [mapped(kind, part, change) for part in nest]
        return parts if isinstance(nest, list) else getattr(nest, "_make", tuple)(parts)
    return {name: mapped(kind, part, change) for name, part in nest.items()} if isinstance(nest, dict) else nest


def leaves(kind: type[T], nest: Any) -> list[T]:
    found: list[T] = []
    mapped(kind, nest, found.append)
    return found


def all_leaves(nest: Any) -> list[Any]:
    """Of every kind, in the order in which `mapped` meets them."""
    found = []
    for part in nest.values() if isinstance(nest, dict) else nest:
        if isinstance(part, (tuple, list, dict)):
            found += all_leaves(part)
        else:
            found.append(part)
    return found
