"""A problem as it was when it was solved."""

from collections.abc import Collection
from contextlib import suppress

import torch
from torch import Tensor

from ..errors import ProblemError
from .capture import detached_copy
from .functions import quietly
from .modes import plain_modes
from .probing import fixed_normals, scattered, signed_sum
from .problem import Problem

MOST_POINTS = 128
NUMBERS = 2**13
"""Few enough that a look at g adds little to a query."""
ANSATZ = ("terminal", "boundary", "domain", "events", "stopping")
"""The parts that a network calls."""
Readings = dict[tuple[str, int], Tensor]


class Snapshot:
    """`problem` is a copy whose functions own what they captured.

    Some things cannot be copied, such as an attribute of a class or of an imported module. So the functions' values at
    fixed points are kept too, and `check` raises if they change.
    """

    @plain_modes()
    def __init__(self, live: Problem) -> None:
        rows = max(2, min(MOST_POINTS, NUMBERS // live.diffusion.entries))
        x = live.region.sample(rows, live.dim, dtype=torch.float64)
        t = torch.linspace(0, live.horizon or 0.0, rows, dtype=x.dtype)
        u, du = 0.5 + fixed_normals(0, rows).abs(), fixed_normals(1, *x.shape) / live.dim**0.5
        reach = torch.linspace(0, 1, rows, dtype=x.dtype)[:, None]
        self._points = [(t, torch.lerp(x, scattered(x, 0.5, 2), reach), u, du), (t[:2], x[:2], u[:2], du[:2])]
        first, second = self._read(live), self._read(live)
        noisy = _differing(first, second)  # a function that draws random numbers cannot be watched
        self._readings = {key: values for key, values in first.items() if key[0] not in noisy}
        self.problem = live
        with suppress(Exception):  # such as a captured lock or open file, for which `check` must do
            copy = detached_copy(live)
            if not _differing(self._readings, self._read(copy)):
                self.problem = copy

    def _read(self, problem: Problem, names: Collection[str] | None = None) -> Readings:
        """Each part at the first set of points where it is defined."""
        readings: Readings = {}
        with quietly():
            for name, part in problem.parts().items():
                for index, point in enumerate(self._points) if names is None or name in names else ():
                    with suppress(Exception):
                        readings[name, index] = signed_sum(part(*point))
                        break
        return readings

    def check(self, names: Collection[str] | None = None) -> None:
        """Raise if one of these parts, or any, is no longer what was solved."""
        kept = {key: values for key, values in self._readings.items() if names is None or key[0] in names}
        if changed := _differing(kept, self._read(self.problem, names)):
            raise ProblemError(
                f"`{changed[0]}` has changed since this solution was made: it reads something that could not be "
                "copied, such as an attribute of a class or of an imported module. Restore that value. To prevent "
                "this, bind it to the function, as in lambda x, strike=config.strike: ..."
            )


def _differing(before: Readings, now: Readings) -> list[str]:
    def same(first: Tensor, second: Tensor) -> bool:
        return torch.equal(first, second) or bool((first - second).abs().max() <= 1e-6 * first.abs().max())

    return [key[0] for key, values in before.items() if key not in now or not same(values, now[key])]
