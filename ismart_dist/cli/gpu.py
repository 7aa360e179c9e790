"""`ismart bench gpu`: runs each check of gpu_checks.py in a process of its own, and goes on past a failure.

A fault on a GPU can spoil the process's CUDA context, or hang it, so no check shares a process with another.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..runtime.devices import pick_device
from ..training.configs import presets
from .gpu_bench import FIRST_PRESET, Row
from .gpu_checks import CHECKS

MOST_SECONDS = 525
"""For all checks but the further presets, unless `seconds` is given. With a start-up, that is nine minutes."""


def check_keys(keys: dict[str, Any]) -> None:
    if others := keys.keys() - {"device", "seed", "seconds"}:
        raise InputError(f"`bench gpu` fixes its own problems and budgets. Leave out `{min(others)}`.")
    try:
        pick_device(_device(keys), 0)
    except InputError as error:
        raise InputError(f"{error} With --set device=cpu, `bench gpu` is rehearsed at a small size.") from error


def _device(keys: dict[str, Any]) -> str:
    return "cuda" if keys.get("device", "auto") == "auto" else keys["device"]


def run_checks(keys: dict[str, Any], all_presets: bool = False) -> Iterator[Row]:
    keys = keys | {"device": _device(keys)}
    deadline = time.monotonic() + keys.pop("seconds", MOST_SECONDS)
    for name, check in CHECKS.items():
        if keys["device"] == "cpu":  # the rehearsal's machine may be slow or busy, and its times say nothing
            yield from _isolated(name, keys, MOST_SECONDS)
        else:
            left = max(0.0, deadline - time.monotonic())
            yield from _isolated(name, keys, min(check.seconds, left), "FAILED" if check.seconds < left else "no time")
    for preset in presets("paper") if all_presets else ():
        if preset != FIRST_PRESET:
            yield from _isolated("preset", keys | {"preset": preset}, None)


def _command(name: str, keys: dict[str, Any], folder: str) -> list[str]:
    return [sys.executable, "-m", "ismart_dist.cli.gpu_checks", name, json.dumps(keys), folder]


def _isolated(name: str, keys: dict[str, Any], limit: float | None, overrun: str = "FAILED") -> Iterator[Row]:
    """The rows that the check wrote, and one more if it did not end well. `overrun` is its status at the limit."""
    search = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]  # for a bare checkout
    env = os.environ | {"PYTHONPATH": os.pathsep.join(search), "GLOO_SOCKET_IFNAME": "lo"}
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log"), "w+", errors="replace") as log:
        command = _command(name, keys, folder)
        process = subprocess.Popen(command, stdout=log, stderr=log, env=env, start_new_session=True)
        try:
            status, failure = "FAILED", f"it ended with code {process.returncode}" if process.wait(limit) else None
        except subprocess.TimeoutExpired:
            status, failure = overrun, f"it did not end within {limit:.0f} s"
        finally:
            with suppress(ProcessLookupError):  # the check, and the ranks that it started
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        rows = Path(folder, "rows")
        yield from map(json.loads, rows.read_text().splitlines() if rows.exists() else ())
        if failure is not None:
            log.seek(0)
            lines = log.read().strip().splitlines()[-40:]
            result = "; ".join([failure, *lines[-1:]])
            yield {"check": name, "case": keys.get("preset", ""), "status": status, "result": result, "log": lines}
