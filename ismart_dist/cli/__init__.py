"""The `ismart` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ismart_dist import __version__

from ..errors import Interrupted, IsmartError, IsmartWarning, RankLost
from ..parallel import is_leader
from . import bench, check, evaluate, listing, report, solve

CTRL_C = 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ismart", description="Solve very high-dimensional PDEs.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    modules: dict[str, Any] = {
        "solve": solve,
        "eval": evaluate,
        "report": report,
        "check": check,
        "list": listing,
        "bench": bench,
    }
    for name, module in modules.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments, show = _parser().parse_args(argv), warnings.showwarning

    def show_plainly(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if category is not IsmartWarning:
            show(message, category, *place, **more)
        elif is_leader():
            print(f"warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_plainly
            return arguments.run(arguments) or 0
    except IsmartError as error:
        if is_leader() or isinstance(error, RankLost):
            print(error if isinstance(error, Interrupted) else f"error: {error}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        return CTRL_C
    except BrokenPipeError:  # as in `ismart eval ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
