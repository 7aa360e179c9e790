"""Entrywise operators as expressions in C. A field is an argument of the operator, by its name in torch's schema."""

import math
from typing import Any

import torch

LIBRARY = ("exp", "log", "sin", "cos", "pow", "log1p", "expm1", "tanh", "atan", "erf", "erfc", "sinh", "cosh")
"""Functions of the C library. `source` declares them with the prefix `m_`, for either precision."""
_SIGMOID = "(1 / (1 + exponential(-{self})))"
_BOUND = "({self} %s {%s} ? {%s} : {%s} != {%s} ? {%s} : {self})"
"""A NaN in either operand gives NaN, as in torch."""

COMPARISONS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
OF_ANY_TYPE = {
    **{name: f"{{self}} {sign} {{other}}" for name, sign in COMPARISONS.items()},
    **dict.fromkeys(("clone", "_to_copy"), "{self}"),
    "copy": "{src}",
    "fill": "{value}",
    "where": "{condition} ? {self} : {other}",
    "masked_fill": "{mask} ? {value} : {self}",
    "mul": "{self} * {other}",
    **dict.fromkeys(("bitwise_and", "__and__"), "{self} & {other}"),
    **dict.fromkeys(("bitwise_or", "__or__"), "{self} | {other}"),
    **dict.fromkeys(("bitwise_xor", "__xor__"), "{self} ^ {other}"),
    "logical_and": "{self} & {other}",
    "logical_or": "{self} | {other}",
    "logical_not": "!{self}",
    "isnan": "{self} != {self}",
}
OF_TRUTH_VALUES = OF_ANY_TYPE | {"bitwise_not": "!{self}"}
OF_NUMBERS = OF_ANY_TYPE | {
    "add": "{self} + {alpha} * {other}",
    "sub": "{self} - {alpha} * {other}",
    "rsub": "{other} - {alpha} * {self}",
    "neg": "-{self}",
    "addcmul": "{self} + {value} * {tensor1} * {tensor2}",
    "relu": "{self} < 0 ? 0 : {self}",
    "maximum": _BOUND % ("<", *["other"] * 5),
    "minimum": _BOUND % (">", *["other"] * 5),
    "clamp_min": _BOUND % ("<", *["min"] * 5),
    "clamp_max": _BOUND % (">", *["max"] * 5),
    **dict.fromkeys(("sign", "sgn"), "({self} > 0) - ({self} < 0)"),
}
_OVERSHOOTS = "({self} % {other} && ({self} ^ {other}) < 0)"
"""C rounds a quotient towards zero, and torch downwards."""
_DIVISIBLE = "{other} == 0 || {other} == -1 ? %s : "
"""The processor would stop the process at these."""
OF_WHOLE_NUMBERS = OF_NUMBERS | {
    "__rshift__": "{self} >> {other}",
    "floor_divide": _DIVISIBLE % "{self} * {other}" + "{self} / {other} - " + _OVERSHOOTS,
    "remainder": _DIVISIBLE % "0" + "{self} % {other} + {other} * " + _OVERSHOOTS,
}
OF_REALS = OF_NUMBERS | {
    **{name: f"m_{name}({{self}})" for name in LIBRARY},
    **{name: f"exact({name}, {{self}})" for name in ("sqrt", "floor", "ceil")},
    "exp": "exponential({self})",
    "round": "exact(nearbyint, {self})",
    "abs": "exact(fabs, {self})",
    "copysign": "copysign({self}, {other})",
    "isinf": "exact(fabs, {self}) == INFINITY",
    "div": "{self} / {other}",
    "reciprocal": "1 / {self}",
    "rsqrt": "1 / exact(sqrt, {self})",
    "pow": "m_pow({self}, {exponent})",
    "addcdiv": "{self} + {value} * {tensor1} / {tensor2}",
    "lerp": "2 * {weight} < 1 ? {self} + {weight} * ({end} - {self}) : {end} - (1 - {weight}) * ({end} - {self})",
    "nan_to_num": "{self} != {self} ? {nan} : {self} == INFINITY ? {posinf} : {self} == -INFINITY ? {neginf} : {self}",
    "sigmoid": _SIGMOID,
    "silu": "{self} * " + _SIGMOID,
    "sigmoid_backward": "{grad_output} * (1 - {output}) * {output}",
    "tanh_backward": "{grad_output} * (1 - {output} * {output})",
    "threshold_backward": "{self} <= {threshold} ? 0 : {grad_output}",
}
MOST_FACTORS = 8
"""A whole or half power up to this one is a product."""


def formula(name: str, arguments: dict[str, Any], dtype: torch.dtype) -> str | None:
    """For an operator that computes in `dtype`; None if there is none. It fills in the arguments that were left out."""
    if arguments.get("rounding_mode") is not None or arguments.get("decimals"):
        return None
    if name == "nan_to_num" and dtype.is_floating_point:
        usual = {"nan": 0.0, "posinf": torch.finfo(dtype).max, "neginf": torch.finfo(dtype).min}
        arguments.update({key: value for key, value in usual.items() if arguments[key] is None})
    if name == "pow" and dtype.is_floating_point and isinstance(power := arguments["exponent"], int | float):
        return _power(power) or OF_REALS[name]
    tables = {torch.bool: OF_TRUTH_VALUES, torch.int64: OF_WHOLE_NUMBERS}
    return (OF_REALS if dtype in (torch.float32, torch.float64) else tables.get(dtype, {})).get(name)


def _power(exponent: float) -> str | None:
    if not abs(exponent) <= MOST_FACTORS or exponent % 0.5:
        return None
    factors = ["{self}"] * math.floor(abs(exponent)) + ["exact(sqrt, {self})"] * bool(exponent % 1)
    product = " * ".join(factors) or "1"
    return f"1 / ({product})" if exponent < 0 else product
