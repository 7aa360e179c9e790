"""From WHAT and the flags to a problem and its settings."""

import argparse
import inspect
import math
import runpy
import sys
import tomllib
import traceback
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import benchmarks
from ..benchmarks import Case
from ..errors import InputError, IsmartError, IsmartWarning, suggestion
from ..problem import Origin, Problem
from ..solution.query import check_names
from ..storage.folder import read_description
from ..training import Settings
from ..training.configs import overridden, presets, read_config, read_preset
from ..training.methods import upgraded
from ..training.settings import first_conflict

FORMER_LINEAR = {
    "network.layer_norm": False,
    "network.time_scale": 5.0,
    "scheme.regressed": 4,
    "scheme.uniform_from": 0.25,
}
"""Where paper/linear-c1 of commit cc6fe39 differs from today's."""


@dataclass(frozen=True)
class Job:
    name: str
    case: Case
    settings: Settings

    @property
    def published(self) -> tuple[float, ...]:
        """The paper's errors for this method where it gives several, and else its best."""
        return self.case.published_by_method.get(self.settings.method, self.case.published)


def add_setting_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seconds", type=float, help="the budget in wall time")
    parser.add_argument("--steps", type=int, help="the budget in steps, which is reproducible")
    parser.add_argument("--tolerance", type=float, help="stop once the estimated relative error is below this")
    parser.add_argument("--seed", type=int)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="any setting, or problem.KEY")


def add_job_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("what", metavar="WHAT", help="a built-in name, a preset, a .toml config or file.py:name")
    parser.add_argument("--preset", metavar="NAME", help="take the settings of a preset, such as paper/hjb-2a")
    add_setting_flags(parser)


def flag_keys(arguments: argparse.Namespace) -> dict[str, Any]:
    keys = dict(map(_assignment, arguments.set))
    named = {key: vars(arguments).get(key) for key in ("seconds", "steps", "tolerance", "seed", "preset")}
    return keys | {key: value for key, value in named.items() if value is not None}


