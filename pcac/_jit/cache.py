"""Keeps numba's disk cache true: to the sources that it was made from, and to itself."""

import re
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

_IMPORT = re.compile(rb"^from (\.+)([\w.]+) import", re.MULTILINE)


@cache
def digest(path: Path) -> int:
    """Return a checksum of a source file and of all that it imports from this package.

    numba looks only at a function's own file, and would miss a change in what it calls.
    """
    source = path.read_bytes() if path.is_file() else b""
    total = zlib.crc32(source)
    for dots, name in _IMPORT.findall(source):
        target = path.parents[len(dots) - 1].joinpath(*name.decode().split("."))
        file = target / "__init__.py" if target.is_dir() else target.with_suffix(".py")
        total = zlib.crc32(digest(file).to_bytes(4), total)
    return total


class Seal:
    """A checksum over one function's cache files, since numba would run damaged machine code."""

    def __init__(self, folder: str, name: str) -> None:
        self._folder, self._name = Path(folder), name
        self._file = self._folder / f"{name}.seal"

    def _cached(self) -> list[Path]:
        return sorted(self._folder.glob(f"{self._name}[-_]*.nb[ic]"))

    def _checksum(self) -> bytes:
        total = 0
        for file in self._cached():
            total = zlib.crc32(file.read_bytes(), total)
        return total.to_bytes(4)

    def intact(self) -> bool:
        """Tell whether the files are as they were when sealed."""
        try:
            return self._file.read_bytes() == self._checksum()
        except OSError:
            return False

    def discard(self) -> None:
        """Remove the files, so that numba makes them again."""
        for file in self._cached():
            file.unlink(missing_ok=True)

    def close(self) -> None:
        """Seal the files as they are."""
        with suppress(OSError):
            self._file.write_bytes(self._checksum())
