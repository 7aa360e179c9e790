"""Random numbers as a hash of the row, the purpose and a count: one draw for a whole batch, and no state on the host.

So a round of paths is a pure function of its rows' keys, and a GPU can replay it as one graph. The hash is SplitMix64
(Steele, Lea and Flood, 2014). A CPU draws faster from the generators of streams.py, and takes these numbers only for
random jumps, so that a step with those can be staged.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ..problem import Problem
from ..problem.jumps import JumpLaw
from ..runtime import devices
from ..runtime.private import DispatchMode, without_modes
from .streams import Key, Streams

_GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64))
BITS = 23
"""Of a uniform number: the most whose midpoints float32 holds. Normals then lie within ±5.3."""
PROBED_ROWS = 7
"""A prime, so that a draw with one row for each path is told from any other."""
_served: WeakKeyDictionary[JumpLaw, bool] = WeakKeyDictionary()


def is_used_on(device: torch.device) -> bool:
    return devices.is_gpu(device) or device.type == "meta"


def _mixed(state: Tensor) -> Tensor:
    """Products wrap around, and the mask makes the shift a logical one. The last round changes no bit that is used."""
    for shift, factor in _ROUNDS:
        state = (state ^ ((state >> shift) & (2 ** (64 - shift) - 1))) * factor
    return state


def row_keys(key: Key, rows: Tensor) -> Tensor:
    """For the rows of the global batch with these numbers."""
    return rows + int(np.random.SeedSequence([len(key), *key]).generate_state(1, np.uint64)[0] >> 2)


def keys_from(streams: Streams) -> Tensor:
    """One for each row of other streams, from two of its uniform numbers."""
    high, low = (streams.uniform(2) * 2**BITS).long().unbind(1)
    return high * 2**BITS + low


def _probe() -> "KeyedStreams":
    return KeyedStreams(torch.arange(PROBED_ROWS), torch.empty(0, dtype=torch.float64))


def can_serve(problem: Problem) -> bool:
    """Whether keyed numbers can stand in for all that the problem's region and jumps draw from their generator."""
    streams = _probe()
    try:
        streams.each(problem.region.draw, streams.blank(problem.dim))
    except NotImplementedError:
        return False
    return problem.jumps is None or serves_jumps(problem)


def serves_jumps(problem: Problem) -> bool:
    """Likewise for its jumps alone. A random kind must take some of those numbers, not only the generator's seed."""
    law = problem.jumps
    assert law is not None
    if law not in _served:
        with without_modes(), torch.device("cpu"):
            x, served = problem.region.sample(PROBED_ROWS, problem.dim, dtype=torch.float64), []
            with suppress(NotImplementedError):
                for kind in law.kinds:
                    (streams := _probe()).each(kind.draw, x.new_zeros(len(x)), x)
                    served.append(bool(streams.drawn) or not kind.is_random)
        _served[law] = sum(served) == len(law.kinds)
    return _served[law]


class KeyedStreams(Streams):
    is_pure = True

    def __init__(self, keys: Tensor, template: Tensor) -> None:
        self.template, self.sizes = template, [len(keys)]
        self._keys, self.drawn = _mixed(keys * _GOLDEN), 0

    def fork(self, purpose: int) -> "KeyedStreams":
        return KeyedStreams(self._keys + (purpose + 1), self.template)

    def each(self, draw: Callable[..., Tensor], *rows: Tensor) -> Tensor:
        """`draw` gets a generator, but its numbers come from these streams. See `can_serve`."""
        return self.pooled(1, draw, *rows)

    def pooled(self, count: int, draw: Callable[..., Tensor], *rows: Tensor) -> Tensor:
        """An even `count` comes in antithetic pairs, whose mean is exact for what is linear in a normal number."""
        device = self.template.device
        with _Serving(self, count):
            return draw(*rows, None if device.type == "meta" else torch.Generator(device))

    def uniform(self, columns: int) -> Tensor:
        counts = torch.arange(self.drawn + 1, self.drawn + 1 + columns, device=self._keys.device)
        self.drawn += columns
        bits = (_mixed(self._keys[:, None] + counts * _GOLDEN) >> (64 - BITS)) & (2**BITS - 1)
        return (bits.to(self.template.dtype) + 0.5) / 2**BITS

    def normal(self, columns: int) -> Tensor:
        return torch.erfinv(2 * self.uniform(columns) - 1) * 2**0.5


class _Serving(DispatchMode):
    """Inside, torch's common random operators take their numbers from keyed streams, by the inverse of their laws."""

    def __init__(self, streams: KeyedStreams, count: int) -> None:
        super().__init__()
        self.streams, self.count = streams, count

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded not in func.tags:
            return func(*args, **kwargs)
        name = func.overloadpacket.__name__
        if name in ("rand", "randn", "randint"):  # these take a shape
            shape, numbers = args[-1], args[:-1]
            dtype = kwargs.get("dtype") or (torch.int64 if name == "randint" else torch.get_default_dtype())
        elif name == "normal":
            numbers = (*args, 1.0)[:2]
            tensors = [part for part in numbers if isinstance(part, Tensor)]
            shape = torch.broadcast_shapes(*(part.shape for part in tensors)) if tensors else args[2]
            dtype = tensors[0].dtype if tensors else kwargs.get("dtype") or torch.get_default_dtype()
        else:  # these take a tensor, which only `bernoulli` reads
            shape, numbers, dtype = args[0].shape, args[name != "bernoulli" :], kwargs.get("dtype") or args[0].dtype
        rows, law = self.streams.sizes[0], _LAWS.get(name.removesuffix("_like").rstrip("_"))
        if law is None or not shape or shape[0] % rows:
            raise NotImplementedError(f"{name} of shape {tuple(shape)} has no keyed form")
        is_paired = self.count % 2 == 0 and shape[0] == rows * self.count
        uniform = self.streams.uniform(math.prod(shape) // rows // (1 + is_paired))
        drawn = law((torch.cat([uniform, 1 - uniform], 1) if is_paired else uniform).view(shape), *numbers)
        return args[0].copy_(drawn) if name.endswith("_") else drawn.to(dtype)


def _normal(uniform: Tensor, mean: Any = 0.0, std: Any = 1.0) -> Tensor:
    return mean + torch.erfinv(2 * uniform - 1) * (2**0.5 * std)


def _integer(uniform: Tensor, first: int, second: int | None = None) -> Tensor:
    low, high = (0, first) if second is None else (first, second)
    return low + (uniform.double() * (high - low)).floor()


_LAWS: dict[str, Callable[..., Tensor]] = {
    "rand": lambda uniform: uniform,
    "uniform": lambda uniform, low=0.0, high=1.0: low + (high - low) * uniform,
    "randn": _normal,
    "normal": _normal,
    "log_normal": lambda uniform, mean=1.0, std=2.0: _normal(uniform, mean, std).exp(),
    "exponential": lambda uniform, rate=1.0: -uniform.log() / rate,
    "bernoulli": lambda uniform, chance=0.5: uniform < chance,
    "randint": _integer,
}
"""By the name of an operator, with its defaults."""
