"""Every setting of a run. A value of None means that it is measured from the problem."""

import math
import numbers
import typing
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, is_dataclass, replace
from typing import Any, Literal

from ..errors import InputError, suggestion
from .configs import flatten, overridden, preset_settings
from .methods import FITTED, FIXED, upgraded, why_unread

LONG_RUN = 20, 1000
LONG_GPU_RUN = 900, 40_000
"""The seconds and the steps from which a run wins back its compiling: a few seconds on a CPU, a minute on a GPU."""


def _within(default: Any, low: float, high: float = math.inf) -> Any:
    return field(default=default, metadata={"range": (low, high)})


def _positive(default: Any = None) -> Any:
    return _within(default, 1e-300)


@dataclass(frozen=True)
class Network:
    width: int | None = _within(None, 1, 65_536)
    depth: int | None = _within(None, 1, 256)
    symmetry: bool = True
    layer_norm: bool = False
    gamma: float | None = _positive()
    time_scale: float | None = _positive()


@dataclass(frozen=True)
class Batch:
    starts: int | None = _within(None, 1, 2**24)
    paths: int | None = _within(None, 1, 2**24)
    reuse: int = _positive(10)
    antithetic: bool = False


@dataclass(frozen=True)
class Scheme:
    nodes: int | None = _within(None, 1, 4096)
    lookahead: float | None = _positive()
    time_step: float | None = _positive()
    alpha: float = _within(0.5, 1e-9, 1 - 1e-9)
    gradient: Literal["autograd", "difference"] = "autograd"
    sampler: Literal["region", "characteristics", "paths", "shells", "diagonal"] = "region"
    radius: float = _positive(3.0)
    moved: float = _within(0.0, 0, 1)
    regressed: int = _within(1, 1, 4096)
    targets: Literal["auto", "values", "gradients"] = "auto"
    uniform_from: float = _within(0.9, 1e-9, 1)


@dataclass(frozen=True)
class Optimizer:
    name: Literal["auto", "soap", "adam"] = "auto"
    rate: float | None = _positive()
    hold: float = _within(0.5, 0, 0.999)
    momentum: float = _within(0.9, 0, 0.999)


@dataclass(frozen=True)
class Parallel:
    engine: Literal["ddp", "deepspeed"] = "ddp"
    zero_stage: int = _within(0, 0, 3)
    timeout: float = _positive(300.0)


@dataclass(frozen=True)
class Output:
    checkpoint_seconds: float = _within(60.0, 0)
    checkpoint_steps: int | None = _positive()
    progress: bool = True
    tensorboard: bool = False


