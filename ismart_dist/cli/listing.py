"""List the built-in problems and the paper's presets."""

import argparse
import inspect

from ..benchmarks import CATALOGUE, parameters_of
from ..training.configs import presets


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has none."""


def run(arguments: argparse.Namespace) -> None:
    for name, build in CATALOGUE.items():
        about = (inspect.getdoc(getattr(build, "func", build)) or "").partition("\n")[0]
        parameters = " ".join(f"{key}={value:g}" for key, value in parameters_of(name).items())
        print(f"{name:<20} {parameters:<20} {about}")
    print("\nChange a parameter with --set problem.dim=N. Presets:", *presets(), sep="\n  ")
