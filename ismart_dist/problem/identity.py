"""Telling whether two fingerprints come from one problem."""

import numpy as np

Fingerprint = dict[str, list[float]]


def changed_parts(stored: Fingerprint, given: Fingerprint) -> list[str]:
    """The parts that differ by more than the rounding of another machine explains."""
    return [name for name in {**stored, **given} if not _close(stored.get(name), given.get(name))]


def _close(first: list[float] | None, second: list[float] | None) -> bool:
    if first is None or second is None or len(first) != len(second):
        return False
    return bool(np.allclose(first, second, rtol=1e-5, atol=1e-6 * float(np.median(np.abs(first))) + 1e-30))
