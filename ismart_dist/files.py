"""Reading text as people save it, and writing files so that a crash leaves the old one whole."""

import hashlib
import io
import json
import os
from pathlib import Path
from typing import IO, Any

import safetensors
import safetensors.torch
from torch import Tensor

from .errors import StorageError

ENCODING_SAMPLE = 2**24  # bytes; a table of any length is streamed, so its start must decide
# One code page only: a file that is mostly digits holds too few letters to tell them apart.
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252")


def open_text(file: IO[bytes], encoding: str | None = None) -> io.TextIOWrapper:
    """A seekable file as text, whose lines all end in "\\n". Bytes that do not decode become U+FFFD."""
    if encoding is None:
        from chardet import detect

        found = detect(file.read(ENCODING_SAMPLE), max_bytes=ENCODING_SAMPLE, include_encodings=ENCODINGS)
        encoding = found["encoding"]
        file.seek(0)
    return io.TextIOWrapper(file, encoding, errors="replace")


def write_atomically(path: Path, data: bytes) -> None:
    partial = path.with_name(path.name + ".partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        if partial.is_file():
            partial.unlink()
        raise StorageError(
            f"Could not write {path}: {error.strerror}. Earlier files are intact. "
            "Free some space or choose another folder, then run the same command again."
        ) from error


def write_json(path: Path, value: Any) -> None:
    write_atomically(path, (json.dumps(value, indent=2) + "\n").encode())


def check_format(path: Path, found: Any, supported: int) -> None:
    if not isinstance(found, int) or found > supported:
        raise NewerFormat(f"{path} has format {found}, and this release reads up to {supported}. Upgrade ismart-dist.")


class NewerFormat(StorageError):
    """A file from a later release. It is whole, so it must not be passed over as damaged."""


def _digest(tensors: dict[str, Tensor], text: str) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
        digest.update(tensor.numpy().tobytes())
    return digest.hexdigest()


def write_tensors(path: Path, tensors: dict[str, Tensor], facts: dict[str, Any]) -> None:
    """A safetensors file, with `facts` as JSON and a checksum of both in its header."""
    plain, text = {k: v.detach().cpu().contiguous().clone() for k, v in tensors.items()}, json.dumps(facts)
    write_atomically(path, safetensors.torch.save(plain, {"facts": text, "sha256": _digest(plain, text)}))


def read_tensors(path: Path, supported: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            header, names = file.metadata(), file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
        if header["sha256"] != _digest(tensors, header["facts"]):
            raise ValueError("its checksum does not match")
        facts = json.loads(header["facts"])
    except (OSError, ValueError, KeyError, TypeError, safetensors.SafetensorError) as error:
        raise StorageError(f"{path} is damaged or is not ours ({error}). Restore it from a copy.") from error
    check_format(path, facts.get("format"), supported)
    return tensors, facts
