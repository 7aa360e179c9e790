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


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "ismart-dist"


def functions_of(prelude: str, definitions: dict[str, str]) -> dict[str, Any]:
    """By their names. Each of torch's threads compiles a share of them."""
    count = max(1, min(torch.get_num_threads(), MOST_COMPILERS, len(definitions)))
    names = sorted(definitions, key=lambda name: -len(definitions[name]))
    shares = [names[first::count] for first in range(count)]
    with ThreadPoolExecutor(count) as pool:
        libraries = pool.map(_library_of, ["\n".join([prelude, *map(definitions.__getitem__, own)]) for own in shares])
        return {name: library[name] for own, library in zip(shares, libraries) for name in own}


def _library_of(source: str) -> ctypes.CDLL:
    instructions = _INSTRUCTIONS.get(torch.backends.cpu.get_cpu_capability(), "")
    command = shlex.split(f"{os.environ.get('CC') or 'gcc'} {_FLAGS} {_OF_GCC} {instructions}")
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
