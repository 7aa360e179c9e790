"""Random numbers as a hash of the row, the purpose and a count: one draw for a whole batch, and no state on the host.

So a round of paths is a pure function of its rows' keys, and a GPU can replay it as one graph. The hash is SplitMix64
(Steele, Lea and Flood, 2014). A CPU draws faster from the generators of streams.py.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..problem.regions import Region
from .streams import Key, Streams

_GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64))
BITS = 23
"""Of a uniform number: the most whose midpoints float32 holds. Normals then lie within ±5.3."""


def is_used_on(device: torch.device) -> bool:
    return device.type != "cpu"


def _mixed(state: Tensor) -> Tensor:
    """Products wrap around, and the mask makes the shift a logical one. The last round changes no bit that is used."""
    for shift, factor in _ROUNDS:
        state = (state ^ ((state >> shift) & (2 ** (64 - shift) - 1))) * factor
    return state


def row_keys(key: Key, rows: Tensor) -> Tensor:
    """For the rows of the global batch with these numbers."""
    return rows + int(np.random.SeedSequence([len(key), *key]).generate_state(1, np.uint64)[0] >> 2)


def can_sample(region: Any) -> bool:
    """Whether `region` is made of our own. The `draw` of a user's expects one of torch's generators."""
    if isinstance(region, list):
        return all(map(can_sample, region))
    if not isinstance(region, Region):
        return True
    return type(region).draw.__module__.startswith("ismart_dist.") and can_sample(list(vars(region).values()))


class KeyedStreams(Streams):
    def __init__(self, keys: Tensor, template: Tensor) -> None:
        self.template, self.sizes = template, [len(keys)]
        self._keys, self._drawn = _mixed(keys * _GOLDEN), 0

    def fork(self, purpose: int) -> "KeyedStreams":
        return KeyedStreams(self._keys + (purpose + 1), self.template)

    def each(self, draw: Callable[..., Tensor], *rows: Tensor) -> Tensor:
        """Only for a region that `can_sample` allows, which takes these streams in place of a generator."""
        return draw(*rows, self)

    def uniform(self, columns: int) -> Tensor:
        counts = torch.arange(self._drawn + 1, self._drawn + 1 + columns, device=self._keys.device)
        self._drawn += columns
        bits = (_mixed(self._keys[:, None] + counts * _GOLDEN) >> (64 - BITS)) & (2**BITS - 1)
        return (bits.to(self.template.dtype) + 0.5) / 2**BITS

    def normal(self, columns: int) -> Tensor:
        return torch.erfinv(2 * self.uniform(columns) - 1) * 2**0.5
