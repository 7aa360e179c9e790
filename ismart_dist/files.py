"""Reading text as people save it, and writing files so that a crash leaves the old one whole."""

import codecs
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from .errors import StorageError


def encoding_of(head: bytes) -> str:
    """The encoding of a text file that begins with `head`."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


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
