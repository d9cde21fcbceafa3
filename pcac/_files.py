"""Atomic writes, and the archive behind checkpoints, models and run results.

An archive is a ZIP file of ``.npy`` arrays and ``header.json``. The header holds the format's
name, its version and a tree of plain values in which ``{"$array": name}`` stands for an array.
"""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

PathLike = str | os.PathLike[str]
State = dict[str, Any]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only if the block succeeds."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {str(path)!r}: create its folder first")
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def write_archive(path: PathLike, kind: str, version: int, state: State) -> None:
    """Write a tree of plain values and arrays."""
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:

        def store(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            if not isinstance(value, np.ndarray):
                raise TypeError(f"cannot store a {type(value).__name__} in {str(path)!r}")
            name = f"{len(archive.namelist())}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, value, allow_pickle=False)
            return {"$array": name}

        header = {"format": f"pcac {kind}", "version": version, "state": state}
        archive.writestr("header.json", json.dumps(header, default=store, indent=1))


@contextmanager
def read_archive(path: PathLike, kind: str, version: int) -> Iterator[State]:
    """Yield the stored tree. A missing or misshapen entry met in the block counts as damage."""
    name = repr(str(path))
    damage = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, AttributeError)
    with open(path, "rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            text = archive.read("header.json")
            header = json.loads(text)
            found, newer = header["format"], header["version"] > version
        except (*damage, ValueError, OSError, RuntimeError) as error:
            raise ValueError(
                f"{name} is truncated or is not a pcac {kind}; give a file that pcac saved"
            ) from error
        if found != f"pcac {kind}":
            raise ValueError(f"{name} holds a {found}, not a pcac {kind}; give a saved {kind}")
        if newer:
            raise ValueError(
                f"{name} has format version {header['version']}, newer than the {version} that "
                "this pcac reads; upgrade pcac"
            )

        def fetch(entry: State) -> Any:
            if set(entry) != {"$array"}:
                return entry
            with archive.open(entry["$array"]) as member:
                values = np.lib.format.read_array(member, allow_pickle=False)
                member.read()  # reaching the end checks the CRC
            return values

        try:
            yield json.loads(text, object_hook=fetch)["state"]
        except (*damage, ValueError, OSError, RuntimeError) as error:
            raise ValueError(f"{name} is damaged ({error}); use an earlier copy") from error


def snapshot(owner: Any, names: tuple[str, ...]) -> State:
    """Copy a workspace's named arrays; records become a list for each field."""
    state: State = {}
    for name in names:
        values = getattr(owner, name)
        fields = values.dtype.names
        state[name] = {key: values[key].tolist() for key in fields} if fields else values.copy()
    return state


def restore(owner: Any, names: tuple[str, ...], state: State) -> None:
    """Write a `snapshot` back in place."""
    for name in names:
        values = getattr(owner, name)
        if values.dtype.names:
            for field in values.dtype.names:
                values[field] = state[name][field]
        elif np.shape(state[name]) == values.shape:
            values[...] = state[name]
        else:
            raise ValueError(f"{name} has shape {np.shape(state[name])}, not {values.shape}")
