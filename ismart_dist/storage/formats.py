"""The stored formats. Keys on disk are fixed here, so that renaming a class or an attribute changes no file.

Runs of format 3 from commit cc6fe39 lack the plan's `lookahead` and the paper's network's `scaled`.
Format 2 lacks the plan's `slope_noise` and `seeks`; the stepping's `knots`, `pathwise`, `directional`, `tilted` and
`crowding`; the position's `outlasted`; the normalisation's `bounds`; the network's arguments from `corner` on; and the
fingerprint's integrals. Format 1 also lacks the plan's `correlation`, the stepping's `stencil`, the network's `damping`
and the setting `compile`.
The default of each is what that format did.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

FORMAT = 3
Keys = dict[str, str]
"""From each key on disk to the attribute that holds it."""


def _keys(same: str, **renamed: str) -> Keys:
    return {key: key for key in same.split()} | renamed


STEPPING = _keys(
    "nodes substeps span longest_move wall_speed wall_gap value_scale refinement stiff stencil pathwise knots crowding "
    "directional tilted",
    easing="continuation",
)
GRID = _keys("starts paths block_rows")
PLAN = _keys(
    "unit error_limit noise least_noise correlation slope_noise seeks lookahead",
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
