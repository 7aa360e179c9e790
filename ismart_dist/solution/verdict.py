"""What a run's summary says about trusting its solution, in words."""

import math
from typing import Any

from ..problem import Problem

USELESS = 0.5
"""An estimated relative error above this is near that of answering zero."""
FEWEST_POINTS = 16
"""Fewer say little about a region, since most of an error often lies in a small part of it."""
CLOSED_LOOP_GAP = 0.05
"""A feedback whose cost differs from u by more than this share is not the one that u describes."""
UNSETTLED = 0.05
"""A population whose statistics are further than this from those that it was given is at no fixed point."""
SLIGHT = 1e-2
"""Of the size of u along the paths: an absolute error that is no failure."""
NOTABLE = 2
"""The error after t = 0 is shown if it is this many times as large."""


def describe_estimate(summary: dict[str, Any]) -> list[str]:
    """How good u and ∇u are, what limits them, and what to do next; a line for each."""
    estimate = summary.get("estimate")
    if estimate is None:
        return ["No error estimate, since the run was stopped early.", "Next: run the same solve again to finish it."]
    if fault := summary.get("fault"):
        return [f"An earlier release solved this wrongly: {fault}.", "Next: solve it again, in a new folder."]
    lines = [f"The estimated relative L2 error of u is {_figures(estimate['relative'], estimate['upper'])}."]
    if (over_time := estimate.get("over_time") or 0.0) > NOTABLE * estimate["relative"]:
        lines[0] += f" Over all times it is {over_time:.1e}."
    if (gradient := estimate.get("gradient")) is None:
        lines.append("That of ∇u was not estimated; verify(gradient=True) does so at your points.")
    else:
        lines.append(f"That of ∇u is {_figures(gradient, estimate.get('gradient_upper'))}.")
    if (shape := estimate.get("shape")) is not None:
        lines[1] += f" That of the shape of u is {_figures(shape, estimate.get('shape_upper'))}."
    if "average" in estimate and estimate["average_stderr"] is not None:
        lines.append(f"The long-run average is {estimate['average']:.6g} ± {estimate['average_stderr']:.2g}.")
    elif (gap := estimate.get("closed_loop")) is not None:
        lines.append(f"The closed loop differs from u by {gap:+.1%}.")
    if (mismatch := estimate.get("mismatch")) is not None:
        lines.append(f"The population's statistics differ from those that it was given by {mismatch:.1e}.")
    if (gain := estimate.get("exploitability")) is not None:
        lines[-1] += f" A single player could gain about {gain:.1e} of u by deviating."
    if _is_useless(estimate):
        lines.append(_as_good_as_zero(estimate) or "Do not use its values.")
    if doubt := _why_unreliable(estimate):
        lines.append(f"These figures are unreliable: {doubt}.")
    cause, remedy = _limit(summary, estimate)
    return [*lines, f"Limited by {cause}.", f"Next: {remedy}."]


def _figures(best: float, upper: float | None) -> str:
    return f"{best:.1e}" if upper is None else f"{best:.1e}, and at most about {upper:.1e}"


def _is_useless(estimate: dict[str, Any]) -> bool:
    """What paths may hide is not known to be there."""
    return not (estimate["relative"] < USELESS and estimate["upper"] - estimate.get("unfollowed", 0.0) < 2 * USELESS)


def _as_good_as_zero(estimate: dict[str, Any]) -> str | None:
    """Where u vanishes on the region, no run has a small relative error."""
    size, data = estimate.get("size", math.inf), estimate.get("data_size", 0.0)
    if not (error := size * max(1.0, estimate["upper"])) < SLIGHT * data:
        return None
    return (
        f"On the region, u cannot be told from zero: it is about {size:.1e}, to within {error:.1e}, beside a size of "
        f"{data:.1e} along the paths. None of its digits can be trusted."
    )


def _never_mixed(estimate: dict[str, Any]) -> bool:
    return "average" in estimate and estimate["average_stderr"] is None


