"""The tables of `ismart bench` that are more than a list of solves. Each yields its rows."""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib.resources import files
from typing import Any

from ..studies import ablation, calibration, costs, race, roofline
from .sources import resolve

Keys = dict[str, Any]
Rows = Iterator[dict[str, Any]]
RACES = ("burgers-1d", "burgers-200d", "hjb-2a")


def _dimensions(keys: Keys, *defaults: int) -> list[int]:
    return [keys["problem.dim"]] if "problem.dim" in keys else list(defaults)


def _pooled(keys: Keys) -> list[bool]:
    return [keys["network.symmetry"]] if "network.symmetry" in keys else [False, True]


def _peers(keys: Keys) -> Rows:
    seconds = keys.get("seconds", 300.0)
    keys = {key: value for key, value in keys.items() if key not in ("seconds", "steps")}
    for name in RACES:
        ours, theirs = resolve(name, keys), resolve(f"paper/{name}", keys)
        for row in race.race(ours.case, ours.settings, theirs.settings, seconds):
            yield {"problem": name} | row


def _drdm(keys: Keys) -> Rows:
    """DRDM has no licence, so its side is a record, which holds for the machine named in it."""
    record = json.loads(files("ismart_dist.studies").joinpath("drdm.json").read_text())
    for run in record["runs"]:
        job, seconds = resolve(run["problem"], keys | {"problem.dim": run["dim"]}), run["curve"][-1][0]
        budgets = [keys.get("seconds", seconds) * share for share in race.SHARES]
        ours = race.run_ours(job.case, job.settings, budgets)
        row = {"problem": f"{run['problem']}, d = {run['dim']}", "peer": "DRDM", **race.compared(run["curve"], ours)}
        yield row | {"curve": run["curve"], "ours": ours, "recorded on": record["machine"]}


def _roofline(keys: Keys) -> Rows:
    for dim in _dimensions(keys, 1000, 100_000):
        for pooled in _pooled(keys):
            job = resolve("hjb-2a", keys | {"problem.dim": dim, "network.symmetry": pooled})
            yield from roofline.roofline(job.case.problem, job.settings)


def _dimension(keys: Keys) -> Rows:
    for dim in _dimensions(keys, 100, 1000, 10_000, 100_000, 1_000_000):
        for pooled in _pooled(keys):
            settings = resolve("hjb-2a", keys | {"problem.dim": dim, "network.symmetry": pooled}).settings
            cost = costs.cost_in_own_process("hjb-2a", dim, replace(settings, seconds=1.0), 11 if dim > 10_000 else 44)
            yield {"d": dim, "pooled": pooled} | cost


def _gradient(keys: Keys) -> Rows:
    """The two ways to get μ·∇u, on the same paths."""
    for dim in _dimensions(keys, 1, 200, 10_000):
        for way in ("autograd", "difference"):
            own = {"problem.dim": dim, "scheme.gradient": way, "batch.paths": 4}
            job = resolve("literal/burgers-200d", own | keys)
            cost = costs.step_cost(job.case.problem, job.settings, keys.get("steps", 30))
            yield {"d": dim, "μ·∇u by": way, "ms per step": cost["ms per step"]}


STUDIES: dict[str, Callable[[Keys], Rows]] = {
    "peers": _peers,
    "drdm": _drdm,
    "ablation": ablation.ablation,
    "calibration": calibration.calibration,
    "roofline": _roofline,
    "dimension": _dimension,
    "gradient": _gradient,
}