def _assignment(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise InputError(f"--set takes KEY=VALUE, such as problem.dim=100, not {text!r}.")
    try:
        return key, tomllib.loads(f"value = {value.lower() if value in ('True', 'False') else value}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return key, float(value)
        except ValueError:
            return key, value


def resolve(what: str, overrides: dict[str, Any]) -> Job:
    keys: dict[str, Any] = {"problem.name": what}
    name, base = what, Path()
    preset = what.removeprefix("configs/").removesuffix(".toml")
    if what.lower().endswith(".toml") and (Path(what).is_file() or preset not in presets()):
        keys, base = upgraded(read_config(Path(what))), Path(what).parent
        name = preset.replace("/", "-") if preset in presets() else Path(what).stem
    elif preset in presets() or (what.startswith(("paper/", "literal/")) and ".py" not in what):
        keys, name = {"problem": read_preset(preset)["problem"], "preset": preset}, preset.replace("/", "-")
    if other := overrides.get("problem", overrides.get("problem.name")):  # the config's settings, on another problem
        keys = {key: value for key, value in keys.items() if key.partition(".")[0] != "problem"}
        name, base = other, Path()
    keys = overridden(keys, overrides)
    parameters = {key.removeprefix("problem."): keys.pop(key) for key in list(keys) if key.startswith("problem.")}
    source = keys.pop("problem", parameters.pop("name", None))
    if not isinstance(source, str):
        raise InputError(f'{what} names no problem. Add problem = "hjb-1" or problem = "file.py:name" at its top.')
    settings = Settings.from_keys(keys)
    if not (source.endswith(".py") or ".py:" in source):
        return Job(name, benchmarks.case(source, **parameters), settings)
    name = Path(source.rpartition(".py")[0]).name if name == source else name
    return Job(name, Case(import_problem(source, parameters, base)), settings)


def as_begun(job: Job, what: str, overrides: dict[str, Any], folder: Path) -> Job:
    """The job that goes on with the run in `folder`. In earlier releases, the name paper/… stood for other settings."""
    literal = f"literal/{Path(what).stem}"
    if Path(what).parent.name != "paper" or literal not in presets() or not (folder / "run.json").is_file():
        return job
    stored = Settings.from_keys(read_description(folder)["settings"])
    if first_conflict(stored, job.settings) is None:
        return job
    former = {literal: resolve(literal, overrides)}
    if Path(what).stem == "linear-c1":
        former[f"{what} at commit cc6fe39"] = resolve(what, FORMER_LINEAR | overrides)
    for name, earlier in former.items():
        if first_conflict(stored, earlier.settings) is None:
            told = f"{folder} was begun with the settings of {name}, and goes on with them."
            warnings.warn(f"{told} For today's {what}, give a new --out.", IsmartWarning, stacklevel=2)
            return earlier
    return job


def import_problem(source: str, parameters: dict[str, Any], base: Path = Path()) -> Problem:
    """Run file.py and take `name` from it: a Problem, or a function that builds one from `parameters`."""
    stem, _, name = source.rpartition(".py")
    path, name = (base / f"{stem}.py").resolve(), name.removeprefix(":") or "problem"
    if not path.is_file() and "\\" in stem:  # a config written on Windows
        path = (base / f"{stem}.py".replace("\\", "/")).resolve()
    if not path.is_file():
        raise InputError(
            f"There is no file {base / (stem or source)}{'.py' * bool(stem)}. Give the problem as file.py:name."
        )
    sys.path.insert(0, str(path.parent))
    try:
        found = runpy.run_path(str(path), run_name=path.stem)
        if name not in found:
            problems = [key for key, value in found.items() if isinstance(value, Problem)]
            hint = suggestion(name, problems) if problems else "Define a Problem at its top level."
            raise InputError(f"{path.name} defines no `{name}`. {hint}")
        problem = _call(found[name], parameters, source)
    except IsmartError:
        raise
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f" at line {lines[-1]}" if lines else ""
        raise InputError(
            f"{path.name} failed{place} with {type(error).__name__}: {error}. Correct it there."
        ) from error
    problem.origin = Origin(f"{path}:{name}", parameters)
    return problem


def _call(found: Any, parameters: dict[str, Any], source: str) -> Problem:
    takes = inspect.signature(found).parameters if callable(found) else {}
    for key in parameters:
        if key not in takes:
            raise InputError(f"{source} takes no `problem.{key}`. Make it a function with the parameter `{key}`.")
    problem = found(**parameters) if callable(found) else found
    if not isinstance(problem, Problem):
        raise InputError(f"{source} gives {type(problem).__name__}. Name a Problem, or a function that returns one.")
    return problem


def add_problem_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--problem", metavar="FILE.py:NAME", help="needed for a problem of your own")
    parser.add_argument("--set", action="append", default=[], metavar="problem.KEY=VALUE", help="its parameters")


def add_parameter_flag(parser: argparse.ArgumentParser, otherwise: str) -> None:
    about = f"one value for a parameter of a family (default: {otherwise})"
    parser.add_argument("--parameter", action="append", default=[], metavar="NAME=VALUE", help=about)


def flagged_parameters(arguments: argparse.Namespace, problem: Problem) -> dict[str, float | None]:
    """Each parameter of a family, with its value from --parameter or None."""
    given: dict[str, float | None] = {}
    for text in arguments.parameter:
        name, _, word = (part.strip() for part in text.partition("="))
        try:
            value = float(word)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"--parameter takes NAME=VALUE with one finite number, such as strike=100, not {text!r}.")
        if name in given:
            raise InputError(f"--parameter gives `{name}` twice. Leave one out.")
        given[name] = value
    check_names(problem, given)
    return dict.fromkeys(problem.parameters) | given


def flagged_problem(arguments: argparse.Namespace) -> Problem | None:
    if arguments.problem is None:
        return None
    return resolve(arguments.problem, dict(map(_assignment, arguments.set))).case.problem
