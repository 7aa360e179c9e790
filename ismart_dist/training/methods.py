"""Which method reads which setting, and the defaults of the paper's methods."""

from collections.abc import Mapping
from typing import Any

FITTED: dict[str, Any] = {
    "defaults": "fitted",
    "network.width": 96,
    "network.depth": 3,
    "network.layer_norm": True,
    "network.time_scale": 1.0,
    "batch.paths": 2,
    "batch.antithetic": True,
    "batch.reuse": 1,
    "scheme.sampler": "characteristics",
    "scheme.alpha": 0.9,
    "scheme.uniform_from": 0.5,
    "optimizer.rate": 5e-3,
    "optimizer.momentum": 0.5,
    "optimizer.hold": 0.3,
}
"""The defaults of the paper's methods that are not measured from the problem. docs/presets.md has their reasons."""
FIXED: dict[str, Any] = {"network.gamma": 5.0}
"""With `defaults = "fixed"`, beside those in the fields of `Settings`. Presets and stored runs rest on them all."""

_PAPER = ("I", "II", "III")
_NETWORK = "it shapes the paper's network, and the default recipe has another"
_STARTS = "it chooses the paper's starts, and the default recipe draws its own from the `region`"
_READERS: dict[str, tuple[tuple[str, ...], str]] = {
    "defaults": (_PAPER, "the default recipe always fits itself to the problem"),
    "network.symmetry": (("auto",), "the paper's network never pools the coordinates"),
    **dict.fromkeys(("network.layer_norm", "network.gamma", "network.time_scale"), (_PAPER, _NETWORK)),
    "batch.antithetic": (_PAPER, "the default recipe has a control variate in place of mirrored paths"),
    "batch.reuse": (("I", "III"), "this method chooses for itself when to draw new paths"),
    "scheme.targets": (("auto",), "the paper's methods have targets for u alone"),
    "scheme.lookahead": (_PAPER, "the default recipe chooses its own lookahead"),
    "scheme.time_step": (("II",), "this method takes its steps from `scheme.nodes`"),
    "scheme.regressed": (("II",), "this method chooses for itself which nodes to regress"),
    "scheme.alpha": (("III",), "this method freezes no share of the source in the drift"),
    "scheme.gradient": (("I", "III"), "this method has no term μ·∇u in its source"),
    **dict.fromkeys(("scheme.sampler", "scheme.radius", "scheme.moved", "scheme.uniform_from"), (_PAPER, _STARTS)),
    **dict.fromkeys(("optimizer.hold", "optimizer.momentum"), (_PAPER, "the default recipe sets its own optimiser")),
}
"""The methods that read a setting, and why the others do not. All methods read one that is not here."""
_ALWAYS_LISTED = {
    "network.symmetry",
    "network.gamma",
    "batch.reuse",
    "scheme.alpha",
    "scheme.gradient",
    "scheme.radius",
}
"""No method reads all of these, but every run folder up to commit cc6fe39 lists them."""


def why_unread(key: str, chosen: Mapping[str, Any]) -> str | None:
    """Why a run with the `chosen` settings does not read `key`, with the remedy; None if it does."""
    method, sampler = chosen.get("method", "auto"), chosen.get("scheme.sampler")
    readers, reason = _READERS.get(key, ((method,), ""))
    if method not in readers:
        return f"with method={method}, {reason}. Leave it out, or use method={' or '.join(readers)}."
    if key == "scheme.radius" and sampler not in ("shells", "diagonal"):
        return f"the sampler {sampler!r} has no radius. Leave it out, or use scheme.sampler=shells or diagonal."
    if key == "scheme.moved" and sampler in ("characteristics", "paths"):
        return f"the sampler {sampler!r} moves its starts itself. Leave it out, or use scheme.sampler=region."
    if key == "optimizer.momentum" and chosen.get("optimizer.name") == "soap":
        return "it is Adam's. Leave it out, or use optimizer.name=adam."
    if key == "scheme.nodes" and method == "II" and chosen.get("scheme.time_step") is not None:
        return "`scheme.time_step` is set too, and decides the steps of Method II. Give only that."
    return None


def upgraded(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Dotted keys, of which those from an older run folder are put as they would be written today.

    Such a folder lists every setting, read or not, and its run had the fixed defaults.
    """
    if not keys.keys() >= _ALWAYS_LISTED:
        return dict(keys)
    return {key: value for key, value in {"defaults": "fixed", **keys}.items() if not why_unread(key, keys)}
