"""What the name of a column says about its role."""

import re

_COORDINATE = re.compile(r"x_?(\d{1,9})", re.IGNORECASE)
_ID = re.compile(r"(.*[\W_])?(id|Id|ID)|.*[a-z](Id|ID)")
_LABEL = re.compile(
    r"(.*[\W_])?(name|label|date|index|row|case|scenario|code|zip|key|no|nr|number|ticker|note|remark|comment)s?\.?|#",
    re.IGNORECASE,
)
_UNNAMED = re.compile(r"|unnamed: \d+|\.\.\.1", re.IGNORECASE)  # the last two: an index that pandas or readr read back


def is_time(name: str) -> bool:
    """`T` is left out, since it as often means a maturity or a temperature."""
    return name == "t" or name.lower() == "time"


def coordinate_number(name: str) -> int | None:
    """3 for `x3` or `x_3`."""
    match = _COORDINATE.fullmatch(name)
    return int(match[1]) if match else None


def is_id(name: str) -> bool:
    return _ID.fullmatch(name) is not None


def is_label(name: str) -> bool:
    """Whether a column of this name is likely to be a label. An `index` may also be the level of a stock index."""
    return is_id(name) or _LABEL.fullmatch(name) is not None


def is_unnamed(name: str) -> bool:
    return _UNNAMED.fullmatch(name) is not None


def is_known(name: str) -> bool:
    """Whether `name` marks its row as a header."""
    return is_time(name) or name == "T" or coordinate_number(name) is not None or is_label(name)
