"""The further operators that become statements: those that pick entries, by an index or as the largest."""

import math

import torch

from .loops import Array, Buffer, Index, held
from .rules import Named, Rules, Shape, viewed

EXTREMES = {"max": 1, "amax": 1, "argmax": 1, "min": -1, "amin": -1, "argmin": -1}
"""Each is the maximum of its argument times this sign."""


def _indexed(array: Array, axis: int, index: Array, shape: Shape) -> Array | None:
    """Of `shape`: the entries of `array` whose place along `axis` is given by `index`."""
    if not shape or len(array.shape) != len(shape) or not all(isinstance(one.source, Buffer) for one in (array, index)):
        return None
    strides = list(array.layout.stride())
    stride, strides[axis] = strides[axis], 0
    layout = array.layout.as_strided(shape, strides, array.layout.storage_offset())
    return Array(array.source, layout, Index(index, stride, array.shape[axis]))


def _spread_index(named: Named, axes: int) -> Named:
    """With a list of places along one axis as an index for all entries."""
    source, layout, _ = named["index"]
    layout = layout.reshape(-1)[(..., *[None] * (axes - 1))].movedim(0, named["dim"])
    return named | {"index": Array(source, layout)}


def _only_index(named: Named) -> tuple[int, Array] | None:
    """The axis and the places of x[..., places, ...], if it has one list of whole numbers and no other index."""
    (axis, index), *others = ((axis, index) for axis, index in enumerate(named["indices"]) if index is not None)
    return (axis, index) if not others and index.dtype == torch.int64 and len(index.shape) == 1 else None


def _counting(shape: Shape, axis: int, dtype: torch.dtype) -> Array:
    """0, 1, 2, … along `axis`."""
    places = held(torch.arange(shape[axis], dtype=dtype, device="cpu"))
    return viewed(places, lambda layout: layout[(..., *[None] * (len(shape) - 1))].movedim(0, axis))


