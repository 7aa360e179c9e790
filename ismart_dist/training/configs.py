"""Settings in TOML files: a user's configs, and the presets."""

import io
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, suggestion
from ..files import open_text

LARGEST_CONFIG = 2**20
_PACKAGE = Path(__file__).parents[1]
PRESETS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def presets(family: str = "*") -> list[str]:
    """The `paper` family converges. The `literal` one reads the paper to the letter."""
    return sorted(path.relative_to(PRESETS).with_suffix("").as_posix() for path in PRESETS.glob(f"{family}/*.toml"))


def read_preset(name: Any) -> dict[str, Any]:
    if name not in presets():
        raise InputError(f"There is no preset {name!r}. {suggestion(str(name), presets())}")
    return read_config(PRESETS / f"{name}.toml")


def preset_settings(name: Any) -> dict[str, Any]:
    """A preset without its problem."""
    return {key: value for key, value in read_preset(name).items() if key != "problem"}


def overridden(keys: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A budget among the `overrides` replaces that of `keys`, whichever way either is given."""
    budget = {"seconds", "steps"}
    return {key: value for key, value in keys.items() if not (key in budget and budget & overrides.keys())} | {
        **overrides
    }


def read_config(path: Path) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            data = file.read(LARGEST_CONFIG + 1)
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror}. Check the path.") from error
    if len(data) > LARGEST_CONFIG:
        raise InputError(f"{path} is larger than 1 MiB, the limit for a config. Put data in the problem's .py file.")
    try:
        text = (
            open_text(io.BytesIO(data), "utf-8" if path.is_relative_to(PRESETS) else None)
            .read()
            .lstrip("\ufeff")
            .rstrip("\x1a")
            .replace("\xa0", " ")
        )
        return flatten(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Put text in straight quotes, and a Windows path in single ones."
        ) from error


def flatten(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in tables.items():
        flat.update(flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value})
    return flat