@dataclass(frozen=True)
class Settings:
    method: Literal["auto", "I", "II", "III"] = "auto"
    defaults: Literal["fitted", "fixed"] = "fixed"
    seed: int = _within(0, 0, 2**62)
    seconds: float | None = _positive()
    steps: int | None = _positive()
    tolerance: float | None = _positive()
    tolerance_on: Literal["value", "shape", "gradient"] = "value"
    device: str = "auto"
    dtype: Literal["float32", "float64"] = "float32"
    tf32: bool = True
    compile: Literal["auto", "always", "never"] = "auto"
    memory_gb: float | None = _positive()
    network: Network = Network()
    batch: Batch = Batch()
    scheme: Scheme = Scheme()
    optimizer: Optimizer = Optimizer()
    parallel: Parallel = Parallel()
    output: Output = Output()
    unset: frozenset[str] = field(default=frozenset(), compare=False, repr=False)
    """No setting, but the keys that were left to the fitted defaults."""

    @classmethod
    def from_keys(cls, given: Mapping[str, Any]) -> "Settings":
        """From nested tables, dotted keys, or both. The others override the settings of a `preset`."""
        own = upgraded({key: value for key, value in flatten(given).items() if value is not None})
        known = [*cls()._all_keys(), "preset"]
        for key in own:
            if key not in known:
                raise InputError(f"There is no setting `{key}`. {suggestion(key, known)}")
        if "preset" in own and own.get("method") == "auto":
            raise InputError("A `preset` holds settings of the paper's methods. With method=auto, leave it out.")
        flat = (overridden(preset_settings(own.pop("preset")), own) if "preset" in own else {}) | own
        defaults: dict[str, Any] = {}
        if flat.get("method", "auto") != "auto":
            defaults = FIXED if flat.get("defaults") == "fixed" else FITTED
        settings: Settings = _build(cls, defaults | flat, "")
        chosen = settings._all_keys()
        for key in own:
            if reason := why_unread(key, chosen):
                raise InputError(f"The setting `{key}` would have no effect: {reason}")
        settings = replace(settings, unset=frozenset(defaults.keys() - flat.keys()))
        if settings.method == "auto" and settings.scheme.nodes == 1:
            raise InputError("`scheme.nodes` must be 2 or more for the default recipe, which regresses later nodes.")
        if settings.parallel.engine == "ddp" and settings.parallel.zero_stage:
            raise InputError("`parallel.zero_stage` needs DeepSpeed. Add parallel.engine=deepspeed.")
        if settings.parallel.engine == "deepspeed" and settings.dtype == "float64":
            raise InputError("DeepSpeed cannot train in float64. Use dtype=float32, or parallel.engine=ddp.")
        if settings.parallel.zero_stage and settings.optimizer.name == "soap":
            raise InputError(
                "SOAP needs whole weight matrices, and ZeRO stages 1 to 3 give it flat shards. "
                "Use optimizer.name=adam, or parallel.zero_stage=0."
            )
        return settings

    def _all_keys(self) -> dict[str, Any]:
        return {key: value for key, value in flatten(asdict(self)).items() if key != "unset"}

    def dotted(self) -> dict[str, Any]:
        """Dotted keys with their values, leaving out those that are measured and those that the run does not read."""
        keys = self._all_keys()
        return {key: value for key, value in keys.items() if value is not None and not why_unread(key, keys)}

    def tables(self) -> dict[str, Any]:
        """`dotted`, as nested tables."""
        tables: dict[str, Any] = {}
        for key, value in self.dotted().items():
            section, _, name = key.rpartition(".")
            (tables.setdefault(section, {}) if section else tables)[name] = value
        return tables

    def continuing(self, stored: Mapping[str, Any]) -> "Settings":
        """For going on with a run that has the `stored` keys. It keeps fixed defaults, unless others are asked for."""
        if "defaults" not in self.unset or upgraded(stored).get("defaults") != "fixed":
            return self
        own = {key: value for key, value in self.dotted().items() if key not in self.unset}
        return Settings.from_keys(own | {"defaults": "fixed"})

    @property
    def is_fitted(self) -> bool:
        """Whether one of the paper's methods measures its units, steps and batch from the problem."""
        return self.defaults == "fitted"

    @property
    def time_limit(self) -> float | None:
        if self.seconds is not None or self.steps is not None:
            return self.seconds
        return 60.0 if self.tolerance is None else 600.0

    def lasts(self, seconds: float, steps: int, seconds_used: float = 0.0) -> bool:
        """Whether no limit ends the run before so many more seconds, or so many steps in all."""
        return (self.time_limit or math.inf) - seconds_used >= seconds and (self.steps or steps) >= steps

    def compiles(self, on_gpu: bool, seconds_used: float = 0.0) -> bool:
        """Whether to compile. It takes a fixed time, which only a run that is long enough wins back.

        A run of `steps` decides by its whole length, so that resuming changes no bit.
        """
        if self.compile != "auto":
            return self.compile == "always"
        long = self.lasts(*LONG_GPU_RUN if on_gpu else LONG_RUN, seconds_used)
        return long and self.method == "auto" and not (on_gpu and self.tolerance is not None)

    @property
    def allows_tf32(self) -> bool:
        """The default recipe and the difference quotient subtract nearby values of u, which TF32 would blur."""
        return self.tf32 and self.method != "auto" and self.scheme.gradient == "autograd"

    @property
    def optimizer_name(self) -> str:
        if self.optimizer.name != "auto":
            return self.optimizer.name
        return "soap" if self.method == "auto" and not self.parallel.zero_stage else "adam"


def first_conflict(stored: Settings, given: Settings) -> str | None:
    """A key in which they differ, and which a run cannot change when it resumes."""
    before, now = stored.dotted(), given.dotted()
    return next((key for key in before | now if before.get(key) != now.get(key) and not _may_change(key)), None)


def describe_conflict(given: Settings, stored: Mapping[str, Any]) -> str | None:
    """The `first_conflict` with the dotted keys of a run folder, in words."""
    before = Settings.from_keys(stored)
    key = first_conflict(before, given)
    return key and f"{key} = {before.dotted().get(key, 'its default')}, not {given.dotted().get(key, 'the default')}"


def _may_change(key: str) -> bool:
    budget, machine = (
        ("seconds", "steps", "tolerance", "tolerance_on"),
        ("device", "tf32", "compile", "memory_gb", "parallel"),
    )
    return key.split(".")[0] in (*budget, *machine, "output")


def _build(section: Any, flat: Mapping[str, Any], prefix: str) -> Any:
    values = {}
    for item in fields(section):
        key = prefix + item.name
        if is_dataclass(item.type):
            values[item.name] = _build(item.type, flat, key + ".")
        elif flat.get(key) is not None:
            values[item.name] = checked(key, flat[key], item.type, *item.metadata.get("range", ()))
    return section(**values)


def checked(key: str, value: Any, kind: Any, low: float = -math.inf, high: float = math.inf) -> Any:
    """`value` as the type `kind`, or an error that names `key`."""
    options = typing.get_args(kind)
    if typing.get_origin(kind) is Literal:
        if value not in options:
            raise InputError(f"`{key}` cannot be {value!r}. Choose from: {', '.join(options)}.")
        return value
    kind = options[0] if options else kind
    if kind in (bool, str):
        if not isinstance(value, kind):
            raise InputError(f"`{key}` must be {'true or false' if kind is bool else 'text'}, not {value!r}.")
        return value
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not number or not (abs(value) < 1e300 and low <= value <= high) or (kind is int and value != int(value)):
        span = "" if low == -math.inf else " above zero" if 0 < low < 1e-99 else f" from {low:g}"
        span += f" to {high:g}" if high < math.inf else ""
        raise InputError(f"`{key}` must be a {'whole ' * (kind is int)}number{span}, not {value!r}.")
    return kind(value)
