"""Atomic writes, and the archive behind checkpoints, models and run results.

An archive is a ZIP file of ``.npy`` arrays and ``header.json``. The header holds the format's
name, its version and a tree of plain values in which ``{"$array": name}`` stands for an array.

A file that is replaced keeps its permissions. If it cannot be replaced, as when it is open in
another program on Windows, the new content is kept beside it and the error names it.

A file gives either a working object or a `ValueError` that names the entry. Settings go through the
same checks as arguments. Every other entry is checked for type, shape and range, a stored input
against the limits, and an array's declared size against the bytes that are really there, before
anything is allocated for it.
"""

import json
import math
import os
import re
import stat
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

__all__ = ["PathLike", "atomic", "kind_of_archive", "read_archive", "write_archive"]

_MOST_COMPRESSION = 1100  # deflate cannot do better

PathLike = str | os.PathLike[str]
State = dict[str, Any]


def _replace(temporary: Path, target: Path) -> None:
    try:
        os.replace(temporary, target)
    except PermissionError as error:
        kept = temporary.rename(target.with_stem(f"{target.stem}-{temporary.stem[1:7]}"))
        refusal = PermissionError(
            f"{target} cannot be replaced; it may be open in another program. The new content is "
            f"in {kept.name}: close the old file, and rename that one"
        )
        refusal.kept = kept  # type: ignore[attr-defined]
        raise refusal from error


def sync_folder(folder: PathLike) -> None:
    """Make a folder's new names outlast a power cut, where the system can."""
    with suppress(OSError):  # Windows, and some network file systems
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only if the block succeeds.

    A file keeps its permissions. If it cannot be replaced, as when it is open in another program
    on Windows, the new content is kept beside it and `PermissionError` says where.
    """
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {str(path)!r}: create its folder first")
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        mode = stat.S_IMODE(target.stat().st_mode) if target.is_file() else None
        if mode is not None:
            temporary.touch(0o600)  # private until it has the old file's permissions
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if mode is not None:
            temporary.chmod(mode)
        _replace(temporary, target)
        sync_folder(target.parent)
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


def kind_of_archive(path: PathLike) -> str | None:
    """Return what an archive says it holds, such as "model"; None for any other file."""
    with suppress(Exception), zipfile.ZipFile(path) as archive, archive.open("header.json") as text:
        # The name comes first, so there is no need to unpack a header of any size.
        found = re.match(rb'\s*\{\s*"format":\s*"pcac ([a-z ]+)"', text.read(200))
        return found[1].decode() if found else None
    return None


@contextmanager
def read_archive(
    path: PathLike,
    kind: str,
    version: int,
    migrations: Mapping[int, Callable[[State], State]] | None = None,
) -> Iterator[State]:
    """Yield the stored tree. Any error met in the block counts as damage to the file.

    `migrations` maps each earlier version to a function that gives the tree of the next one.
    """
    name = repr(str(path))
    with open(path, "rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            declared = sum(member.file_size for member in archive.infolist())
            if declared > _MOST_COMPRESSION * os.fstat(file.fileno()).st_size:
                raise ValueError("it declares more than it can hold")
            text = archive.read("header.json")
            header = json.loads(text)
            found, stored_version = header["format"], header["version"]
            if type(stored_version) is not int or stored_version < 1:
                raise ValueError("it has no version")
        except Exception as error:
            raise ValueError(
                f"{name} is truncated or is not a pcac {kind}; give a file that pcac saved"
            ) from error
        if found != f"pcac {kind}":
            raise ValueError(f"{name} holds a {found}, not a pcac {kind}; give a saved {kind}")
        if stored_version > version:
            raise ValueError(
                f"{name} has format version {stored_version}, newer than the {version} that "
                "this pcac reads; upgrade pcac"
            )
        array = cache(lambda member: _read_array(archive, member))

        def fetch(entry: State) -> Any:
            return array(entry["$array"]) if set(entry) == {"$array"} else entry

        try:
            state = json.loads(text, object_hook=fetch)["state"]
            with np.errstate(all="ignore"):
                for earlier in range(stored_version, version):
                    state = (migrations or {})[earlier](state)
                yield state
        except ImportError:
            raise
        except Exception as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise ValueError(f"{name} is damaged ({cause}); use an earlier copy") from error


def _read_array(archive: zipfile.ZipFile, name: str) -> Any:
    """Read a member, once its header is known to promise no more than it holds."""
    formats = np.lib.format
    with archive.open(name) as member:
        first = formats.read_magic(member) == (1, 0)
        header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, _, dtype = header(member)
        held = archive.getinfo(name).file_size - member.tell()
        if dtype.kind not in "biufSU" or not dtype.itemsize:
            raise ValueError(f"{name} holds {dtype}, not numbers or text")
        if math.prod(shape) * dtype.itemsize != held:
            raise ValueError(f"{name} declares the shape {shape} but holds {held} bytes")
        member.seek(0)
        return formats.read_array(member, allow_pickle=False)  # reaching the end checks the CRC
