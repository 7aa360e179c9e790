"""Fingerprints, by which a changed problem is told from the same one.

A fingerprint holds every argument of the problem's constructor, and every field within those, found by walking them:
a new feature needs nothing here. A field at its default is left out, so that one added later changes no stored run.
Functions are described by marks.py.
"""

import dataclasses
import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .functions import Coefficient, Composed
from .marks import are_close, is_same_function, marks_of, numbers_of
from .probing import Places, signed_sum
from .regions import Shape
from .tracing.watch import Reads

Fingerprint = dict[str, Any]
Fields = dict[str, Any]
"""By a path such as "control.maximise": a text, or numbers as `numbers_of` gives them."""
SAMPLED_NUMBERS = 2**17


def declared_fields(kind: type, arguments: Mapping[str, Any], dim: int) -> Fields:
    """Of the `arguments` of the constructor of `kind`."""
    fields: Fields = {}
    for name, parameter in inspect.signature(kind).parameters.items():
        if name in arguments and not name.startswith("_"):
            fields |= _walk(name, arguments[name], parameter.default, dim)
    return fields


def _walk(path: str, value: Any, default: Any, dim: int) -> Iterator[tuple[str, Any]]:
    if value is default or (isinstance(value, bool | int | float | str | np.generic) and value == default):
        return
    if isinstance(value, Shape):
        yield from _walk_shape(path, value, dim)
    elif callable(value):
        yield path, None if isinstance(value, Coefficient) else _Function(value)
    elif dataclasses.is_dataclass(value):
        yield path, type(value).__name__
        for field in dataclasses.fields(value):
            yield from _walk(f"{path}.{field.name}", getattr(value, field.name), field.default, dim)
    elif isinstance(value, Mapping):
        yield path, ", ".join(map(str, value))
        for key, part in value.items():
            yield from _walk(f"{path}.{key}", part, None, dim)
    elif (array := _as_array(value)) is not None:
        yield path, numbers_of(array)
    elif isinstance(value, list | tuple):
        for index, part in enumerate(value):
            yield from _walk(f"{path}[{index}]", part, inspect.Parameter.empty, dim)
    else:
        yield path, repr(value) if value is None or isinstance(value, str) else _Function(value)


def _walk_shape(path: str, shape: Any, dim: int) -> Iterator[tuple[str, Any]]:
    """A shape keeps each argument of its constructor under the same name, or under that name made private."""
    # All that is known of the user's own is its law.
    if shape.is_known_by_law or not type(shape).__module__.startswith(str(__package__)):
        points = shape.sample(max(1, min(4096, SAMPLED_NUMBERS // dim)), dim, dtype=torch.float64)
        yield path, numbers_of(signed_sum(points))
        return
    yield path, type(shape).__name__
    for name in inspect.signature(type(shape)).parameters:
        value = vars(shape).get(f"_{name}", vars(shape).get(name))
        if name in shape.vectors and isinstance(value, Tensor):
            value = _shortest(value)
        if not isinstance(value, Coefficient):
            yield from _walk(f"{path}.{name}", value, None, dim)


def _as_array(value: Any) -> Tensor | None:
    if isinstance(value, Tensor):
        return value.detach().cpu()
    try:
        return None if value is None or isinstance(value, str) else torch.from_numpy(np.array(value, float))
    except (TypeError, ValueError):
        return None


def _shortest(value: Tensor) -> Tensor:
    """One number for a vector whose entries are all alike."""
    return value[0] if value.ndim == 1 and bool((value == value[0]).all()) else value


class _Function:
    """A function or an object of the user's. Unless it proves to be a `Coefficient`, it is known by what it reads."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def numbers(self) -> list[Any]:
        arrays = (_as_array(value) for _, value, _ in Reads(self.value).found)
        return [pair for array in arrays if array is not None for pair in numbers_of(array)]


def identify(fields: Fields, coefficients: Sequence[Coefficient], places: Places) -> Fingerprint:
    """`coefficients` are frozen. Each stands in for the field of its name, however that was spelt."""
    own = {part.name: part for part in coefficients if not isinstance(part.function, Composed)}
    fields = {
        path: value.numbers() if isinstance(value, _Function) else value
        for path, value in fields.items()
        if path not in own or isinstance(value, str)
    }
    for name, part in own.items():
        if part.function is None and not part.is_zero:
            fields[name] = numbers_of(_shortest(part.value))
    functions = {name: marks_of(part, places) for name, part in own.items() if part.function is not None}
    return {"fields": fields, "functions": functions, "torch": str(torch.__version__).partition("+")[0]}


def changed_parts(stored: Fingerprint, given: Fingerprint) -> list[str]:
    """The parts that differ by more than the rounding of another machine explains."""
    ours, theirs = stored["fields"], given["fields"]
    changed = [path for path in ours | theirs if not _is_same_field(ours.get(path), theirs.get(path))]
    if not changed:  # else functions may have been read at other places
        ours, theirs, release = stored["functions"], given["functions"], stored["torch"] == given["torch"]
        changed = [
            name
            for name in ours | theirs
            if name not in ours or name not in theirs or not is_same_function(ours[name], theirs[name], release)
        ]
    return [path for path in changed if not any(path.startswith(f"{other}.") for other in changed)]


def _is_same_field(first: Any, second: Any) -> bool:
    return are_close(first, second) if isinstance(first, list) and isinstance(second, list) else first == second
