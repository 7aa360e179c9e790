"""How runs are judged, and what they come to in all."""

import statistics
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from .trial import Run

TOLERANCES = {"u": 1e-2, "gradient": 3e-2}
"""A run passes with relative L2 errors within these, at t = 0 over the region."""
BOUNDS = {"u": "upper", "gradient": "gradient_upper"}
"""The keys of the solver's own bounds on those errors."""
SYMBOLS = {"u": "u", "gradient": "∇u"}
MISLED = 2.0
"""An answer is wrong if an error is beyond its tolerance and also this many times its own bound."""
TIGHT = 3.0
OVERRUN = 1.1
DIMENSIONS = ((1, "d = 1"), (9, "d 2-9"), (99, "d 10-99"), (999, "d 100-999"), (10**7, "d from 1,000"))


def passes(run: Run) -> bool:
    return run["outcome"] == "solved" and all(run["errors"][name] <= most for name, most in TOLERANCES.items())


def is_called_reliable(run: Run) -> bool:
    return run["outcome"] == "solved" and bool(run["estimate"]["reliable"])


def misleads(run: Run) -> bool:
    """Whether it is called reliable, though it is wrong. An error that has no bound is not vouched for."""
    return is_called_reliable(run) and any(
        (bound := run["estimate"][BOUNDS[name]]) is not None and run["errors"][name] > max(most, MISLED * bound)
        for name, most in TOLERANCES.items()
    )


def _figure(value: float | None) -> str:
    return "   -   " if value is None else f"{value:.1e}"


def line(run: Run) -> str:
    """The errors, each with the run's own estimate and bound in brackets."""
    start = f"{run['seed']:>4} d={run['dim']:<5} {run['seconds']:4.0f} s "
    features = ", ".join(run["features"])
    if run["outcome"] != "solved":
        return f"{start}{run['outcome'].upper()} | {features} | {' '.join(run['message'].split())}"
    errors, own = ({name: _figure(value) for name, value in run[part].items()} for part in ("errors", "estimate"))
    return (
        f"{start}{'pass ' if passes(run) else 'WRONG' if misleads(run) else 'FAIL '} "
        f"u {errors['u']} ({own['relative']} ≤ {own['upper']})  shape {errors['shape']}  "
        f"∇u {errors['gradient']} ({own['gradient']} ≤ {own['gradient_upper']})  "
        f"{'reliable  ' if is_called_reliable(run) else 'unreliable'} | {features}"
    )


def _share(runs: Sequence[Run], holds: Callable[[Run], bool]) -> str:
    count = sum(map(holds, runs))
    return f"{count} of {len(runs)}" + (f" ({count / len(runs):.0%})" if runs else "")


def _seeds(runs: Sequence[Run]) -> str:
    return str(len(runs)) + (f" (seeds {' '.join(str(run['seed']) for run in runs)})" if runs else "")


def _by_feature(runs: Sequence[Run]) -> Iterator[str]:
    """The worst first."""
    groups = defaultdict(list)
    for run in runs:
        for feature in [*run["features"], next(name for most, name in DIMENSIONS if run["dim"] <= most)]:
            groups[feature].append(run)
    for feature, own in sorted(groups.items(), key=lambda pair: (statistics.mean(map(passes, pair[1])), pair[0])):
        yield f"  {feature:<24} {_share(own, passes)}"


def _calibration(solved: Sequence[Run], name: str) -> str:
    bounded = [run for run in solved if run["estimate"][BOUNDS[name]] is not None]

    def is_above(run: Run) -> bool:
        return run["estimate"][BOUNDS[name]] >= run["errors"][name]

    def is_tight(run: Run) -> bool:
        return is_above(run) and run["estimate"][BOUNDS[name]] <= TIGHT * run["errors"][name]

    return (
        f"the bound for {SYMBOLS[name]}: above the error in {_share(bounded, is_above)}, "
        f"and also within {TIGHT:g} times it in {_share(bounded, is_tight)}; absent in {len(solved) - len(bounded)}"
    )


def _gain(runs: Sequence[Run], longer: Sequence[Run]) -> Iterator[str]:
    first = {run["seed"]: run for run in runs}
    pairs = [(first[run["seed"]], run) for run in longer if run["seed"] in first]
    before, after = ([pair[side] for pair in pairs] for side in (0, 1))
    yield f"with four times the budget: {_share(after, passes)} pass, against {_share(before, passes)}"
    solved = [(short, long) for short, long in pairs if short["outcome"] == long["outcome"] == "solved"]
    for name, symbol in SYMBOLS.items() if solved else ():
        gains = [short["errors"][name] / max(long["errors"][name], 1e-16) for short, long in solved]
        yield (
            f"  the error of {symbol} falls {statistics.median(gains):.2f} times (median), "
            f"and rises in {sum(gain < 1 for gain in gains)} of {len(gains)}"
        )


def summary(runs: Sequence[Run], longer: Sequence[Run], seconds: float | None) -> Iterator[str]:
    """Lines of text. `longer` had four times the budget, and `seconds` is the budget of `runs`, if it was a time."""
    runs = sorted(runs, key=lambda run: run["seed"])
    solved = [run for run in runs if run["outcome"] == "solved"]
    yield "pass rate by feature:"
    yield from _by_feature(runs)
    yield f"passed: {_share(runs, passes)}"
    for name, most in TOLERANCES.items() if solved else ():
        errors = [run["errors"][name] for run in solved]
        yield (
            f"  {SYMBOLS[name]} within {most:g}: {sum(error <= most for error in errors)}; "
            f"median error of the solved {statistics.median(errors):.1e}"
        )
    for outcome, words in {"diverged": "divergences", "refused": "false refusals", "crashed": "crashes"}.items():
        yield f"{words}: {_seeds([run for run in runs if run['outcome'] == outcome])}"
    yield f"wrong answers called reliable: {_seeds([run for run in runs if misleads(run)])}"
    yield f"failures called reliable: {_share([run for run in solved if not passes(run)], is_called_reliable)}"
    for name in BOUNDS:
        yield _calibration(solved, name)
    if seconds and runs:
        shares = [run["seconds"] / seconds for run in runs]
        yield (
            f"time over `seconds`: median {statistics.median(shares):.2f}, worst {max(shares):.2f}; "
            f"above {OVERRUN:g} in {_share(runs, lambda run: run['seconds'] > OVERRUN * seconds)}"
        )
    if longer:
        yield from _gain(runs, longer)
