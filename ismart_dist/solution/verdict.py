"""What a run's summary says about trusting its solution, in words."""

from typing import Any

from .verify import FEWEST_POINTS

USELESS = 0.5
"""An estimated relative error above this is near that of answering zero."""


def describe_estimate(summary: dict[str, Any]) -> str:
    estimate = summary.get("estimate")
    if estimate is None:
        return "no error estimate, since the run was stopped early; use verify()"
    text = f"estimated relative L2 error {estimate['relative']:.1e}, at most about {estimate['upper']:.1e}"
    names = {"shape": "its shape", "gradient": "∇u"}
    text += "".join(f"; of {name} {estimate[key]:.1e}" for key, name in names.items() if estimate.get(key) is not None)
    if estimate["points"] < FEWEST_POINTS:
        return text + f" (unreliable: it saw only {estimate['points']} points; use verify() at yours)"
    return text if estimate["reliable"] else text + " (unreliable: the solution is still too poor)"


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
            "does not fit the equation. Do not use its values. Check the sign of `source` (it stands on the right), "
            "or lower optimizer.rate."
        )
    if not (estimate["relative"] < USELESS and estimate["upper"] < 2 * USELESS):
        return (
            f"This run has failed: its estimated error is {estimate['relative']:.0%} of u, and may be "
            f"{estimate['upper']:.0%}. Do not use its values. Give it a larger budget, and check the equation."
        )
    return None
