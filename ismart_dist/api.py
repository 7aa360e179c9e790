"""`solve` and `load`."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .errors import InputError, IsmartWarning
from .networks import MakeCore
from .problem import Origin, Problem
from .problem.modes import plain_modes
from .solution import Solution
from .solution.verdict import failure
from .storage import solutions
from .training import Options, Progress, Settings, train
from .training.configs import flatten


def solve(
    problem: Problem,
    seconds: float | None = None,
    steps: int | None = None,
    seed: int | None = None,
    *,
    tolerance: float | None = None,
    out: str | Path | None = None,
    preset: str | None = None,
    settings: Mapping[str, Any] | None = None,
    start: Solution | None = None,
    network: MakeCore | Mapping[str, Any] | None = None,
    callback: Callable[[Progress], Any] | None = None,
    **more: Any,
) -> Solution:
    """Train a network on `problem`, on one device or on all ranks of a launcher.

    The budget is `seconds` (60 if nothing is given), or `steps`, which is reproducible. With `tolerance`,
    training ends once the estimated relative L2 error is below it. With `out`, the run is kept in that
    folder and the same call resumes it. Any other setting goes in `settings` by its dotted key, or as a
    keyword: method="III", dtype="float64", parallel={"engine": "deepspeed"}. A `preset`, such as "paper/hjb-2a",
    gives the settings of one of the paper's experiments, and any others override them.

    `start` is the solution of a nearby problem to begin from. `network(inputs, outputs)` makes a core module of
    your own; a table gives the settings `network.*` instead. `callback` is told the `Progress` after each round,
    and ends the training by returning True.

    Ctrl-C saves the solution so far and then raises KeyboardInterrupt, whose attribute `solution` holds it.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"solve() takes a Problem, not {problem!r}. For a built-in one, use benchmarks.build(name).")
    if start is not None and not isinstance(start, Solution):
        raise InputError(f"`start` must be a Solution, not {start!r}. For a stored one, use load(folder, problem).")
    if callback is not None and not callable(callback):
        raise InputError(f"`callback` must be a function of one argument, not {callback!r}.")
    core = network if callable(network) else None
    more |= {} if network is None or core else {"network": network}
    named = {"seconds": seconds, "steps": steps, "seed": seed, "tolerance": tolerance, "preset": preset}
    given = flatten(settings or {}) | flatten(more) | {k: v for k, v in named.items() if v is not None}
    for key in {"device", "dtype"} & given.keys():
        given[key] = str(given[key]).removeprefix("torch.")
    return train(problem, Settings.from_keys(given), None if out is None else Path(out), Options(start, core, callback))


def load(folder: str | Path, problem: Problem | None = None, *, network: MakeCore | None = None) -> Solution:
    """A saved solution, on the CPU. A built-in problem is found by its name; your own, or your `network`, is passed."""
    with plain_modes():
        solution = Solution(*solutions.read(Path(folder), problem, _built_in, network))
    if message := failure(solution.summary):
        warnings.warn(message, IsmartWarning, stacklevel=2)
    return solution


def _built_in(origin: Origin) -> Problem | None:
    from .benchmarks import CATALOGUE, build

    return build(origin.name, **origin.parameters) if origin.name in CATALOGUE else None