class AllRules(Rules):
    def _rule_gather(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        picked = _indexed(named["self"], named["dim"], named["index"], shape)
        return picked and self.copy(picked, self.schedule.fresh(shape, dtype))

    def _rule_index_select(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        return self._rule_gather(shape, dtype, _spread_index(named, len(shape))) if shape else None

    def _rule_scatter_add(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        """Torch would leave out the terms beyond a smaller index."""
        return self._scattered(shape, dtype, named) if named["index"].shape == named["src"].shape else None

    def _scattered(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        terms, sums = named["src"], self.schedule.fresh(shape, dtype)
        if not math.prod(terms.shape):
            return None
        if (target := _indexed(sums, named["dim"], named["index"], terms.shape)) is None:
            return None
        self.schedule.assign(target, terms.shape, "{self}", {"self": (terms, dtype)})
        return sums if named["self"].source == 0 else self._computed(shape, dtype, "{a} + {b}", a=named["self"], b=sums)

    def _rule_index_add(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        if named["alpha"] != 1 or not shape:
            return None
        return self._scattered(shape, dtype, _spread_index(named, len(shape)) | {"src": named["source"]})

    def _from_either_end(self, index: Array, length: int) -> Array:
        return self._computed(index.shape, index.dtype, f"{{i}} < 0 ? {{i}} + {length} : {{i}}", i=index)

    def _rule_index(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        if (found := _only_index(named)) is None:
            return None
        index = self._from_either_end(found[1], named["self"].shape[found[0]])
        return self._rule_index_select(shape, dtype, named | {"dim": found[0], "index": index})

    def _rule_index_put(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        """As the derivative of an index takes it."""
        if not named["accumulate"] or dtype == torch.bool or (found := _only_index(named)) is None:
            return None
        axis, index = found[0], self._from_either_end(found[1], shape[found[0]])
        terms = viewed(named["values"], lambda layout: layout.expand(*shape[:axis], *index.shape, *shape[axis + 1 :]))
        return self._rule_index_add(shape, dtype, named | {"dim": axis, "index": index, "source": terms, "alpha": 1})

    def _rule_flip(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        if len(named["dims"]) != 1 or not shape:
            return None
        index = held(torch.arange(shape[axis := named["dims"][0]], device="cpu").flip(0))
        return self._rule_index_select(shape, dtype, named | {"dim": axis, "index": index})

    def _rule_scatter(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        """Of one entry along the axis, as the derivative of a maximum takes it."""
        index, axis, value = named["index"], named["dim"] % max(1, len(shape)), named.get("src", named.get("value"))
        single = tuple(1 if own == axis else length for own, length in enumerate(shape))
        if named.get("reduce") or not shape or not index.shape == single == getattr(value, "shape", single):
            return None
        places = {"at": (self._computed(single, torch.float64, "{i}", i=index), torch.float64)}
        places["place"] = _counting(shape, axis, torch.float64), torch.float64
        return self._computed(shape, dtype, "{place} == {at} ? {new} : {old}", new=value, old=named["self"], **places)

    def _rule_any(self, shape: Shape, dtype: torch.dtype, named: Named, test: str = "!=") -> Array | None:
        array, axis = named["self"], named.get("dim")
        if dtype != torch.bool or not isinstance(axis, int) or not array.shape or not math.prod(array.shape):
            return None
        over, own = [axis % len(array.shape)], (array, array.dtype)
        count = self._computed(array.shape, torch.float32, f"({{x}} {test} 0)", over, x=own)
        count = viewed(count, lambda layout: layout.view(shape))
        return self._computed(shape, dtype, f"{{count}} {test} 0", count=(count, torch.float32))

    def _rule_all(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        return self._rule_any(shape, dtype, named, "==")

    def extreme(self, name: str, named: Named) -> Array | tuple[Array, Array] | None:
        """For one of the `EXTREMES`: the value, the first place that has it, or both, as its name says."""
        array, axes = named["self"], named.get("dim")
        if not (array.dtype.is_floating_point and array.shape and math.prod(array.shape)) or axes in (None, []):
            return None
        over = [axis % len(array.shape) for axis in ([axes] if isinstance(axes, int) else axes)]
        value = self._largest(array, over, EXTREMES[name])

        def shaped(part: Array) -> Array:
            return part if named["keepdim"] else viewed(part, lambda layout: layout.squeeze(over))

        if name in ("amax", "amin"):
            return shaped(value)
        text, places = (
            "{x} == {value} | {x} != {x} ? -{place} : -INFINITY",
            _counting(array.shape, over[0], array.dtype),
        )
        first = self._computed(array.shape, array.dtype, text, over, True, x=array, value=value, place=places)
        place = shaped(self._computed(first.shape, torch.int64, "-{first}", first=first))
        return place if name.startswith("arg") else (shaped(value), place)

    def _largest(self, array: Array, over: list[int], sign: int) -> Array:
        """A loop's own maximum passes over a NaN, so the sum of those is added."""
        shape, dtype, minus = array.shape, array.dtype, "-" * (sign < 0)
        largest = self._computed(shape, dtype, minus + "{x}", over, True, x=array)
        undefined = self._computed(shape, dtype, "({x} != {x} ? {x} : 0)", over, x=array)
        return self._computed(largest.shape, dtype, minus + "{a} + {b}", a=largest, b=undefined)

    def _rule_logsumexp(self, shape: Shape, dtype: torch.dtype, named: Named) -> Array | None:
        array = named["self"]
        if array.dtype != dtype or not array.shape or not math.prod(array.shape) or not named["dim"]:
            return None
        over = [axis % len(array.shape) for axis in named["dim"]]
        peak = self._largest(array, over, 1)
        peak = self._computed(peak.shape, dtype, "exact(fabs, {x}) == INFINITY ? 0 : {x}", x=peak)
        total = self._computed(array.shape, dtype, "exponential({x} - {peak})", over, x=array, peak=peak)
        result = self._computed(peak.shape, dtype, "m_log({total}) + {peak}", total=total, peak=peak)
        return viewed(result, lambda layout: layout.view(shape))
