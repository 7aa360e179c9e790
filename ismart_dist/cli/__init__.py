"""The `ismart` command."""

import argparse
import errno
import importlib
import itertools
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

from ismart_dist import __version__

from ..errors import Interrupted, IsmartError, IsmartWarning, RankLost
from ..problem.functions import RAISED_IN
from ..runtime import is_leader
from ..training.memory import naming_lack_of_memory

CTRL_C = 130
MODULES = {
    "solve": "solve",
    "eval": "evaluate",
    "paths": "paths",
    "export": "export",
    "report": "report",
    "check": "check",
    "list": "listing",
    "bench": "bench",
}


def _parser(words: Sequence[str]) -> argparse.ArgumentParser:
    """For the command that `words` begin with, so that no other is imported; or else for all of them."""
    parser = argparse.ArgumentParser(prog="ismart", description="Solve very high-dimensional PDEs.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in words[:1] if words and words[0] in MODULES else MODULES:
        module = importlib.import_module(f".{MODULES[name]}", __package__)
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    arguments, show = _parser(words).parse_args(words), warnings.showwarning

    def show_plainly(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if category is not IsmartWarning:
            show(message, category, *place, **more)
        elif is_leader():
            print(f"warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings(), naming_lack_of_memory():
            warnings.showwarning = show_plainly
            code = arguments.run(arguments) or 0
            sys.stdout.flush()
            return code
    except IsmartError as error:
        if is_leader() or isinstance(error, RankLost):
            print(error if isinstance(error, Interrupted) else f"error: {error}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        return CTRL_C
    except Exception as error:
        if notes := [note for note in getattr(error, "__notes__", ()) if note.startswith(RAISED_IN)]:
            print(f"error: {_users_error(error, notes[-1])}", file=sys.stderr)
            return IsmartError.exit_code
        if not isinstance(error, OSError) or error.errno not in (errno.EPIPE, errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # else Python tries to flush it again
        if isinstance(error, BrokenPipeError):  # as in `ismart eval ... | head`
            return 0
        print(
            f"error: Could not write the output: {error.strerror}. Free some space, and run it again.", file=sys.stderr
        )
        return IsmartError.exit_code


def _users_error(error: Exception, note: str) -> str:
    """One line, with the place in the user's own code."""
    frames = traceback.extract_tb(error.__traceback__)
    called = [after for before, after in itertools.pairwise(frames) if before.name == "_plainly"]
    place = f" See {called[0].filename}, line {called[0].lineno}." if called else ""
    return f"{type(error).__name__}: {error}. {note}{place} Mend it, and run the same command again."
