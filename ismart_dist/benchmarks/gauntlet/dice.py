"""Random choices, each fixed by the seed and by its own name."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

PLAIN = "plain"
"""The option that is no feature."""


class Dice:
    """No draw depends on another, so a new draw leaves all others as they were. `features` notes what was chosen."""

    def __init__(self, *key: int | str) -> None:
        self.key = key
        self.features: list[str] = []

    def _generator(self, name: str) -> np.random.Generator:
        return np.random.default_rng(int.from_bytes(hashlib.sha256(repr((self.key, name)).encode()).digest()))

    def uniform(self, name: str, low: float, high: float, *shape: int) -> Any:
        """A float or, with a shape, a float64 tensor."""
        values = low + (high - low) * self._generator(name).random(shape or None)
        return torch.from_numpy(np.asarray(values)) if shape else values

    def decades(self, name: str, low: float, high: float, *shape: int) -> Any:
        """Uniform in its logarithm."""
        return math.e ** self.uniform(name, math.log(low), math.log(high), *shape)

    def count(self, name: str, low: int, high: int) -> int:
        """A whole number from `low` to `high`, about uniform in its logarithm."""
        return min(high, int(self.decades(name, low, high + 1)))

    def normal(self, name: str, *shape: int) -> Tensor:
        return torch.special.ndtri(self.uniform(name, 1e-12, 1 - 1e-12, *shape))

    def signs(self, name: str, *shape: int) -> Tensor:
        return self.uniform(name, -1, 1, *shape).sign()

    def orthogonal(self, name: str, size: int) -> Tensor:
        q, r = torch.linalg.qr(self.normal(name, size, size))
        return q * r.diagonal().sign()

    def chance(self, name: str, share: float) -> bool:
        return self.uniform(name, 0, 1) < share

    def ranked(self, name: str, weights: Mapping[str, float]) -> list[str]:
        """The options of positive weight, in the order in which their exponential clocks ring.

        Each is first with a chance in proportion to its weight, and a new option changes only the seeds that it wins.
        """
        clocks = {key: -math.log(self.uniform(f"{name}: {key}", 1e-300, 1)) / w for key, w in weights.items() if w}
        return sorted(clocks, key=clocks.__getitem__)

    def note(self, feature: str) -> None:
        if feature != PLAIN and feature not in self.features:
            self.features.append(feature)

    def choose(self, name: str, weights: Mapping[str, float]) -> str:
        """One of the options, which is noted as a feature."""
        self.note(option := self.ranked(name, weights)[0])
        return option

    def has(self, feature: str, share: float) -> bool:
        """Whether the problem has this feature, which is noted if so."""
        if present := self.chance(feature, share):
            self.note(feature)
        return present