def _why_unreliable(estimate: dict[str, Any]) -> str | None:
    if estimate["points"] < FEWEST_POINTS:
        return f"they rest on only {estimate['points']} points, so use verify() at yours"
    if estimate["reliable"]:
        return None
    if _never_mixed(estimate):
        return "paths never forgot where they started"
    if estimate.get("mismatch", 0.0) > UNSETTLED:
        return "the population has not settled"
    if estimate.get("loosely_coupled"):
        return "they leave out how an error spreads between components through their gradients or through σ"
    if estimate.get("limit") == "paths":
        return "they cannot see where those paths would have led"
    return "the solution is too far off for one Newton step to measure its error"


def _limit(summary: dict[str, Any], estimate: dict[str, Any]) -> tuple[str, str]:
    """The cause and the remedy. Before format 4, only the time step's share was measured."""
    bias, fall = estimate.get("time_step_bias", 0.0), estimate.get("fall")
    limit = estimate.get("limit") or ("time step" if bias > estimate["relative"] else None)
    more = "solve again with four times the budget; a run with a folder goes on from here"
    dense = "the problem couples all its coordinates, and at this dimension the network has no term for that"
    if limit == "paths":
        return (
            f"paths that did not end, and may hide an error of {estimate['unfollowed']:.1e}",
            "use verify() at your points, which follows paths for longer, and trust only those that it calls reliable",
        )
    if limit == "time step":
        stepping = summary["plan"]["stepping"]
        nodes = 2 * stepping["nodes"] * stepping.get("refinement", 1)
        return f"the time step, whose bias is {bias:.1e}", f"solve anew with scheme.nodes={nodes}, and twice the budget"
    if limit == "network" and estimate["lacks_dense_term"]:
        return (
            f"the network: {dense}",
            "correct the points that you need with verify(), or give a `network` of your own",
        )
    if limit == "network":
        width = summary["network"].get("width")
        wider = "a larger network" if width is None else f"network.width={2 * width}"
        return "the network: the error hardly fell in the second half of training", f"solve anew with {wider}"
    if limit == "noise":
        cause = "noise: the targets scatter more than ten times as far as the network is off"
        return cause, "solve again with four times the budget or the ranks, which should halve the error or more"
    if limit is None:
        return "training; the release that made this run did not measure what in it", more
    falling = "" if fall is None or fall < 1.1 else f": the error still fell {fall:.1f} times in its second half"
    return f"too short a run{falling}" + f". Also, {dense}" * estimate["lacks_dense_term"], more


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
    if _never_mixed(estimate):
        return (
            "Under this run's feedback, paths never forgot where they started, so it has no long-run average. Do not "
            "use its values. Check that the control can hold every coordinate, and else give the run a larger budget."
        )
    if (mismatch := estimate.get("mismatch", 0.0)) > UNSETTLED:
        return (
            f"The population has not settled: its statistics differ by {mismatch:.0%} from those that it was given. Do "
            "not use this run's values. Give it a larger budget. If that does not help, it may have no stable "
            "equilibrium."
        )
    if _is_useless(estimate) and (remark := _as_good_as_zero(estimate)):
        return remark
    if _is_useless(estimate) or estimate.get("blown_up"):  # formats 2 and 3 told of a u far beyond its trial paths
        cause, remedy = _limit(summary, estimate)
        return (
            f"This run has failed: its estimated error is {estimate['relative']:.0%} of u, and may be "
            f"{estimate['upper']:.0%}. Do not use its values. It is limited by {cause}. Next: {remedy}."
        )
    if abs(gap := estimate.get("closed_loop") or 0.0) > 4 * CLOSED_LOOP_GAP:
        return (
            f"Following this run's feedback gives {gap:+.0%} beside its u, so neither is near the optimum. Judge the "
            "feedback by simulate(), and give the run a larger budget."
        )
    return None
