"""Noticing that a function which could not be traced has changed."""

import argparse
import functools
import hashlib
import sys
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..capture import is_users_file, is_users_function

Arguments = Mapping[str, Tensor]
MOST_OBJECTS = 20_000
"""That are looked at for one function, so that a look stays far cheaper than a solve."""
TOLERANCE = 1e-6
"""For another number of threads, or another machine."""
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)
_NAMESPACES = (types.SimpleNamespace, argparse.Namespace, nn.Module)


class Reads:
    """The numbers, strings and arrays that a function can reach from its code, each under a readable path.

    Those that are `shared` lie beyond a class or a module, so that no copy of the function owns them.
    """

    def __init__(self, function: Any) -> None:
        self.found: list[tuple[str, Any, bool]] = []
        """A path, its value, and whether that is shared."""
        self._names: set[str] = set()
        seen: set[int] = set()
        holders: list[tuple[Any, set[str]]] = []
        queue = [("", function, False)]
        while queue and len(seen) < MOST_OBJECTS:
            path, value, shared = queue.pop()
            if isinstance(value, (*_PLAIN, Tensor, np.ndarray)):
                self.found.append((path, value, shared))
            elif id(value) not in seen:
                seen.add(id(value))
                if isinstance(value, type | types.ModuleType):
                    holders += [(part, set()) for part in getattr(value, "__mro__", [value]) if _is_users(part)]
                else:
                    queue += [(path + step, part, shared) for step, part in self._parts(value)]
            for holder, done in holders if not queue else ():  # of these, only what some code names
                for name in sorted((self._names | {"__call__", "forward"}) & vars(holder).keys() - done):
                    queue.append((f"{holder.__name__}.{name}", vars(holder)[name], True))
                    done.add(name)

    def _parts(self, value: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(value, types.FunctionType):
            if is_users_function(value):
                yield from self._of_function(value)
        elif isinstance(value, functools.partial):
            yield from (("", part) for part in (value.func, value.args, value.keywords))
        elif isinstance(value, types.MethodType):
            yield from (("", part) for part in (value.__func__, value.__self__))
        elif isinstance(value, staticmethod | classmethod | property):
            yield "", value.fget if isinstance(value, property) else value.__func__
        elif isinstance(value, dict):
            yield from ((f"[{key!r}]" if isinstance(key, _PLAIN) else "[…]", part) for key, part in value.items())
        elif isinstance(value, list | tuple):
            yield from ((f"[{index}]", part) for index, part in enumerate(value[:MOST_OBJECTS]))
        elif isinstance(value, _NAMESPACES) or _is_users(type(value)):
            yield "", type(value)
            yield from ((f".{name}", part) for name, part in getattr(value, "__dict__", {}).items())

    def _of_function(self, function: types.FunctionType) -> Iterator[tuple[str, Any]]:
        codes = [function.__code__]
        for code in codes:
            codes += [part for part in code.co_consts if isinstance(part, types.CodeType)]
            self._names.update(code.co_names)
            self._names.update(part for part in code.co_consts if isinstance(part, str))  # for getattr
            self.found += [("", part, False) for part in code.co_consts if isinstance(part, int | float)]
        names = sorted({name for code in codes for name in code.co_names} & function.__globals__.keys())
        yield from ((f" {name}", function.__globals__[name]) for name in names)
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
            with suppress(ValueError):  # an empty cell
                yield f" {name}", cell.cell_contents
        yield from ((" defaults", part) for part in (function.__defaults__, function.__kwdefaults__))


def _is_users(holder: type | types.ModuleType) -> bool:
    module = holder if isinstance(holder, types.ModuleType) else sys.modules.get(holder.__module__)
    if module is None or module.__name__ == "__main__":
        return True
    file = getattr(module, "__file__", None)
    return is_users_file(module.__name__, file) if file else module.__name__ not in sys.builtin_module_names


def _digest(value: Any) -> str:
    if isinstance(value, Tensor):
        value = value.detach().cpu().to_dense().flatten().contiguous().view(torch.uint8).numpy()
    return hashlib.sha1(value.tobytes()).hexdigest() if isinstance(value, np.ndarray) else repr(value)


class Watch:
    """Keeps what a function reads and does not own, and its values at fixed points for what `Reads` cannot see."""

    def __init__(self, function: Any, owns: bool, call: Any = None, points: Sequence[Arguments] = ()) -> None:
        """If the function `owns` what it captured, only what it shares can change. `call` takes one of the `points`."""
        self._function, self._owns, self._call, self._points = function, owns, call, points
        before, first, second = self._state(), read(call, points), read(call, points)
        after = self._state()
        # What it changes itself, such as a count of its calls, or a random value, tells nothing.
        self._own = {_root(path) for path in before.keys() | after.keys() if before.get(path) != after.get(path)}
        self._kept, self._values = after, first if agree(first, second) else None

    def _state(self) -> dict[str, str]:
        state: dict[str, str] = {}
        for path, value, shared in Reads(self._function).found:
            if shared or not self._owns:
                state[path] = state.get(path, "") + _digest(value)
        return state

    def change(self) -> str | None:
        """What has changed, if anything has."""
        now = self._state()
        for path in self._kept | now:
            if self._kept.get(path) != now.get(path) and _root(path) not in self._own:
                return f"`{path.split()[-1] if path else 'a number'}`"
        return None if self._values is None or agree(self._values, read(self._call, self._points)) else "something"


def _root(path: str) -> str:
    return path.partition("[")[0]


def read(call: Callable[[Arguments], Tensor], points: Sequence[Arguments]) -> list[Tensor | None]:
    """The values at each set of points; None where the function is not defined."""
    found: list[Tensor | None] = [None] * len(points)
    for index, arguments in enumerate(points):
        with suppress(Exception):
            found[index] = call(arguments).nan_to_num(0, 0, 0)
    return found


def agree(before: Sequence[Tensor | None], now: Sequence[Tensor | None]) -> bool:
    def same(first: Tensor | None, second: Tensor | None) -> bool:
        if first is None or second is None or first.shape != second.shape:
            return first is second
        return bool((first - second).abs().max() <= TOLERANCE * first.abs().max())

    return all(map(same, before, now))
