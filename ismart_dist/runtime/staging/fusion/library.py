"""C source as a shared library, which is kept on disk for later runs."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from ..recording import NotCompiled

MOST_KEPT = 400
"""Libraries, of about 100 kB each. Those that were used longest ago go first."""
MOST_COMPILERS = 4
_FLAGS = "-O1 -fopenmp -fwrapv -fno-math-errno -fno-trapping-math -fno-strict-aliasing -w -shared -fPIC"
"""No flag lets the compiler assume that numbers are finite, or reorder a formula."""
_OF_GCC = "-fexpensive-optimizations -fno-tree-sink -fno-thread-jumps -fno-tree-dominator-opts -fno-tree-bit-ccp"
"""These fuse products with sums, keep branches out of the loops, and skip a slow pass that finds nothing."""
_INSTRUCTIONS = {
    "AVX2": "-mavx2 -mfma -mtune=haswell",
    "AVX512": "-mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mtune=skylake-avx512 -mprefer-vector-width=512",
}
"""By what torch has found the processor to have. `native` would not do for a home folder that unlike nodes share."""


def vector_bytes() -> int:
    return {"AVX2": 32, "AVX512": 64}.get(torch.backends.cpu.get_cpu_capability(), 16)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "ismart-dist"


_COMPILED: dict[tuple[str, Path], dict[str, Any]] = {}
"""For a command and a folder, the functions that this process has loaded, by their definitions."""


def functions_of(prelude: str, definitions: list[str]) -> list[Any]:
    """Each definition begins after its function's name. Each of torch's threads compiles a share of the new ones."""
    instructions = _INSTRUCTIONS.get(torch.backends.cpu.get_cpu_capability(), "")
    command = f"{os.environ.get('CC') or 'gcc'} {_FLAGS} {_OF_GCC} {instructions}"
    known = _COMPILED.setdefault((command, cache_folder()), {})
    new = sorted(set(definitions) - known.keys(), key=lambda definition: (-len(definition), definition))
    count = min(torch.get_num_threads(), MOST_COMPILERS, len(new))

    def load(share: list[str]) -> None:
        source = "\n".join([prelude, *(f"void function{number}{own}" for number, own in enumerate(share))])
        library = _library_of(shlex.split(command), source)
        known.update({own: library[f"function{number}"] for number, own in enumerate(share)})

    with ThreadPoolExecutor(MOST_COMPILERS) as pool:
        list(pool.map(load, [new[first::count] for first in range(count)]))
    return [known[definition] for definition in definitions]


def _library_of(command: list[str], source: str) -> ctypes.CDLL:
    digest = hashlib.sha256(repr((command, platform.machine(), platform.libc_ver(), source)).encode()).hexdigest()
    path = cache_folder() / f"{digest[:32]}.so"
    try:
        if not path.exists():
            _compile(command, source, path)
        path.touch()
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise NotCompiled(f"{path.parent} cannot hold it ({error}); set XDG_CACHE_HOME to another folder") from error


def _compile(command: list[str], source: str, path: Path) -> None:
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        built = Path(folder) / path.name
        try:
            arguments = [*command, "-xc", "-", "-o", str(built), "-lm"]
            done = subprocess.run(arguments, input=source, capture_output=True, text=True, errors="replace")
        except OSError as error:
            raise NotCompiled(f"there is no C compiler `{command[0]}`; install gcc, or name it in CC") from error
        if done.returncode:
            raise NotCompiled(f"`{command[0]}` failed ({done.stderr.strip()[:200]}); name a gcc in CC")
        built.replace(path)
    with suppress(FileNotFoundError):  # another process is doing the same
        for old in sorted(path.parent.glob("*.so"), key=os.path.getmtime)[:-MOST_KEPT]:
            old.unlink()
