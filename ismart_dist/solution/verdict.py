"""What a run's summary says about trusting its solution, in words."""

from typing import Any

from ..problem import Problem
from .verify import FEWEST_POINTS

USELESS = 0.5
"""An estimated relative error above this is near that of answering zero."""


MOSTLY_NOISE = 1.45
"""An estimate cannot be told from its own noise if its bound is this many times as large."""
CLOSED_LOOP_GAP = 0.05
"""A feedback whose cost differs from u by more than this share is not the one that u describes."""


def describe_estimate(summary: dict[str, Any]) -> str:
    """How good u and ∇u are, what limits them, and what to do next."""
    estimate = summary.get("estimate")
    if estimate is None:
        return "no error estimate, since the run was stopped early; use verify()"
    text = f"estimated relative L2 error {estimate['relative']:.1e}, at most about {estimate['upper']:.1e}"
    if _is_noise(estimate["relative"], estimate["upper"]):
        text = f"estimated relative L2 error at most about {estimate['upper']:.1e}"
    for key, name in {"shape": "its shape", "gradient": "∇u"}.items():
        if (best := estimate.get(key)) is not None:
            upper = estimate.get(f"{key}_upper") or best
            text += f"; of {name} " + (f"at most about {upper:.1e}" if _is_noise(best, upper) else f"{best:.1e}")
    if (gap := estimate.get("closed_loop")) is not None:
        text += f"; the closed loop differs from u by {gap:+.1%}"
    if estimate["points"] < FEWEST_POINTS:
        return text + f" (unreliable: it saw only {estimate['points']} points; use verify() at yours)"
    return (
        f"{text}. {_advice(estimate)}"
        if estimate["reliable"]
        else text + " (unreliable: the solution is still too poor)"
    )


def _is_noise(best: float, upper: float) -> bool:
    return upper > MOSTLY_NOISE * best


def _is_useless(estimate: dict[str, Any]) -> bool:
    return not (estimate["relative"] < USELESS and estimate["upper"] < 2 * USELESS)


def _advice(estimate: dict[str, Any]) -> str:
    if _is_useless(estimate):
        return "Do not use its values: give it a larger budget, and check the equation."
    if _is_noise(estimate["relative"], estimate["upper"]):
        return "The estimate is mostly noise, and the error may be far smaller: verify() measures it at your points."
    if estimate.get("time_step_bias", 0.0) > estimate["relative"]:
        return "The time step seems to limit it: raise `scheme.nodes`, or the budget."
    return "Training limits it: a larger budget or more ranks will lower it, and verify() corrects single points."


def what_to_check(problem: Problem) -> str:
    """The causes of a divergence that this problem can have."""
    checks = ["the sign of `source`, which stands on the right"] * problem.source.uses("u", "du")
    checks += ["that `drift` does not carry paths to infinity"] * problem.drift.uses("x", "u", "du")
    checks += ["that `diffusion` does not grow faster than x"] * problem.diffusion.uses("x", "u")
    checks += ["that the cost of `control` has an optimum"] * (problem.control is not None)
    remedy = "lower `optimizer.rate`, or raise `scheme.nodes`."
    return f"Check {'; and '.join(checks)}. Else {remedy}" if checks else remedy.capitalize()


def failure(summary: dict[str, Any]) -> str | None:
    """Why the solution should not be used as it is, if there is a reason."""
    estimate = summary.get("estimate")
    if summary.get("status") == "interrupted" or estimate is None:
        return (
            f"This run was interrupted after {summary['steps']:,} steps, so its solution is unfinished and its error "
            "unknown. If it has a run folder, the same solve finishes it."
        )
    if estimate.get("blown_up"):
        return (
            "This run seems to have blown up: u has grown far beyond what the data and the first trial paths gave, and "
            "does not fit the equation. Do not use its values. Give it a larger budget, or lower `optimizer.rate`."
        )
    if _is_useless(estimate):
        return (
            f"This run has failed: its estimated error is {estimate['relative']:.0%} of u, and may be "
            f"{estimate['upper']:.0%}. Do not use its values. Give it a larger budget, and check the equation."
        )
    if abs(gap := estimate.get("closed_loop") or 0.0) > 4 * CLOSED_LOOP_GAP:
        return (
            f"Following this run's feedback gives {gap:+.0%} beside its u, so neither is near the optimum. Judge the "
            "feedback by simulate(), and give the run a larger budget."
        )
    return None
