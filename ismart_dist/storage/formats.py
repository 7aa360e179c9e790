"""The stored formats. Keys on disk are fixed here, so that renaming a class or an attribute changes no file.

Format 3 lacks the plan's `lookahead`, `kept_residual`, `retreats`, `slope_along`, `errors`, `survey_steps` and
`last_trial`, the stepping's `search`, `rest`, `average` and `mixing`, a network's `faces`, `scaled` and `core`, a
checkpoint's `kept` and `carried`, and a solution's `readings`. Its fingerprint is that of old_fingerprints.py. Its
network, unless it is the paper's, numbers its sites by calls to torch: `migrated` marks it as `released`.
Format 2 also lacks the plan's `slope_noise` and `seeks`; the stepping's `knots`, `pathwise`, `directional`, `tilted`
and `crowding`; the position's `outlasted`; the normalisation's `bounds`; the network's arguments from `corner` on; and
the fingerprint's integrals. Format 1 also lacks the plan's `correlation`, the stepping's `stencil`, the network's
`damping` and the setting `compile`.
The default of each is what that format did.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

FORMAT = 4
Keys = dict[str, str]
"""From each key on disk to the attribute that holds it."""


def _keys(same: str, **renamed: str) -> Keys:
    return {key: key for key in same.split()} | renamed


STEPPING = _keys(
    "nodes substeps span longest_move wall_speed wall_gap value_scale refinement stiff stencil pathwise knots crowding "
    "directional tilted search rest average mixing four_stages",
    easing="continuation",
)
GRID = _keys("starts paths block_rows")
PLAN = _keys(
    "unit error_limit noise kept_residual retreats survey_steps correlation slope_noise slope_along errors lookahead "
    "last_trial",
    seeks="starts_by_residual",
    brake="back_off",
    easing="continuation",
)
POSITION = _keys(
    "step seconds round_start round_end round_progress warm_from bias_checks loss_sum spent outlasted",
    leg="cycle",
    leg_step="cycle_step",
    leg_seconds="cycle_seconds",
    leg_finished="cycle_finished",
)
ORIGIN = _keys("name parameters")
_STORED_PREFIX, _PREFIX = "frame.", "normalisation."


def migrated(facts: dict[str, Any]) -> dict[str, Any]:
    """The facts of a solution or a checkpoint, as this format would hold them."""
    if facts["format"] >= 4:
        return facts
    specs = [key for key in ("network", "spec") if key in facts and facts[key].get("kind") != "paper"]
    return facts | {key: facts[key] | {"released": True} for key in specs}


def stored(value: object, keys: Keys) -> dict[str, Any]:
    return {key: getattr(value, attribute) for key, attribute in keys.items()}


def attributes(facts: Mapping[str, Any], keys: Keys) -> dict[str, Any]:
    """The inverse of `stored`, as arguments for the class. What an older format lacks is left to its default."""
    return {attribute: facts[key] for key, attribute in keys.items() if key in facts}


def stored_weights(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return _renamed(weights, _PREFIX, _STORED_PREFIX)


def restored_weights(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return _renamed(tensors, _STORED_PREFIX, _PREFIX)


def _renamed(tensors: Mapping[str, Tensor], old: str, new: str) -> dict[str, Tensor]:
    return {new + name[len(old) :] if name.startswith(old) else name: value for name, value in tensors.items()}
